import type { HipVersion } from "../../net/hit.ts";
import type { HashName } from "../hashes.ts";

export const keyTypes = ["ecdsa-p256", "ecdsa-p384", "rsa", "dsa", "ecdsa-low"] as const;
export type KeyType = typeof keyTypes[number];

/** A key that cannot be used. The message is for the user. */
export class UnusableKey extends Error {}

/** The hash is the one that made the signer's HIT. */
export interface Signing {
  readonly version: HipVersion;
  readonly hash: HashName;
}

export interface PublicKey {
  readonly type: KeyType;
  /** Under 112 bits of strength (RFC 7401 §5.2.9). */
  readonly weak: boolean;
  verify(how: Signing, message: Uint8Array, signature: Uint8Array): boolean;
}

export interface PrivateKey {
  /** The Algorithm and Host Identity fields of HOST_ID. */
  readonly algorithm: number;
  readonly hostIdentity: Uint8Array;
  readonly pkcs8: Uint8Array;
  sign(how: Signing, message: Uint8Array): Uint8Array;
}
