/** What the native ciphers have in common: a scratch room in the arena, and the framing of ESP (RFC 4303 §2). */
import type { EspSuite } from "../../../../shared/registry/esp_suites.ts";
import { type EspFormat, sealedLength, SPI_AND_SEQUENCE_BYTES, TRAILER_BYTES } from "../../packet/esp_format.ts";
import { BAD_ICV, BAD_LENGTH, type EspCipher } from "../../plane/environment.ts";
import type { NativeArena } from "../native_arena.ts";

/** Offsets in the scratch room that all of a thread's ciphers share. */
export const Scratch = { NONCE: 0, AAD: 16, MAC: 32, OUT_LENGTH: 64, ICV: 72, KEY: 104, RANDOM: 192 } as const;
/** Slots of `NativeArena.addresses`. The first five always point into the scratch room. */
export const At = { NONCE: 0, AAD: 1, MAC: 2, OUT_LENGTH: 3, KEY: 4, IV: 5, DATA: 6, ICV: 7 } as const;
export const RANDOM_BYTES = 4096;
export const COMBINED_IV_BYTES = 8;

/** What shapes an SA's packets, and where they lie. */
export interface Layout {
  readonly arena: NativeArena;
  /** The offset of the scratch room in the arena. */
  readonly scratch: number;
  readonly suite: EspSuite;
  readonly spi: number;
  readonly format: EspFormat;
  /** The ICV covers the high bits of the sequence number. */
  readonly coversHigh: boolean;
}

/** Returns the offset of a new scratch room. */
export function allocateScratch(arena: NativeArena): number {
  const scratch = arena.allocate(Scratch.RANDOM + RANDOM_BYTES);
  for (const name of ["NONCE", "AAD", "MAC", "OUT_LENGTH", "KEY"] as const) {
    arena.point(At[name], scratch + Scratch[name]);
  }
  return scratch;
}

export abstract class FramedCipher {
  constructor(protected readonly sa: Layout) {}

  /** Copies a key into the scratch room, and returns its address. */
  protected stageKey(key: Uint8Array): bigint {
    const { arena, scratch } = this.sa;
    arena.bytes.set(key, scratch + Scratch.KEY);
    return arena.addresses[At.KEY];
  }

  /** Writes the header, the padding and the trailer, and returns where the ICV goes. */
  protected frame(at: number, length: number, nextHeader: number, sequence: number): number {
    const { arena: { bytes, view }, format, spi } = this.sa;
    const end = at + sealedLength(format, length) - format.icvBytes;
    view.setInt32(at, spi);
    view.setUint32(at + 4, sequence >>> 0);
    let padding = 0;
    for (let i = at + format.headerBytes + length; i < end - TRAILER_BYTES; i++) bytes[i] = ++padding;
    bytes[end - 2] = padding;
    bytes[end - 1] = nextHeader;
    return end;
  }

  /** Compares the ICV at `icv` with the MAC in the scratch room, in constant time. */
  protected matchesMac(icv: number): boolean {
    const { arena: { view }, scratch, format } = this.sa;
    let differences = 0;
    for (let i = 0; i < format.icvBytes; i += 4) {
      differences |= view.getInt32(icv + i, true) ^ view.getInt32(scratch + Scratch.MAC + i, true);
    }
    return differences === 0;
  }

  /** The result of `EspCipher.open` for the plain text from `start` to `end`. */
  protected readTrailer(start: number, end: number): number {
    const { bytes } = this.sa.arena;
    const length = end - start - TRAILER_BYTES - bytes[end - 2];
    return length < 0 ? BAD_LENGTH : length << 8 | bytes[end - 1];
  }
}

/** A mode that encrypts and authenticates in one pass. The IV is the sequence number. */
export abstract class CombinedCipher extends FramedCipher implements EspCipher {
  protected readonly aadBytes: number;
  readonly #salt: number;

  constructor(sa: Layout, key: Uint8Array) {
    super(sa);
    this.#salt = key.subarray(sa.suite.keyBytes).reduce((salt, byte, i) => salt | byte << 24 - 8 * i, 0);
    this.aadBytes = sa.coversHigh ? 12 : 8;
  }

  abstract free(): void;

  /** Encrypts from `start` to `end` in place, and writes the ICV there. The nonce and the AAD are in the scratch room. */
  protected abstract encrypt(start: number, end: number): void;

  /** The reverse. Says whether the ICV is right. */
  protected abstract decrypt(start: number, end: number): boolean;

  seal(at: number, payloadLength: number, nextHeader: number, sequence: number): void {
    const { arena: { view }, format } = this.sa;
    const end = this.frame(at, payloadLength, nextHeader, sequence);
    const high = sequence / 2 ** 32 | 0;
    view.setInt32(at + SPI_AND_SEQUENCE_BYTES, high);
    view.setUint32(at + SPI_AND_SEQUENCE_BYTES + 4, sequence >>> 0);
    this.#stage(at, high);
    this.encrypt(at + format.headerBytes, end);
  }

  open(at: number, length: number, highSequence: number): number {
    const start = at + this.sa.format.headerBytes;
    const end = at + length - this.sa.format.icvBytes;
    if (end - start < TRAILER_BYTES) return BAD_LENGTH;
    this.#stage(at, highSequence);
    return this.decrypt(start, end) ? this.readTrailer(start, end) : BAD_ICV;
  }

  /** Puts the packet's nonce and additional data into the scratch room. */
  #stage(at: number, high: number): void {
    const { arena: { view }, scratch, suite: { saltBytes } } = this.sa;
    const iv = at + SPI_AND_SEQUENCE_BYTES;
    const nonce = scratch + Scratch.NONCE;
    const aad = scratch + Scratch.AAD;
    view.setInt32(nonce, this.#salt);
    view.setInt32(nonce + saltBytes, view.getInt32(iv, true), true);
    view.setInt32(nonce + saltBytes + 4, view.getInt32(iv + 4, true), true);
    view.setInt32(aad, view.getInt32(at, true), true);
    view.setInt32(aad + 4, high);
    view.setInt32(aad + this.aadBytes - 4, view.getInt32(at + 4, true), true);
  }
}
