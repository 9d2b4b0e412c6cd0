import { ENDS_WORDS } from "./ends.ts";

const RING_WORDS = 256;
/** One word of the ring is always being refilled (RFC 6479 §2). */
export const WINDOW_PACKETS = (RING_WORDS - 1) * 32;

/** Where `words` counts the packets that show the peer to be hearing us, or at least sending. */
export const HEARD_AT = 2;
const RING_AT = 3;
/** Where `words` holds the path of the newest packet. */
export const SOURCE_AT = RING_AT + RING_WORDS;
export const WINDOW_BYTES = (SOURCE_AT + ENDS_WORDS) * 4;

/** An inbound SA's anti-replay state, in memory that all threads share (RFC 4303 §3.4.3). */
export class ReplayWindow {
  readonly words: Int32Array;
  readonly #next: Float64Array;

  constructor(memory: SharedArrayBuffer) {
    this.words = new Int32Array(memory);
    this.#next = new Float64Array(memory, 0, 1);
  }

  /** One more than the highest sequence number accepted, or 0 before any. */
  get next(): number {
    return this.#next[0];
  }

  /**
   * The whole sequence number that ends in `low` and is nearest to the window. RFC 4303 Appendix A2.2 takes whatever is
   * behind the window to be far ahead, which an ICV that omits the high bits would then confirm.
   */
  extend(low: number): number {
    const next = this.#next[0];
    const sequence = next + ((low - next) | 0);
    return sequence < 0 ? sequence + 2 ** 32 : sequence;
  }

  isFresh(sequence: number): boolean {
    const next = this.#next[0];
    if (sequence >= next) return true;
    return next - sequence <= WINDOW_PACKETS && (this.words[wordOf(sequence)] & 1 << (sequence & 31)) === 0;
  }

  /** Marks an authentic packet as seen, unless it already was. The caller holds the association's lock. */
  accept(sequence: number): boolean {
    if (!this.isFresh(sequence)) return false;
    const next = this.#next[0];
    if (sequence >= next) {
      const unused = Math.max(next + (-next & 31), sequence - (sequence & 31) - WINDOW_PACKETS);
      for (let start = unused; start <= sequence; start += 32) this.words[wordOf(start)] = 0;
      this.#next[0] = sequence + 1;
    }
    this.words[wordOf(sequence)] |= 1 << (sequence & 31);
    return true;
  }
}

function wordOf(sequence: number): number {
  return RING_AT + (sequence >>> 5 & RING_WORDS - 1);
}
