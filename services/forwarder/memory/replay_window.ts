import { BLOCK_STRIDE, Cell, CELL_WORDS, EXTRA_BLOCKS } from "./cells.ts";
import { type Ends, ENDS_WORDS, sameEnds } from "./ends.ts";

const RING_WORDS = EXTRA_BLOCKS * CELL_WORDS;
/** One word of the ring is always being refilled (RFC 6479 §2). */
export const WINDOW_PACKETS = (RING_WORDS - 1) * 32;

/** Indexes of the window's fields among its cell's 32-bit words. Words 0 and 1 hold `next`. */
const HEARD = 2;
const SOURCE = 3;
const ACCEPTED = SOURCE + ENDS_WORDS;

/** What has arrived on an inbound SA (RFC 4303 §3.4.3). Whoever changes it holds the association's lock. */
export class ReplayWindow extends Cell {
  /** One more than the highest sequence number accepted, or 0 before any. */
  get next(): number {
    return this.numbers[this.word >> 1];
  }

  /** Counts the packets that show the path to work: all authentic ones but the peer's own probes. */
  get heard(): number {
    return this.words[this.word + HEARD];
  }

  /** How many of the sequence numbers below `next` have not arrived. The first that is sent is 1. */
  get missing(): number {
    return Math.max(0, this.next - 1 - this.words[this.word + ACCEPTED] | 0);
  }

  noteHeard(): void {
    this.words[this.word + HEARD]++;
  }

  get hasSource(): boolean {
    return this.words.subarray(this.word + SOURCE, this.word + SOURCE + ENDS_WORDS).some((word) => word !== 0);
  }

  /** Whether the newest data came by this path. Two threads that race here cause at worst one report too many. */
  isSource(ends: Ends): boolean {
    return sameEnds(ends, this.words, this.word + SOURCE);
  }

  setSource(ends: Ends): void {
    this.words.set(ends, this.word + SOURCE);
  }

  /**
   * The whole sequence number that ends in `low` and is nearest to the window. RFC 4303 Appendix A2.2 takes whatever is
   * behind the window to be far ahead, which an ICV that omits the high bits would then confirm.
   */
  extend(low: number): number {
    const { next } = this;
    const sequence = next + ((low - next) | 0);
    return sequence < 0 ? sequence + 2 ** 32 : sequence;
  }

  isFresh(sequence: number): boolean {
    // All three are computed each time, so that the first reordered packet does not make V8 drop its optimised code.
    const isAhead = sequence >= this.next;
    const isInWindow = this.next - sequence <= WINDOW_PACKETS;
    const isUnseen = (this.words[this.#wordOf(sequence)] & 1 << (sequence & 31)) === 0;
    return isAhead || (isInWindow && isUnseen);
  }

  /** Marks an authentic packet as seen, unless it already was. Each word is cleared as the window reaches it. */
  accept(sequence: number): boolean {
    if (!this.isFresh(sequence)) return false;
    const { next } = this;
    if (sequence >= next) {
      const unused = Math.max(next + (-next & 31), sequence - (sequence & 31) - WINDOW_PACKETS);
      for (let start = unused; start <= sequence; start += 32) this.words[this.#wordOf(start)] = 0;
      this.numbers[this.word >> 1] = sequence + 1;
    }
    this.words[this.#wordOf(sequence)] |= 1 << (sequence & 31);
    this.words[this.word + ACCEPTED]++;
    return true;
  }

  #wordOf(sequence: number): number {
    const index = sequence >>> 5 & RING_WORDS - 1;
    return this.word + (1 + (index / CELL_WORDS | 0)) * BLOCK_STRIDE + index % CELL_WORDS;
  }
}
