import type { DropReason } from "../registry/drops/reasons.ts";
import { concatBytes } from "@noble/hashes/utils.js";

export const concat: (...parts: Uint8Array[]) => Uint8Array = concatBytes;

/** A packet that cannot be read. `reason` names its counter; `offset` is the byte at fault, for ICMP. */
export class Malformed extends Error {
  constructor(readonly reason: DropReason, readonly offset = 0) {
    super(reason);
  }
}

function bigEndian(width: number, values: number[]): Uint8Array {
  const bytes = new Uint8Array(width * values.length);
  for (let at = 0; at < bytes.length; at++) bytes[at] = values[Math.floor(at / width)] >>> 8 * (width - 1 - at % width);
  return bytes;
}

export const u8 = (...values: number[]): Uint8Array => bigEndian(1, values);
export const u16 = (...values: number[]): Uint8Array => bigEndian(2, values);
export const u32 = (...values: number[]): Uint8Array => bigEndian(4, values);

/** Reads fields in network byte order, and throws `Malformed` rather than pass the end. */
export class Reader {
  readonly #bytes: Uint8Array;
  readonly #origin: number;
  #at = 0;

  /** `origin` is where `bytes` start in the packet. */
  constructor(bytes: Uint8Array, origin = 0) {
    this.#bytes = bytes;
    this.#origin = origin;
  }

  get remaining(): number {
    return this.#bytes.length - this.#at;
  }

  take(length: number): Uint8Array {
    if (length < 0 || length > this.remaining) throw new Malformed("malformed-parameter", this.#origin + this.#at);
    return this.#bytes.subarray(this.#at, this.#at += length);
  }

  skip(length: number): this {
    this.take(length);
    return this;
  }

  rest(): Uint8Array {
    return this.take(this.remaining);
  }

  u8(): number {
    return this.take(1)[0];
  }

  u16(): number {
    return this.u8() << 8 | this.u8();
  }

  u32(): number {
    return this.u16() * 0x1_0000 + this.u16();
  }

  /** Reads items until nothing remains. */
  list<Item>(read: () => Item): Item[] {
    const items: Item[] = [];
    while (this.remaining > 0) items.push(read());
    return items;
  }
}
