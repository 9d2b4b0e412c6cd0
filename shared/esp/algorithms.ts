// The algorithms that the rows of registry/esp_suites.ts name.
import { cmac, gcm } from "@noble/ciphers/aes.js";
import { chacha20poly1305 } from "@noble/ciphers/chacha.js";
import { concatBytes, equalBytes } from "@noble/ciphers/utils.js";
import { hmac } from "@noble/hashes/hmac.js";
import { sha1 } from "@noble/hashes/legacy.js";
import { sha256 } from "@noble/hashes/sha2.js";
import { type PlainCipher, plainCiphers } from "../crypto/plain_ciphers.ts";
import type { EspSuite } from "../registry/esp_suites.ts";
import { type AeadInput, ccmOpen, ccmSeal } from "./aes_ccm.ts";

/** A combined mode algorithm (RFC 4303 §3.2.3). */
export interface CombinedCipher {
  /** The ciphertext, followed by the tag. */
  seal(input: AeadInput, plaintext: Uint8Array): Uint8Array;
  open(input: AeadInput, ciphertext: Uint8Array, tag: Uint8Array): Uint8Array | undefined;
}

const EMPTY = new Uint8Array();
const SALT_BYTES = 4;

function gcmSeal({ key, nonce, aad, tagBytes }: AeadInput, plaintext: Uint8Array): Uint8Array {
  return gcm(key, nonce, aad).encrypt(plaintext).subarray(0, plaintext.length + tagBytes);
}

function gcmOpen(input: AeadInput, ciphertext: Uint8Array, tag: Uint8Array): Uint8Array | undefined {
  // noble only checks whole tags. The key stream undoes itself, so sealing twice gives the plaintext and then its tag.
  const plaintext = gcmSeal(input, ciphertext).subarray(0, ciphertext.length);
  return equalBytes(gcmSeal(input, plaintext).subarray(ciphertext.length), tag) ? plaintext : undefined;
}

/** The IV is part of the authenticated data, as in Figure 4 of RFC 4543. */
function gmac(input: AeadInput, data: Uint8Array): Uint8Array {
  return gcmSeal({ ...input, aad: concatBytes(input.aad, input.nonce.subarray(SALT_BYTES), data) }, EMPTY);
}

function chachaOpen({ key, nonce, aad }: AeadInput, ciphertext: Uint8Array, tag: Uint8Array): Uint8Array | undefined {
  try {
    return chacha20poly1305(key, nonce, aad).decrypt(concatBytes(ciphertext, tag));
  } catch {
    return undefined;
  }
}

export const ciphers: Readonly<Record<EspSuite["cipher"], PlainCipher | CombinedCipher>> = {
  ...plainCiphers,
  "aes-ccm": { seal: ccmSeal, open: ccmOpen },
  "aes-gcm": { seal: gcmSeal, open: gcmOpen },
  "aes-gmac": {
    seal: (input, data) => concatBytes(data, gmac(input, data)),
    open: (input, data, tag) => equalBytes(gmac(input, data), tag) ? data : undefined,
  },
  "chacha20-poly1305": {
    seal: ({ key, nonce, aad }, plaintext) => chacha20poly1305(key, nonce, aad).encrypt(plaintext),
    open: chachaOpen,
  },
};

export interface Integrity {
  readonly untruncatedBytes: number;
  mac(key: Uint8Array, data: Uint8Array): Uint8Array;
}

export const integrityAlgorithms: Readonly<Record<NonNullable<EspSuite["integrity"]>, Integrity>> = {
  "hmac-sha1": { untruncatedBytes: 20, mac: (key, data) => hmac(sha1, key, data) },
  "hmac-sha256": { untruncatedBytes: 32, mac: (key, data) => hmac(sha256, key, data) },
  "aes-cmac": { untruncatedBytes: 16, mac: (key, data) => cmac(data, key) },
};
