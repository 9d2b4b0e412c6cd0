import { libc } from "../../../../shared/linux/libc.ts";
import type { Clock, Millis, Timer } from "../../../../shared/runtime/clock.ts";
import { TimerQueue } from "../../../../shared/runtime/timer_queue.ts";

/** This clock is monotonic and the same on all threads, and goes on while the host sleeps. */
const CLOCK_BOOTTIME = 7;

/** Time for a thread that blocks in poll and never yields to an event loop. It stands still between `tick`s. */
export class LoopClock implements Clock {
  readonly #timespec = new Int32Array(4);
  readonly #pointer = Deno.UnsafePointer.of(this.#timespec);
  readonly #timers = new TimerQueue();
  #now: Millis = NaN;

  now(): Millis {
    return this.#now;
  }

  after(delay: Millis, action: () => void): Timer {
    return this.#timers.add(this.#now + delay, action);
  }

  tick(): void {
    libc.clock_gettime(CLOCK_BOOTTIME, this.#pointer);
    this.#now = this.#timespec[0] * 1000 + this.#timespec[2] / 1e6;
  }

  /** Runs the timers that are due, and says whether there were any. */
  runDue(): boolean {
    const ran = this.#timers.next <= this.#now;
    while (this.#timers.next <= this.#now) this.#timers.take()();
    return ran;
  }

  /** How long poll may wait. */
  timeout(): number {
    const { next } = this.#timers;
    return next === Infinity ? -1 : Math.max(0, Math.ceil(next - this.#now)) | 0;
  }
}
