/** HIP's hashes, in the runtime's own code: @noble/hashes is many times slower until it has hashed a great deal. */
import { createHmac, hash, hkdfSync } from "node:crypto";
import { type Hit, hitSuiteId, hitVersion } from "../net/hit.ts";

interface Hash {
  (message: Uint8Array): Uint8Array;
  readonly outputLen: number;
}

const named = (name: string, outputLen: number): Hash =>
  Object.assign((message: Uint8Array) => new Uint8Array(hash(name, message, "buffer")), { outputLen });

export const hashes = { sha1: named("sha1", 20), sha256: named("sha256", 32), sha384: named("sha384", 48) } as const;
export type HashName = keyof typeof hashes;

export function hmac(name: HashName, key: Uint8Array, message: Uint8Array): Uint8Array<ArrayBuffer> {
  return new Uint8Array(createHmac(name, key).update(message).digest());
}

/** RFC 5869. */
export function hkdf(
  name: HashName,
  secret: Uint8Array,
  salt: Uint8Array,
  info: Uint8Array,
  length: number,
): Uint8Array {
  return new Uint8Array(hkdfSync(name, secret, salt, info, length));
}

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
