import type { Clock, Millis } from "../../shared/runtime/clock.ts";
import { TokenBucket } from "../../shared/runtime/token_bucket.ts";

const DRAIN_INTERVAL: Millis = 10;

/** Does one job for each of many items, the first `burst` at once and the rest at a steady rate. */
export class PacedQueue<Item> {
  readonly #clock: Clock;
  readonly #bucket: TokenBucket;
  readonly #work: (item: Item) => void;
  readonly #urgent = new Set<Item>();
  readonly #others = new Set<Item>();
  #draining = false;

  constructor(clock: Clock, { perSecond, burst }: { perSecond: number; burst: number }, work: (item: Item) => void) {
    this.#clock = clock;
    this.#bucket = new TokenBucket(perSecond, burst);
    this.#work = work;
  }

  get size(): number {
    return this.#urgent.size + this.#others.size;
  }

  /** Urgent items go before all others. One that is already waiting never loses its place. */
  add(item: Item, isUrgent = false): void {
    if (isUrgent) this.#others.delete(item);
    if (!this.#urgent.has(item)) (isUrgent ? this.#urgent : this.#others).add(item);
    if (!this.#draining) this.#drain();
  }

  delete(item: Item): void {
    this.#urgent.delete(item);
    this.#others.delete(item);
  }

  /** Does up to `count` jobs now, beyond the rate. */
  hurry(count: number): void {
    this.#workWhile(() => count-- > 0);
  }

  #drain(): void {
    this.#draining = true;
    this.#workWhile(() => this.#bucket.take(this.#clock.now()));
    if (this.size > 0) this.#clock.after(DRAIN_INTERVAL, () => this.#drain());
    else this.#draining = false;
  }

  #workWhile(mayWork: () => boolean): void {
    while (this.size > 0 && mayWork()) {
      const [item] = this.#urgent.size > 0 ? this.#urgent : this.#others;
      this.delete(item);
      this.#work(item);
    }
  }
}
