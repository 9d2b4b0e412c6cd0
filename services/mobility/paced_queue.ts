import type { Clock, Millis } from "../../shared/runtime/clock.ts";
import { TokenBucket } from "../../shared/runtime/token_bucket.ts";

const DRAIN_INTERVAL: Millis = 10;

/** Does one job for each of many items, the first `burst` at once and the rest at a steady rate. */
export class PacedQueue<Item> {
  readonly #clock: Clock;
  readonly #bucket: TokenBucket;
  readonly #work: (item: Item) => void;
  readonly #waiting = new Set<Item>();
  #draining = false;

  constructor(clock: Clock, { perSecond, burst }: { perSecond: number; burst: number }, work: (item: Item) => void) {
    this.#clock = clock;
    this.#bucket = new TokenBucket(perSecond, burst);
    this.#work = work;
  }

  /** An item that is already waiting keeps its place. */
  add(item: Item): void {
    this.#waiting.add(item);
    if (!this.#draining) this.#drain();
  }

  delete(item: Item): void {
    this.#waiting.delete(item);
  }

  #drain(): void {
    this.#draining = true;
    for (const item of this.#waiting) {
      if (!this.#bucket.take(this.#clock.now())) return void this.#clock.after(DRAIN_INTERVAL, () => this.#drain());
      this.#waiting.delete(item);
      this.#work(item);
    }
    this.#draining = false;
  }
}
