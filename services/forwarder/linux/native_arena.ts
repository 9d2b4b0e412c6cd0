import { Arena } from "../plane/arena.ts";

/** An arena whose offsets can be handed to C. */
export class NativeArena extends Arena {
  readonly #start: Deno.PointerObject;
  readonly #base: bigint;
  readonly #baseNumber: number;

  constructor(size: number) {
    super(size);
    this.#start = Deno.UnsafePointer.of(this.bytes)!;
    this.#base = Deno.UnsafePointer.value(this.#start);
    this.#baseNumber = Number(this.#base);
  }

  /** Allocates, so make it once and keep it. */
  pointer(at: number): Deno.PointerValue {
    return Deno.UnsafePointer.offset(this.#start, at);
  }

  /**
   * For a `usize` parameter. Optimised code keeps this BigInt in a register, whereas a number would take the call off
   * V8's fast path and a pointer object would be allocated.
   */
  address(at: number): bigint {
    return BigInt.asUintN(64, this.#base + BigInt(at));
  }

  /** Stores the address of offset `target` in a C structure. */
  setPointer(field: number, target: number): void {
    const address = this.#baseNumber + target;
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
