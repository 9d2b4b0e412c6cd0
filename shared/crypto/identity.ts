import { randomBytes } from "@noble/hashes/utils.js";
import type { HipVersion, Hit } from "../net/hit.ts";
import type { HostId } from "../wire/parameters/base.ts";
import type { Random } from "./curves.ts";
import { type HashName, hashOfHit } from "./hashes.ts";
import { hiAlgorithms, hitOf } from "./orchid.ts";
import { dsaPublicKey, generateDsaKey } from "./schemes/dsa.ts";
import { ecdsaPublicKey, generateEcdsaKey } from "./schemes/ecdsa.ts";
import { generateRsaKey, rsaPublicKey } from "./schemes/rsa.ts";
import { type KeyType, type PrivateKey, type PublicKey, UnusableKey } from "./schemes/scheme.ts";

export { type KeyType, keyTypes, UnusableKey } from "./schemes/scheme.ts";

/** A public key, as one version of HIP names and uses it. */
export interface HostIdentity extends HostId {
  readonly version: HipVersion;
  readonly hit: Hit;
  readonly hash: HashName;
  readonly type: KeyType;
  readonly weak: boolean;
  verify(message: Uint8Array, signature: Uint8Array): boolean;
}

export interface LocalIdentity extends HostIdentity {
  sign(message: Uint8Array): Uint8Array;
}

function publicKey({ algorithm, bytes }: HostId): PublicKey {
  try {
    if (algorithm === hiAlgorithms.rsa) return rsaPublicKey(bytes);
    return algorithm === hiAlgorithms.dsa ? dsaPublicKey(bytes) : ecdsaPublicKey(algorithm, bytes);
  } catch (cause) {
    throw cause instanceof UnusableKey ? cause : new UnusableKey("its public key is not valid", { cause });
  }
}

/** Validates a received Host Identity. Throws `UnusableKey`. */
export function parseHostIdentity(version: HipVersion, hostId: HostId): HostIdentity {
  const { algorithm } = hostId;
  const bytes = new Uint8Array(hostId.bytes);
  const hit = hitOf(version, algorithm, bytes);
  const hash = hit && hashOfHit(hit);
  if (!hit || !hash) throw new UnusableKey(`HIPv${version} has no identities of algorithm ${algorithm}`);
  const key = publicKey({ algorithm, bytes });
  const verify = (message: Uint8Array, signature: Uint8Array): boolean => {
    try {
      return key.verify({ version, hash }, message, signature);
    } catch {
      // The libraries throw for signatures whose numbers are out of range.
      return false;
    }
  };
  return { version, algorithm, bytes, hit, hash, type: key.type, weak: key.weak, verify };
}

/** A private key. An RSA or DSA key has a HIT in each version of HIP. */
export class HostKey {
  readonly #key: PrivateKey;
  readonly type: KeyType;
  readonly versions: readonly HipVersion[];

  /** Throws `UnusableKey`. */
  constructor(key: PrivateKey) {
    this.#key = key;
    this.type = this.identity(2).type;
    this.versions = hitOf(1, key.algorithm, key.hostIdentity) ? [2, 1] : [2];
  }

  /** Throws `UnusableKey` for a version that is not among `versions`. */
  identity(version: HipVersion): LocalIdentity {
    const identity = parseHostIdentity(version, { algorithm: this.#key.algorithm, bytes: this.#key.hostIdentity });
    return { ...identity, sign: (message) => this.#key.sign(identity, message) };
  }

  /** The key as PKCS #8 DER. */
  pkcs8(): Uint8Array {
    return this.#key.pkcs8;
  }
}

/** `random` decides ECDSA keys; RSA and DSA keys always come from the system's generator. */
export function generateHostKey(type: KeyType, random: Random = randomBytes): HostKey {
  if (type === "rsa") return new HostKey(generateRsaKey());
  return new HostKey(type === "dsa" ? generateDsaKey() : generateEcdsaKey(type, random));
}
