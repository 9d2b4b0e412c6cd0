// ML-KEM and the hybrid secret, against the runtime's WebCrypto and node:crypto, and the vectors of the reference page.
import assert from "node:assert/strict";
import { createHash, createHmac, hkdfSync } from "node:crypto";
import { generateDhKey } from "../../services/signaling/core/diffie_hellman.ts";
import { counting, knownPacket } from "../../services/forwarder/linux/crypto/known_answers.ts";
import { encapsulate, generateKemKey, hybridSecret } from "../../shared/crypto/hybrid.ts";
import { Keymat } from "../../shared/crypto/keymat.ts";
import { parseHit } from "../../shared/net/hit.ts";
import { CHACHA20_POLY1305, espSuites } from "../../shared/registry/esp_suites.ts";
import { lookUp } from "../../shared/registry/registry.ts";
import { concat, u16 } from "../../shared/wire/bytes.ts";
import { KEM_KEY } from "../../shared/wire/parameters/extensions.ts";
import { cutAnnex } from "../../shared/wire/pieces.ts";
import { encodeTlv } from "../../shared/wire/tlv.ts";
import { Random } from "../sim/rig/random.ts";

const ALGORITHM = { name: "ML-KEM-768" };
const subtle = crypto.subtle as never as Record<string, (...args: unknown[]) => Promise<never>>;
const bytesOf = (buffer: ArrayBuffer) => new Uint8Array(buffer);
const sha256 = (bytes: Uint8Array) => createHash("sha256").update(bytes).digest("hex");

Deno.test("ML-KEM-768 agrees with WebCrypto on keys from a seed, and on secrets in both directions", async () => {
  const { bytes: random } = new Random(1);
  for (let round = 0; round < 20; round++) {
    const seed = random(64);
    const own = generateKemKey(() => seed.slice());
    const privateKey = await subtle.importKey("raw-seed", seed, ALGORITHM, true, ["decapsulateBits"]);
    const publicKey = await subtle.getPublicKey(privateKey, ["encapsulateBits"]);
    assert.deepEqual(bytesOf(await subtle.exportKey("raw-public", publicKey)), own.publicKey);

    const { ciphertext, sharedKey } = await subtle.encapsulateBits(ALGORITHM, publicKey);
    assert.deepEqual(own.decapsulate(bytesOf(ciphertext))!.secret, bytesOf(sharedKey));
    const made = encapsulate(own.publicKey, random)!;
    assert.deepEqual(bytesOf(await subtle.decapsulateBits(ALGORITHM, privateKey, made.ciphertext)), made.secret);

    const damaged = made.ciphertext.with(round, made.ciphertext[round] ^ 1);
    const rejected = own.decapsulate(damaged)!.secret;
    assert.notDeepEqual(rejected, made.secret);
    assert.deepEqual(bytesOf(await subtle.decapsulateBits(ALGORITHM, privateKey, damaged)), rejected);
  }
});

Deno.test("an ML-KEM key or ciphertext of the wrong length, or a coefficient of 3,329 or more, is refused", () => {
  const { bytes: random } = new Random(1);
  const { publicKey, decapsulate } = generateKemKey(random);
  const withFirst = (coefficient: number) => publicKey.with(0, coefficient).with(1, coefficient >> 8);
  assert.ok(encapsulate(withFirst(3328), random));
  for (const key of [withFirst(3329), publicKey.subarray(1), concat(publicKey, random(1)), random(0)]) {
    assert.equal(encapsulate(key, random), undefined);
  }
  for (const length of [0, 1087, 1089]) assert.equal(decapsulate(random(length)), undefined);
});

/** The inputs that the reference page gives. */
function vectorInput() {
  const key = generateKemKey((length) => counting(0x00, length));
  return {
    i: counting(0x60, 48),
    j: counting(0x90, 48),
    kij: counting(0xc0, 32),
    dhValues: [counting(0x01, 64), counting(0x41, 64)] as const,
    kem: encapsulate(key.publicKey, (length) => counting(0x40, length))!,
  };
}

