import { type Millis, seconds } from "../../shared/runtime/clock.ts";

export const LONGEST_STALL = seconds(10);

export interface Span {
  readonly from: Millis;
  readonly to: Millis;
}

/** The longest stretch of a stall in which a path existed, which is outside all the `outages`. */
export function withPath(stall: Span, outages: readonly Span[]): Millis {
  let [longest, from] = [0, stall.from];
  for (const outage of outages.toSorted((a, b) => a.from - b.from)) {
    longest = Math.max(longest, Math.min(outage.from, stall.to) - from);
    from = Math.max(from, outage.to);
  }
  return Math.max(longest, stall.to - from);
}

/** Notes each time that a growing count stands still for over a second. */
export class StallWatch {
  readonly #stalls: Span[] = [];
  readonly #timer: ReturnType<typeof setInterval>;
  #grewAt = performance.now();

  constructor(count: () => number) {
    let last = count();
    this.#timer = setInterval(() => {
      if (count() === last) return;
      last = count();
      this.#note();
    }, 100);
  }

  /** Returns the stalls, with one that has not ended. */
  stop(): Span[] {
    clearInterval(this.#timer);
    this.#note();
    return this.#stalls;
  }

  #note(): void {
    const now = performance.now();
    if (now - this.#grewAt > seconds(1)) this.#stalls.push({ from: this.#grewAt, to: now });
    this.#grewAt = now;
  }
}
