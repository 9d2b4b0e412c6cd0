// One ESP packet at a time (RFC 4303), in portable code. Replay windows and counters are the caller's.
import { concatBytes, equalBytes, randomBytes } from "@noble/ciphers/utils.js";
import type { Dialect } from "../registry/dialects.ts";
import { type EspSuite, espSuites } from "../registry/esp_suites.ts";
import { lookUp } from "../registry/registry.ts";
import type { AeadInput } from "./aes_ccm.ts";
import { ciphers, integrityAlgorithms } from "./algorithms.ts";

/** The SPI and the low 32 bits of the sequence number. */
export const ESP_HEADER_BYTES = 8;
/** Pad Length and Next Header. */
export const ESP_TRAILER_BYTES = 2;

export interface EspKeys {
  readonly suite: number;
  /** The cipher's key, followed by the salt where the suite has one. */
  readonly encryption: Uint8Array;
  readonly authentication: Uint8Array;
}

export interface EspPayload {
  readonly nextHeader: number;
  readonly payload: Uint8Array;
}

/** Why a packet did not open. Only "bad-padding" follows a good ICV. */
export type EspFault = "bad-length" | "bad-icv" | "bad-padding";

/** The length of the ICV on the wire. */
export function icvBytes(suite: EspSuite, dialect: Dialect): number {
  if (!suite.integrity || !dialect.icvUntruncated) return suite.icvBytes;
  return integrityAlgorithms[suite.integrity].untruncatedBytes;
}

/** The keys of one SA. Sequence numbers are the whole extended ones (RFC 7402 §3.3.6), exact up to 2^53. */
export class EspTransform {
  readonly suite: EspSuite;
  readonly icvBytes: number;
  readonly #key: Uint8Array;
  readonly #salt: Uint8Array;
  readonly #integrityKey: Uint8Array;
  readonly #coversHighSequence: boolean;

  /** Throws on a suite that is not implemented, and on keys of the wrong length. */
  constructor(keys: EspKeys, dialect: Dialect = {}) {
    const suite = lookUp(espSuites, keys.suite);
    if (!suite) throw new Error(`ESP suite ${keys.suite} is not implemented`);
    const encryptionBytes = suite.keyBytes + suite.saltBytes;
    if (keys.encryption.length !== encryptionBytes || keys.authentication.length !== suite.integrityKeyBytes) {
      throw new Error(`${suite.name} needs keys of ${encryptionBytes} and ${suite.integrityKeyBytes} bytes`);
    }
    this.suite = suite;
    this.icvBytes = icvBytes(suite, dialect);
    this.#key = Uint8Array.from(keys.encryption.subarray(0, suite.keyBytes));
    this.#salt = Uint8Array.from(keys.encryption.subarray(suite.keyBytes));
    this.#integrityKey = Uint8Array.from(keys.authentication);
    this.#coversHighSequence = !dialect.icvWithoutHighSequence;
  }

  /** The packet from its SPI on. The IV defaults to the sequence number for combined modes, and is random for CBC. */
  seal(spi: number, sequence: number, { nextHeader, payload }: EspPayload, iv?: Uint8Array): Uint8Array {
    const { blockBytes, ivBytes } = this.suite;
    const padLength = (blockBytes - (payload.length + ESP_TRAILER_BYTES) % blockBytes) % blockBytes;
    const padding = Uint8Array.from({ length: padLength }, (_, i) => i + 1);
    const plaintext = concatBytes(payload, padding, Uint8Array.of(padLength, nextHeader));
    const header = words(spi, sequence);
    const high = Math.floor(sequence / 2 ** 32);

    const cipher = ciphers[this.suite.cipher];
    if ("seal" in cipher) {
      iv ??= words(high, sequence);
      return concatBytes(header, iv, cipher.seal(this.#combinedInput(header, high, iv), plaintext));
    }
    iv ??= randomBytes(ivBytes);
    const covered = concatBytes(header, iv, cipher.encrypt(this.#key, iv, plaintext));
    return concatBytes(covered, this.#icv(covered, high));
  }

  /**
   * `highSequence` is the receiver's guess at the 32 bits that are not sent (RFC 4303 Appendix A2.2). Without
   * encryption, the payload is a view of `packet`. The padding's content is not examined: the ICV covers it.
   */
  open(packet: Uint8Array, highSequence: number): EspPayload | EspFault {
    const dataStart = ESP_HEADER_BYTES + this.suite.ivBytes;
    const dataEnd = packet.length - this.icvBytes;
    if (dataEnd - dataStart < ESP_TRAILER_BYTES) return "bad-length";
    const iv = packet.subarray(ESP_HEADER_BYTES, dataStart);
    const data = packet.subarray(dataStart, dataEnd);
    const icv = packet.subarray(dataEnd);

    const cipher = ciphers[this.suite.cipher];
    if ("open" in cipher) {
      const plaintext = cipher.open(this.#combinedInput(packet, highSequence, iv), data, icv);
      return plaintext ? stripTrailer(plaintext) : "bad-icv";
    }
    // A peer that misaligns a packet without a block cipher harms nobody.
    if (this.suite.ivBytes > 0 && data.length % this.suite.blockBytes !== 0) return "bad-length";
    if (!equalBytes(this.#icv(packet.subarray(0, dataEnd), highSequence), icv)) return "bad-icv";
    return stripTrailer(cipher.decrypt(this.#key, iv, data));
  }

  /** RFC 4106 §4 and §5, RFC 4309 §4 and §5, RFC 4543 §3.2 and §3.3, RFC 7634 §2.1: the high bits follow the SPI. */
  #combinedInput(header: Uint8Array, high: number, iv: Uint8Array): AeadInput {
    const aad = concatBytes(header.subarray(0, 4), this.#implicit(high), header.subarray(4, ESP_HEADER_BYTES));
    return { key: this.#key, nonce: concatBytes(this.#salt, iv), aad, tagBytes: this.icvBytes };
  }

  /** RFC 4303 §3.3.2.1: the high bits follow Next Header. */
  #icv(covered: Uint8Array, high: number): Uint8Array {
    const { mac } = integrityAlgorithms[this.suite.integrity!];
    return mac(this.#integrityKey, concatBytes(covered, this.#implicit(high))).subarray(0, this.icvBytes);
  }

  #implicit(high: number): Uint8Array {
    return this.#coversHighSequence ? words(high) : words();
  }
}

function stripTrailer(plaintext: Uint8Array): EspPayload | EspFault {
  const [padLength, nextHeader] = plaintext.subarray(-ESP_TRAILER_BYTES);
  const length = plaintext.length - ESP_TRAILER_BYTES - padLength;
  return length < 0 ? "bad-padding" : { nextHeader, payload: plaintext.subarray(0, length) };
}

/** The low 32 bits of each value, in network order. */
function words(...values: number[]): Uint8Array {
  const view = new DataView(new ArrayBuffer(4 * values.length));
  values.forEach((value, i) => view.setUint32(4 * i, value));
  return new Uint8Array(view.buffer);
}
