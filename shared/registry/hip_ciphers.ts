import type { Algorithm, Registry } from "./registry.ts";

/** Protects the ENCRYPTED parameter. */
export interface HipCipher extends Algorithm {
  readonly cipher: "null" | "aes-cbc" | "3des-cbc";
  readonly keyBytes: number;
  /** Also the length of the IV. */
  readonly blockBytes: number;
}

/** HIP_CIPHER, RFC 7401 §5.2.8. */
export const hipCiphers: Registry<HipCipher> = {
  1: { name: "null", versions: [2], cipher: "null", keyBytes: 0, blockBytes: 0 },
  2: { name: "aes128-cbc", versions: [2], cipher: "aes-cbc", keyBytes: 16, blockBytes: 16 },
  4: { name: "aes256-cbc", versions: [2], cipher: "aes-cbc", keyBytes: 32, blockBytes: 16 },
};

/** HIP_TRANSFORM, RFC 5201 §5.2.7. All that hipnet accepts use HMAC-SHA1. */
export const hipTransforms: Registry<HipCipher> = {
  1: { name: "aes128-cbc-sha1", versions: [1], cipher: "aes-cbc", keyBytes: 16, blockBytes: 16 },
  2: { name: "3des-cbc-sha1", versions: [1], cipher: "3des-cbc", keyBytes: 24, blockBytes: 8 },
  3: { name: "3des-cbc-md5", refused: true },
  4: { name: "blowfish-cbc-sha1", refused: true },
  5: { name: "null-sha1", versions: [1], cipher: "null", keyBytes: 0, blockBytes: 0 },
  6: { name: "null-md5", refused: true },
};
