/** RFC 7401 §6.5, RFC 5201 §6.5 and RFC 7402 §7. */
import { concatBytes } from "@noble/hashes/utils.js";
import { type Hit, hitToBytes, hitVersion, isGreaterHit } from "../net/hit.ts";
import type { EspSuite } from "../registry/esp_suites.ts";
import type { HipCipher } from "../registry/hip_ciphers.ts";
import type { EncryptionKey } from "../wire/encrypted.ts";
import type { MacKey } from "../wire/mac.ts";
import { hashes, type HashName, hkdf } from "./hashes.ts";

/** What stays the same for the life of an association. */
export interface KeymatInput {
  /** RHASH. */
  readonly hash: HashName;
  /** Keys come out as `outbound` and `inbound` from this host's side. */
  readonly local: Hit;
  readonly peer: Hit;
  readonly i: Uint8Array;
  readonly j: Uint8Array;
}

export interface Drawn<Keys> {
  readonly outbound: Keys;
  readonly inbound: Keys;
  /** The index of the first byte after these keys. */
  readonly end: number;
}

export interface HipKeys {
  readonly encryption: EncryptionKey;
  readonly integrity: MacKey;
}

export interface EspKeys {
  /** With the salt, where the suite has one. */
  readonly encryption: Uint8Array;
  readonly authentication: Uint8Array;
}

/** The bytes that one SA pair takes. */
export function espKeyBytes(suite: EspSuite): number {
  return 2 * (suite.keyBytes + suite.saltBytes + suite.integrityKeyBytes);
}

/** The keying material of one Diffie-Hellman secret. It is recomputed at each draw, so an association stays small. */
export class Keymat {
  readonly #kij: Uint8Array;

  constructor(readonly input: KeymatInput, kij: Uint8Array) {
    this.#kij = kij;
  }

  /** HKDF ends after 255 blocks. HIPv1 has no end, but ESP_INFO's index has 16 bits. */
  get length(): number {
    return hitVersion(this.input.local) === 1 ? 0xffff : 255 * hashes[this.input.hash].outputLen;
  }

  /** Its first `length` bytes. */
  bytes(length: number): Uint8Array {
    const { hash, local, peer, i, j } = this.input;
    const hits = concatBytes(...(isGreaterHit(local, peer) ? [peer, local] : [local, peer]).map(hitToBytes));
    if (hitVersion(local) === 2) return hkdf(hash, this.#kij, concatBytes(i, j), hits, length);
    const blocks: Uint8Array[] = [];
    while (blocks.length * hashes[hash].outputLen < length) {
      const previous = blocks.at(-1) ?? concatBytes(hits, i, j);
      blocks.push(hashes[hash](concatBytes(this.#kij, previous, Uint8Array.of(blocks.length + 1))));
    }
    return concatBytes(...blocks).subarray(0, length);
  }

  hipKeys(cipher: HipCipher): Drawn<HipKeys> {
    const { hash } = this.input;
    return this.#draw(0, cipher.keyBytes + hashes[hash].outputLen, (bytes) => ({
      encryption: { cipher, key: bytes.slice(0, cipher.keyBytes) },
      integrity: { hash, key: bytes.slice(cipher.keyBytes) },
    }));
  }

  /** The caller checks that `index + espKeyBytes(suite)` is within `length`. */
  espKeys(suite: EspSuite, index: number): Drawn<EspKeys> {
    const split = suite.keyBytes + suite.saltBytes;
    return this.#draw(index, espKeyBytes(suite) / 2, (bytes) => ({
      encryption: bytes.slice(0, split),
      authentication: bytes.slice(split),
    }));
  }

  /** The host with the greater HIT sends with the keys that are drawn first. */
  #draw<Keys>(index: number, each: number, make: (bytes: Uint8Array) => Keys): Drawn<Keys> {
    const end = index + 2 * each;
    const bytes = this.bytes(end);
    const [gl, lg] = [make(bytes.subarray(index, index + each)), make(bytes.subarray(index + each))];
    return isGreaterHit(this.input.local, this.input.peer)
      ? { outbound: gl, inbound: lg, end }
      : { outbound: lg, inbound: gl, end };
  }
}
