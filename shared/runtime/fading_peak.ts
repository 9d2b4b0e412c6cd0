import type { Millis } from "./clock.ts";

/** The longest of some durations, where each counts half as much after every half-life. */
export class FadingPeak {
  #value: Millis = 0;
  #since: Millis = -Infinity;

  constructor(private readonly halfLife: Millis) {}

  at(now: Millis): Millis {
    return this.#value * 0.5 ** ((now - this.#since) / this.halfLife);
  }

  raise(value: Millis, now: Millis): void {
    if (value <= this.at(now)) return;
    this.#value = value;
    this.#since = now;
  }
}
