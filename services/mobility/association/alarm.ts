import type { Clock, Millis, Timer } from "../../../shared/runtime/clock.ts";

/** Runs one action at the earliest of the times that it has been given since it last did. */
export class Alarm {
  #timer?: Timer;
  #at = Infinity;

  constructor(private readonly clock: Clock, private readonly action: () => void) {}

  ringBy(at: Millis): void {
    if (at >= this.#at) return;
    this.cancel();
    this.#at = at;
    this.#timer = this.clock.after(Math.max(0.01, at - this.clock.now()), () => {
      this.cancel();
      this.action();
    });
  }

  cancel(): void {
    this.#timer?.cancel();
    this.#timer = undefined;
    this.#at = Infinity;
  }
}
