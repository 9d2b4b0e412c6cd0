import { type Clock, type Millis, seconds, type Timer } from "./clock.ts";
import { FadingPeak } from "./fading_peak.ts";

/** A packet and its answer wait for the processor about this often, in the threads and the buses of two hosts. */
const WAITS_PER_ANSWER = 12;
const LONGEST_WAIT = seconds(4);
const HALF_LIFE = seconds(3);
/** Timers that one stall has held up count as one sample. */
const samples = { count: 5, apart: 20, within: seconds(20) };

/**
 * A clock that notes how late its timers fire. On a machine that is short of CPU time every answer is late, and to ask
 * again before one can have come takes the time that the answer needs.
 */
export class Lateness implements Clock {
  #samples: readonly { at: Millis; late: Millis }[] = Array(samples.count).fill({ at: -Infinity, late: 0 });
  readonly #peak = new FadingPeak(HALF_LIFE);

  constructor(private readonly clock: Clock) {}

  /** The least time in which an answer can be expected. */
  get leastWait(): Millis {
    return this.#peak.at(this.now());
  }

  now(): Millis {
    return this.clock.now();
  }

  after(delay: Millis, action: () => void): Timer {
    const due = this.now() + Math.max(0, delay);
    return this.clock.after(delay, () => {
      this.#note(due);
      action();
    });
  }

  /** A timer for asking again, which waits at least `leastWait`. */
  retryAfter(delay: Millis, action: () => void): Timer {
    return this.after(Math.max(delay, this.leastWait), action);
  }

  #note(due: Millis): void {
    const at = this.now();
    if (at < this.#samples.at(-1)!.at + samples.apart) return;
    this.#samples = [...this.#samples.slice(1), { at, late: at - due }];
    const current = this.#samples.map((sample) => at < sample.at + samples.within ? sample.late : 0);
    const wait = Math.min(WAITS_PER_ANSWER * current.sort((a, b) => a - b)[samples.count >> 1], LONGEST_WAIT);
    this.#peak.raise(wait, at);
  }
}
