/** A duration, or a reading of a monotonic clock. */
export type Millis = number;

export const seconds = (count: number): Millis => count * 1000;
export const minutes = (count: number): Millis => count * 60_000;

export interface Timer {
  cancel(): void;
}

/** Monotonic time. Nothing in the protocol reads the wall clock, so stepping it has no effect. */
export interface Clock {
  now(): Millis;
  after(delay: Millis, action: () => void): Timer;
}

/** One small table of named timers. Setting a name again replaces its timer. */
export class Timers<Name extends string> {
  readonly #clock: Clock;
  /** Absent while empty, as it mostly is: each association has several tables. */
  #running?: Map<Name, Timer>;

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  set(name: Name, delay: Millis, action: () => void): void {
    this.cancel(name);
    const timer = this.#clock.after(delay, () => {
      this.cancel(name);
      action();
    });
    (this.#running ??= new Map()).set(name, timer);
  }

  has(name: Name): boolean {
    return this.#running?.has(name) ?? false;
  }

  cancel(name: Name): void {
    this.#running?.get(name)?.cancel();
    this.#running?.delete(name);
    if (this.#running?.size === 0) this.#running = undefined;
  }

  cancelAll(): void {
    for (const timer of this.#running?.values() ?? []) timer.cancel();
    this.#running = undefined;
  }
}
