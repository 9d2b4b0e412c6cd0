import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import * as der from "../../shared/crypto/der.ts";
import { generateHostKey, keyTypes, parseHostIdentity, UnusableKey } from "../../shared/crypto/identity.ts";
import { readKeyFile, writeKeyFile } from "../../shared/crypto/key_file.ts";
import { formatKeyPem, parseKeyPem } from "../../shared/crypto/pem.ts";
import { concat, u8 } from "../../shared/wire/bytes.ts";

const directory = Deno.makeTempDirSync();
addEventListener("unload", () => Deno.removeSync(directory, { recursive: true }));
const path = (name: string) => `${directory}/${name}`;
const openssl = (args: string, input?: string | Uint8Array) =>
  execFileSync("openssl", args.split(" "), { input, cwd: directory, stdio: "pipe" });
const pem = (args: string, input?: string) => openssl(args, input).toString();
const ecKey = (curve: string) => pem(`genpkey -algorithm EC -pkeyopt ec_paramgen_curve:${curve}`);

openssl("genpkey -genparam -algorithm DSA -pkeyopt pbits:1024 -pkeyopt qbits:160 -out dsa.parameters");
const made = {
  "ecdsa-p256": ecKey("P-256"),
  "ecdsa-p384": ecKey("P-384"),
  "ecdsa-low": ecKey("secp160r1"),
  "rsa": pem("genpkey -algorithm RSA"),
  "dsa": pem("genpkey -paramfile dsa.parameters"),
};

Deno.test("OpenSSL's keys load in PKCS #8 and in the older forms, with the same HIT", () => {
  for (const type of keyTypes) {
    const key = parseKeyPem(made[type]);
    assert.equal(key.type, type);
    const forms = [pem("pkey -traditional", made[type]), pem("pkey -text", made[type]), formatKeyPem(key)];
    for (const form of forms) assert.equal(parseKeyPem(form).identity(2).hit, key.identity(2).hit);
  }
  assert.equal(parseKeyPem(pem("ecparam -name prime256v1 -genkey")).type, "ecdsa-p256");
  assert.equal(parseKeyPem(pem("genpkey -algorithm RSA-PSS")).type, "rsa");
});

Deno.test("OpenSSL verifies each kind of signature, and hipnet verifies OpenSSL's", () => {
  const message = u8(1, 2, 3);
  for (const type of keyTypes) {
    const key = parseKeyPem(made[type]);
    Deno.writeTextFileSync(path("key.pem"), formatKeyPem(key));
    for (const version of key.versions) {
      const { sign, verify, hash, bytes } = key.identity(version);
      const pss = type === "rsa" && version === 2;
      const dgst = (salt: number) =>
        `dgst -${hash}${pss ? ` -sigopt rsa_padding_mode:pss -sigopt rsa_pss_saltlen:${salt}` : ""}`;

      const own = sign(message);
      const numbers = own.subarray(type === "dsa" ? 1 : 0);
      const half = numbers.length / 2;
      const integers = [numbers.subarray(0, half), numbers.subarray(half)]
        .map((contents) => der.integer(der.numberOf({ tag: 0, contents })));
      Deno.writeFileSync(path("signature"), type === "rsa" ? own : der.sequence(...integers));
      assert.match(openssl(`${dgst(32)} -prverify key.pem -signature signature`, message).toString(), /Verified OK/);

      const theirs = new Uint8Array(openssl(`${dgst(7)} -sign key.pem`, message));
      const widened = () =>
        der.members(theirs).map(({ contents }) => concat(new Uint8Array(half), contents).subarray(-half));
      const wire = type === "rsa" ? theirs : concat(bytes.subarray(0, type === "dsa" ? 1 : 0), ...widened());
      assert.deepEqual([verify(message, wire), verify(u8(1, 2, 4), wire), verify(message, u8())], [true, false, false]);
    }
  }
});

Deno.test("an ECDSA identity may start with 04, and its HIT is the hash of the bytes as they came", () => {
  const own = generateHostKey("ecdsa-p256").identity(2);
  const other = parseHostIdentity(2, { ...own, bytes: concat(own.bytes.subarray(0, 2), u8(4), own.bytes.subarray(2)) });
  assert.notEqual(other.hit, own.hit);
  assert.ok(other.verify(u8(1), own.sign(u8(1))));
});

Deno.test("a Host Identity that is no valid key is refused", () => {
  const [ecdsa, rsa, dsa] = (["ecdsa-p256", "rsa", "dsa"] as const).map((type) => parseKeyPem(made[type]).identity(2));
  const changed = (bytes: Uint8Array, at: number) => bytes.with(at, bytes.at(at)! ^ 1);
  const cases = [
    { ...ecdsa, bytes: changed(ecdsa.bytes, -1) },
    { ...ecdsa, bytes: changed(ecdsa.bytes, 0) },
    { ...ecdsa, algorithm: 11 },
    { ...rsa, bytes: concat(u8(1, 1), rsa.bytes.subarray(4)) },
    { ...rsa, bytes: rsa.bytes.subarray(0, 68) },
    { ...dsa, bytes: changed(dsa.bytes, -1) },
    ...[ecdsa, rsa, dsa].map((identity) => ({ ...identity, bytes: u8() })),
  ];
  for (const hostId of cases) assert.throws(() => parseHostIdentity(2, hostId), UnusableKey);
  assert.throws(() => parseHostIdentity(1, ecdsa), UnusableKey);
});

Deno.test("a key that cannot be used is reported with its cause", () => {
  const good = made["ecdsa-p256"];
  const cases: [string, RegExp][] = [
    ["", /no PEM private key/],
    [good.slice(0, 100), /cut short/],
    [good.slice(0, 85) + (good[85] === "A" ? "B" : "A") + good.slice(86), /damaged/],
    [made.rsa.replace(/\n.{64}\n/, "\n"), /damaged/],
    [pem("pkey -pubout", good), /no PEM private key/],
    [pem("pkey -aes128 -passout pass:secret", good), /passphrase/],
    [pem("genpkey -algorithm ed25519"), /algorithm is not one that HIP defines/],
    [ecKey("P-521"), /curve is not one that HIP defines/],
  ];
  for (const [text, cause] of cases) assert.throws(() => parseKeyPem(text), cause);
});

Deno.test("a key file is private, is never replaced, and loads after Windows has saved it", () => {
  const key = generateHostKey("ecdsa-p256");
  writeKeyFile(path("host.pem"), key);
  assert.equal(Deno.statSync(path("host.pem")).mode! & 0o777, 0o600);
  assert.throws(() => writeKeyFile(path("host.pem"), generateHostKey("ecdsa-p256")), /host.pem: it exists/);
  const crlf = "\ufeff" + Deno.readTextFileSync(path("host.pem")).replaceAll("\n", "\r\n");
  const utf16 = new Uint8Array(Uint16Array.from(crlf, (character) => character.charCodeAt(0)).buffer);
  for (const bytes of [new TextEncoder().encode(crlf), utf16]) {
    Deno.writeFileSync(path("saved.pem"), bytes);
    assert.equal(readKeyFile(path("saved.pem")).identity(2).hit, key.identity(2).hit);
  }
  assert.deepEqual([...Deno.readDirSync(directory)].filter(({ name }) => name.startsWith("host.pem.")), []);
});
