import assert from "node:assert/strict";
import { hkdf as nobleHkdf } from "@noble/hashes/hkdf.js";
import { hmac as nobleHmac } from "@noble/hashes/hmac.js";
import { sha1 } from "@noble/hashes/legacy.js";
import { sha256, sha384 } from "@noble/hashes/sha2.js";
import { hashes, hkdf, hmac } from "../../shared/crypto/hashes.ts";
import { Random } from "../sim/rig/random.ts";

const { bytes: random } = new Random(1);

for (const [name, oracle] of [["sha1", sha1], ["sha256", sha256], ["sha384", sha384]] as const) {
  Deno.test(`the runtime's ${name}, its HMAC and its HKDF are noble's, also on views of larger buffers`, () => {
    assert.equal(hashes[name].outputLen, oracle.outputLen);
    for (const length of [0, 1, 48, 64, 129, 384, 2048]) {
      const [key, salt, info, message] = [length, 96, 32, length].map((n) => random(n + 9).subarray(3, n + 3));
      assert.deepEqual(hashes[name](message), oracle(message));
      assert.deepEqual(hmac(name, key, message), nobleHmac(oracle, key, message));
      for (const bytes of [1, 168, 255 * oracle.outputLen]) {
        assert.deepEqual(hkdf(name, key, salt, info, bytes), nobleHkdf(oracle, key, salt, info, bytes));
      }
    }
  });
}
