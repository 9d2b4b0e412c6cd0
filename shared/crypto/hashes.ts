import { sha1 } from "@noble/hashes/legacy.js";
import { sha256, sha384 } from "@noble/hashes/sha2.js";
import { type Hit, hitSuiteId, hitVersion } from "../net/hit.ts";

export const hashes = { sha1, sha256, sha384 } as const;
export type HashName = keyof typeof hashes;

/** RFC 7401 §5.2.10. */
export const hitSuites: Readonly<Record<number, { name: string; hash: HashName } | undefined>> = {
  1: { name: "RSA,DSA/SHA-256", hash: "sha256" },
  2: { name: "ECDSA/SHA-384", hash: "sha384" },
  3: { name: "ECDSA_LOW/SHA-1", hash: "sha1" },
};

/** The hash that a HIT was made with, or undefined for an unknown suite. The responder's is RHASH. */
export function hashOfHit(hit: Hit): HashName | undefined {
  return hitVersion(hit) === 1 ? "sha1" : hitSuites[hitSuiteId(hit)]?.hash;
}
