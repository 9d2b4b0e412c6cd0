// AES-CCM (RFC 3610) from its two modes, since neither @noble/ciphers nor Deno's node:crypto has it.
import { cbc, ctr } from "@noble/ciphers/aes.js";
import { concatBytes, equalBytes } from "@noble/ciphers/utils.js";

const BLOCK = 16;
/** CCM's L. RFC 4309 §4 fixes it, which leaves 11 bytes of nonce. */
const LENGTH_BYTES = 4;
const HAS_AAD = 0x40;

/** `aad` is ESP's: not empty, and far below the 65,280 bytes at which its length would be written differently. */
export interface AeadInput {
  readonly key: Uint8Array;
  readonly nonce: Uint8Array;
  readonly aad: Uint8Array;
  readonly tagBytes: number;
}

/** The ciphertext, followed by the tag. */
export function ccmSeal(input: AeadInput, plaintext: Uint8Array): Uint8Array {
  const stream = applyKeyStream(input, cbcMac(input, plaintext), plaintext);
  return concatBytes(stream.subarray(BLOCK), stream.subarray(0, input.tagBytes));
}

export function ccmOpen(input: AeadInput, ciphertext: Uint8Array, tag: Uint8Array): Uint8Array | undefined {
  const stream = applyKeyStream(input, padToBlock(tag), ciphertext);
  const plaintext = stream.subarray(BLOCK);
  const expected = cbcMac(input, plaintext).subarray(0, input.tagBytes);
  return equalBytes(stream.subarray(0, input.tagBytes), expected) ? plaintext : undefined;
}

/** Counter block 0 covers the tag, and the following ones the data. */
function applyKeyStream({ key, nonce }: AeadInput, tagBlock: Uint8Array, data: Uint8Array): Uint8Array {
  return ctr(key, block(LENGTH_BYTES - 1, nonce, 0)).encrypt(concatBytes(tagBlock, data));
}

function cbcMac({ key, nonce, aad, tagBytes }: AeadInput, plaintext: Uint8Array): Uint8Array {
  const flags = HAS_AAD | ((tagBytes - 2) / 2) << 3 | (LENGTH_BYTES - 1);
  const blocks = concatBytes(
    block(flags, nonce, plaintext.length),
    padToBlock(concatBytes(Uint8Array.of(aad.length >> 8, aad.length), aad)),
    padToBlock(plaintext),
  );
  return cbc(key, new Uint8Array(BLOCK), { disablePadding: true }).encrypt(blocks).subarray(-BLOCK);
}

function block(flags: number, nonce: Uint8Array, count: number): Uint8Array {
  const bytes = padToBlock(concatBytes(Uint8Array.of(flags), nonce));
  new DataView(bytes.buffer).setUint32(BLOCK - LENGTH_BYTES, count);
  return bytes;
}

function padToBlock(data: Uint8Array): Uint8Array {
  const padded = new Uint8Array(Math.ceil(data.length / BLOCK) * BLOCK);
  padded.set(data);
  return padded;
}
