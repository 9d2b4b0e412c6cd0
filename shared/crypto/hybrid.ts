/** ML-KEM-768 (FIPS 203), and the secret that it makes together with Diffie-Hellman. */
import { utf8ToBytes } from "@noble/hashes/utils.js";
import { ml_kem768 } from "@noble/post-quantum/ml-kem.js";
import { concat, u16 } from "../wire/bytes.ts";
import type { Random } from "./curves.ts";
import { hashes, hmac } from "./hashes.ts";

const { lengths } = ml_kem768;
const LABEL = utf8ToBytes("hipnet hybrid 1");

/** One run of ML-KEM, as both hosts know it in the end. */
export interface Encapsulation {
  readonly publicKey: Uint8Array;
  readonly ciphertext: Uint8Array;
  readonly secret: Uint8Array;
}

export interface KemKey {
  readonly publicKey: Uint8Array;
  /** Undefined if the ciphertext has the wrong length (FIPS 203 §7.3). */
  decapsulate(ciphertext: Uint8Array): Encapsulation | undefined;
}

export function generateKemKey(random: Random): KemKey {
  const { publicKey, secretKey } = ml_kem768.keygen(random(lengths.seed!));
  // This is the part of decapsulation that needs no ciphertext.
  const prepared = ml_kem768.prepare(publicKey);
  return {
    publicKey,
    decapsulate: (ciphertext) =>
      ciphertext.length === lengths.cipherText
        ? { publicKey, ciphertext, secret: prepared.decapsulate(ciphertext, secretKey) }
        : undefined,
  };
}

/** Undefined if the key fails the checks of FIPS 203 §7.2, which the library makes. */
export function encapsulate(publicKey: Uint8Array, random: Random): Encapsulation | undefined {
  const message = random(lengths.msg!);
  try {
    const { cipherText, sharedSecret } = ml_kem768.encapsulate(publicKey, message);
    return { publicKey, ciphertext: cipherText, secret: sharedSecret };
  } catch {
    return undefined;
  }
}

export interface HybridInput {
  /** #I and #J of the base exchange. */
  readonly i: Uint8Array;
  readonly j: Uint8Array;
  readonly kij: Uint8Array;
  /** The Diffie-Hellman public values: first that of the host which made the ML-KEM key. */
  readonly dhValues: readonly [Uint8Array, Uint8Array];
  readonly kem: Encapsulation;
}

/** What takes the place of Kij for ESP's keys. As in RFC 9370, a key from the first secret is the PRF's for the second. */
export function hybridSecret({ i, j, kij, dhValues, kem }: HybridInput): Uint8Array {
  const fields = [...dhValues, kem.publicKey, kem.ciphertext].flatMap((field) => [u16(field.length), field]);
  const transcript = hashes.sha384(concat(LABEL, ...fields));
  return hmac("sha384", hmac("sha384", concat(i, j), kij), concat(kem.secret, transcript));
}