const [lesser, greater] = ["2001:22::1", "2001:22::2"].map((text) => parseHit(text)!);

function espKeysOf(input: ReturnType<typeof vectorInput>) {
  const keymat = new Keymat({ hash: "sha384", local: greater, peer: lesser, ...input }, hybridSecret(input));
  const { outbound, inbound } = keymat.espKeys(lookUp(espSuites, 13)!, 128);
  return [outbound.encryption.toHex(), inbound.encryption.toHex()];
}

Deno.test("the ESP keys change when either secret does, or any part of the transcript", () => {
  const { bytes: random } = new Random(1);
  const input = vectorInput();
  const flipped = (bytes: Uint8Array) => bytes.with(-1, bytes.at(-1)! ^ 1);
  const [first, second] = input.dhValues;
  const changes = [
    {},
    ...(["i", "j", "kij"] as const).map((name) => ({ [name]: flipped(input[name]) })),
    ...(["secret", "publicKey", "ciphertext"] as const).map((name) => ({
      kem: { ...input.kem, [name]: flipped(input.kem[name]) },
    })),
    { dhValues: [generateDhKey(7, random).value, second] },
    { dhValues: [first, flipped(second)] },
    { dhValues: [second, first] },
    { dhValues: [first.subarray(0, 63), concat(first.subarray(63), second)] },
  ];
  const keys = changes.flatMap((change) => espKeysOf({ ...input, ...change }));
  assert.equal(new Set(keys).size, 2 * changes.length);
});

Deno.test("the vectors of the reference page follow from its formulas, and hipnet computes them", () => {
  const page = Deno.readTextFileSync(new URL("../../docs/reference/extensions.md", import.meta.url));
  const vectors = Object.fromEntries(
    [...page.matchAll(/^([\w()-]+) += ([0-9a-f]{16,}(?:\n +[0-9a-f]+$)*)/gm)].map((
      [, name, hex],
    ) => [name, hex.replace(/\s/g, "")]),
  );
  const input = vectorInput();
  const { i, j, kij, dhValues, kem } = input;
  const fields = [...dhValues, kem.publicKey, kem.ciphertext].flatMap((field) => [u16(field.length), field]);
  const transcript = createHash("sha384").update("hipnet hybrid 1").update(concat(...fields)).digest();
  const first = createHmac("sha384", concat(i, j)).update(kij).digest();
  const secret = createHmac("sha384", first).update(kem.secret).update(transcript).digest();
  const hits = Uint8Array.fromHex([1, 2].map((n) => "20010022".padEnd(31, "0") + n).join(""));
  const keymat = bytesOf(hkdfSync("sha384", secret, concat(i, j), hits, 168));
  const pieces = cutAnnex([KEM_KEY.of(counting(0, 20))], 48, 48).map((piece) => encodeTlv(piece).toHex());

  assert.deepEqual(vectors, {
    "SHA-256(ek)": sha256(kem.publicKey),
    "SHA-256(ct)": sha256(kem.ciphertext),
    "ss": kem.secret.toHex(),
    "T": transcript.toString("hex"),
    "K1": first.toString("hex"),
    "Kh": secret.toString("hex"),
    "SA-gl": keymat.subarray(128, 148).toHex(),
    "SA-lg": keymat.subarray(148).toHex(),
    "first": pieces[0],
    "second": pieces[1],
    "packet": knownPacket(CHACHA20_POLY1305).toHex(),
  });
  assert.deepEqual([hybridSecret(input).toHex(), ...espKeysOf(input)], [
    vectors.Kh,
    vectors["SA-gl"],
    vectors["SA-lg"],
  ]);
  assert.equal(vectors.first.slice(8, 72), sha256(Uint8Array.fromHex(vectors.second.slice(8))));
});
