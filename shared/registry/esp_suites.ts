import type { Algorithm, Registry } from "./registry.ts";

export interface EspSuite extends Algorithm {
  readonly cipher: "null" | "aes-cbc" | "3des-cbc" | "aes-ccm" | "aes-gcm" | "aes-gmac" | "chacha20-poly1305";
  /** Absent where the cipher authenticates. */
  readonly integrity?: "hmac-sha1" | "hmac-sha256" | "aes-cmac";
  /** Drawn from KEYMAT in this order: the cipher's key, its salt, the integrity key. */
  readonly keyBytes: number;
  readonly saltBytes: number;
  readonly integrityKeyBytes: number;
  readonly ivBytes: number;
  /** The payload and trailer are padded to a multiple of this. */
  readonly blockBytes: number;
  readonly icvBytes: number;
}

const none = { cipher: "null", keyBytes: 0, saltBytes: 0, ivBytes: 0, blockBytes: 4 } as const;
const aesCbc = { cipher: "aes-cbc", keyBytes: 16, saltBytes: 0, ivBytes: 16, blockBytes: 16 } as const;
const tripleDes = { cipher: "3des-cbc", keyBytes: 24, saltBytes: 0, ivBytes: 8, blockBytes: 8 } as const;
const combined = { keyBytes: 16, integrityKeyBytes: 0, ivBytes: 8, blockBytes: 4 } as const;

const sha1 = { integrity: "hmac-sha1", integrityKeyBytes: 20, icvBytes: 12 } as const;
const sha256 = { integrity: "hmac-sha256", integrityKeyBytes: 32, icvBytes: 16 } as const;
const cmac = { integrity: "aes-cmac", integrityKeyBytes: 16, icvBytes: 12 } as const;

/** IANA's numbers have 16 bits and no range for private use, so hipnet's own suites come after them. */
export const isPrivateSuite = (id: number): boolean => id > 0xffff;

/** RFC 7634. */
export const CHACHA20_POLY1305 = 65537;

/** How it runs on a host: faster than AES, which has no instructions there; well enough; or without libcrypto. */
export const chachaSpeeds = ["fastest", "usable", "slow"] as const;
export type ChachaSpeed = typeof chachaSpeeds[number];

/** RFC 7402 §5.1.2 and RFC 5202 §5.1.2. */
export const espSuites: Registry<EspSuite> = {
  1: { name: "aes128-cbc-sha1", versions: [1, 2], ...aesCbc, ...sha1 },
  2: { name: "3des-cbc-sha1", versions: [1], ...tripleDes, ...sha1 },
  3: { name: "3des-cbc-md5", refused: true },
  4: { name: "blowfish-cbc-sha1", refused: true },
  5: { name: "null-sha1", versions: [1], ...none, ...sha1 },
  6: { name: "null-md5", refused: true },
  7: { name: "null-sha256", versions: [2], ...none, ...sha256 },
  8: { name: "aes128-cbc-sha256", versions: [2], ...aesCbc, ...sha256 },
  9: { name: "aes256-cbc-sha256", versions: [2], ...aesCbc, keyBytes: 32, ...sha256 },
  10: { name: "aes128-ccm8", versions: [2], ...combined, cipher: "aes-ccm", saltBytes: 3, icvBytes: 8 },
  11: { name: "aes128-ccm16", versions: [2], ...combined, cipher: "aes-ccm", saltBytes: 3, icvBytes: 16 },
  12: { name: "aes128-gcm8", versions: [2], ...combined, cipher: "aes-gcm", saltBytes: 4, icvBytes: 8 },
  13: { name: "aes128-gcm16", versions: [2], ...combined, cipher: "aes-gcm", saltBytes: 4, icvBytes: 16 },
  14: { name: "aes128-cmac96", versions: [2], ...none, ...cmac },
  15: { name: "aes128-gmac", versions: [2], ...combined, cipher: "aes-gmac", saltBytes: 4, icvBytes: 16 },
  [CHACHA20_POLY1305]: {
    name: "chacha20-poly1305",
    versions: [2],
    ...combined,
    cipher: "chacha20-poly1305",
    keyBytes: 32,
    saltBytes: 4,
    icvBytes: 16,
  },
};

export function encrypts(suite: EspSuite): boolean {
  return suite.cipher !== "null" && suite.cipher !== "aes-gmac";
}
