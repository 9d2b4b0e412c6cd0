import { Arena } from "../memory/arena.ts";

const ADDRESS_SLOTS = 8;

/** An arena whose offsets can be handed to C. */
export class NativeArena extends Arena {
  readonly addresses: BigUint64Array;
  readonly #start: Deno.PointerObject;
  readonly #slots: number;
  readonly #base: number;

  constructor(size: number) {
    super(size);
    this.#start = Deno.UnsafePointer.of(this.bytes)!;
    this.#base = Number(Deno.UnsafePointer.value(this.#start));
    this.#slots = this.allocate(8 * ADDRESS_SLOTS);
    this.addresses = new BigUint64Array(this.bytes.buffer, this.#slots, ADDRESS_SLOTS);
  }

  /** A pointer object for an offset. Making one allocates, so keep it. */
  pointer(at: number): Deno.PointerValue {
    return Deno.UnsafePointer.offset(this.#start, at);
  }

  /**
   * Puts an offset's address into `addresses[slot]`, for a `usize` parameter. Optimised code passes a BigInt straight
   * from that array to C. Returning it would allocate, as does a pointer object, and a number misses V8's fast calls.
   */
  point(slot: number, at: number): void {
    this.setPointer(this.#slots + 8 * slot, at);
  }

  /** Stores the address of offset `target` in a C structure. */
  setPointer(field: number, target: number): void {
    const address = this.#base + target;
    this.view.setUint32(field, address >>> 0, true);
    this.view.setUint32(field + 4, address / 2 ** 32 >>> 0, true);
  }

  /** Fills a `struct iovec`. */
  setVector(vector: number, at: number, length: number): void {
    this.setPointer(vector, at);
    this.view.setUint32(vector + 8, length, true);
  }
}

export const VECTOR_BYTES = 16;
