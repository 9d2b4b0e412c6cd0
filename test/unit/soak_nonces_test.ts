import assert from "node:assert/strict";
import { gcm } from "@noble/ciphers/aes.js";
import { findRepeats } from "../soak/nonces.ts";

function sa(spi: number, key: number, ivs: number[]) {
  return ivs.map((iv) => {
    const nonce = new Uint8Array(12).fill(iv, 11);
    const sealed = gcm(new Uint8Array(16).fill(key), nonce).encrypt(Uint8Array.of(0, 22, 0xc0, 1, spi, iv));
    return Uint8Array.of(0, 0, 0, spi, 0, 0, 0, iv, ...nonce.subarray(4), ...sealed);
  });
}

Deno.test("the soak tells a reused key or counter from fresh keys that count alike", () => {
  const first = sa(1, 7, [1, 2, 3]);
  assert.deepEqual(findRepeats([...first, ...sa(2, 8, [1, 2, 3])]), { packets: 6, sas: 2, repeats: [] });
  assert.deepEqual(findRepeats([...first, ...sa(1, 7, [2])]).repeats, ["SPI 1 used IV 2 twice"]);
  assert.deepEqual(findRepeats([...first, ...sa(2, 7, [1, 2, 3])]).repeats, ["SPIs 1 and 2 have the same key"]);
});
