import assert from "node:assert/strict";
import { p256 } from "@noble/curves/nist.js";
import { numberToBytesBE } from "@noble/curves/utils.js";
import { sha384 } from "@noble/hashes/sha2.js";
import { randomScalar } from "../../shared/crypto/curves.ts";
import { p256PublicPoint, p256SharedSecret, p256Sign, p256Verifies } from "../../shared/crypto/native_p256.ts";
import { concat } from "../../shared/wire/bytes.ts";
import { Random } from "../sim/rig/random.ts";

const { bytes: random } = new Random(1);
const { ORDER } = p256.Point.Fn;

Deno.test("the runtime's P-256 secrets are noble's, also with leading zeros in the scalar or the secret", () => {
  const one = numberToBytesBE(1n, 32);
  let point = p256.Point.BASE;
  while (point.toBytes(false)[1] !== 0) point = point.add(p256.Point.BASE);
  assert.deepEqual(p256SharedSecret(one, point.toBytes(false)), point.toBytes(false).slice(1, 33));
  for (let round = 0; round < 10; round++) {
    const [scalar, other] = [randomScalar(p256, random), p256.getPublicKey(randomScalar(p256, random), false)];
    assert.deepEqual(p256SharedSecret(scalar, other), p256.getSharedSecret(scalar, other).slice(1));
  }
});

Deno.test("the runtime accepts noble's P-256 signatures with either s, and no others", () => {
  for (let round = 0; round < 5; round++) {
    const [scalar, message] = [randomScalar(p256, random), random(100)];
    const signature = p256.sign(sha384(message), scalar, { prehash: false });
    const { r, s } = p256.Signature.fromBytes(signature);
    const verifies = (pair: bigint[], text = message) =>
      p256Verifies(
        p256.getPublicKey(scalar, false),
        "sha384",
        text,
        concat(...pair.map((n) => numberToBytesBE(n, 32))),
      );
    assert.deepEqual([verifies([r, s]), verifies([r, ORDER - s]), verifies([r, s], random(100))], [true, true, false]);
    for (const bad of [[r, s + 1n], [s, r], [0n, 0n], [r, 0n], [0n, s], [r, ORDER], [ORDER, s]]) {
      assert.equal(verifies(bad), false);
    }
  }
});

Deno.test("P-256 signatures are byte for byte those of noble's RFC 6979, and so are the public points", () => {
  const scalars = [1n, 255n, ORDER - 1n].map((n) => numberToBytesBE(n, 32));
  const digests = [new Uint8Array(48), new Uint8Array(48).fill(255), random(48)];
  for (const scalar of [...scalars, ...Array.from({ length: 20 }, () => randomScalar(p256, random))]) {
    assert.deepEqual(p256PublicPoint(scalar), p256.getPublicKey(scalar, false));
    for (const digest of digests) {
      assert.deepEqual(p256Sign(scalar, digest), p256.sign(digest, scalar, { prehash: false, lowS: false }));
    }
  }
});
