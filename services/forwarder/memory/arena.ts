/** The one buffer in which a packet thread works. Packets are offsets into it, so handling one allocates nothing. */
export class Arena {
  readonly bytes: Uint8Array<ArrayBuffer>;
  readonly view: DataView;
  #used = 0;

  /** Pages that are never touched cost no memory. */
  constructor(size: number) {
    this.bytes = new Uint8Array(size);
    this.view = new DataView(this.bytes.buffer);
  }

  /** Sets a region aside for good, on a cache line of its own. */
  allocate(size: number): number {
    const at = this.#used;
    this.#used += (size + 63) & ~63;
    if (this.#used > this.bytes.length) throw new RangeError("the packet arena is too small");
    return at;
  }

  copy(to: number, from: number, length: number): void {
    this.bytes.copyWithin(to, from, from + length);
  }

  slice(at: number, length: number): Uint8Array {
    return this.bytes.slice(at, at + length);
  }
}

/** Room for the largest IP packet and the headers around it. */
export const FRAME_BYTES = 0x10000 + 128;

/** The bytes that the data plane takes from its arena. The buffers for incoming packets come on top. */
export const PLANE_ARENA_BYTES = 640 * 1024;
