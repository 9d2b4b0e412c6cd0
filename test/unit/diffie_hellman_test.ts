import assert from "node:assert/strict";
import { getDiffieHellman } from "node:crypto";
import { pow } from "@noble/curves/abstract/modular.js";
import { bytesToNumberBE, numberToBytesBE } from "@noble/curves/utils.js";
import { randomBytes } from "@noble/hashes/utils.js";
import { generateDhKey } from "../../services/signaling/core/diffie_hellman.ts";
import { concat, u8 } from "../../shared/wire/bytes.ts";

Deno.test("the NIST groups agree with Web Crypto, with X and Y as the value and X as the secret", async () => {
  const { subtle } = crypto;
  for (const [group, namedCurve, width] of [[7, "P-256", 32], [8, "P-384", 48], [9, "P-521", 66]] as const) {
    const algorithm = { name: "ECDH", namedCurve };
    const own = generateDhKey(group, randomBytes);
    const other = await subtle.generateKey(algorithm, true, ["deriveBits"]);
    const value = new Uint8Array(await subtle.exportKey("raw", other.publicKey)).subarray(1);
    const ownPublic = await subtle.importKey("raw", concat(u8(4), own.value), algorithm, true, []);
    const secret = await subtle.deriveBits({ name: "ECDH", public: ownPublic }, other.privateKey, 8 * width);
    assert.deepEqual(own.agree(value), new Uint8Array(secret));
  }
});

Deno.test("a point that is off the curve, at infinity, compressed or cut short is refused", () => {
  for (const group of [7, 8, 9, 10]) {
    const { value, agree } = generateDhKey(group, randomBytes);
    const compressed = concat(u8(2), value.subarray(0, value.length / 2));
    for (const bad of [value.with(-1, value.at(-1)! ^ 1), value.map(() => 0), compressed, value.subarray(2), u8()]) {
      assert.equal(agree(bad), undefined);
    }
  }
});

Deno.test("a MODP value is accepted exactly if it lies in the subgroup of order q", () => {
  const prime = bytesToNumberBE(getDiffieHellman("modp5").getPrime());
  const { agree } = generateDhKey(3, randomBytes);
  const samples = Array.from({ length: 16 }, () => bytesToNumberBE(randomBytes(191)));
  for (const y of [0n, 1n, prime - 1n, prime, prime + 4n, prime - 2n, 4n, ...samples]) {
    const isValid = y > 1n && y < prime - 1n && pow(y, (prime - 1n) / 2n, prime) === 1n;
    assert.equal(agree(numberToBytesBE(y, 192)) !== undefined, isValid);
  }
});

Deno.test("a MODP secret keeps its leading zero bytes", () => {
  const exponent = numberToBytesBE(5n, 30);
  const { value, agree } = generateDhKey(3, () => exponent);
  assert.deepEqual([value, agree(u8(4))], [numberToBytesBE(32n, 192), numberToBytesBE(1024n, 192)]);
});
