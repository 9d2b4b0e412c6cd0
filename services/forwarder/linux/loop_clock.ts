import { libc } from "../../../shared/linux/libc.ts";
import type { Clock, Millis, Timer } from "../../../shared/runtime/clock.ts";

/** Monotonic, the same on all threads, and goes on while the host sleeps. */
const CLOCK_BOOTTIME = 7;

class LoopTimer implements Timer {
  constructor(readonly due: Millis, public action: (() => void) | undefined) {}

  cancel(): void {
    this.action = undefined;
  }
}

/** Time for a thread that blocks in poll and never yields to an event loop. It stands still between `tick`s. */
export class LoopClock implements Clock {
  readonly #timespec = new Int32Array(4);
  readonly #pointer = Deno.UnsafePointer.of(this.#timespec);
  /** A binary heap. */
  readonly #timers: LoopTimer[] = [];
  #now: Millis = NaN;

  now(): Millis {
    return this.#now;
  }

  after(delay: Millis, action: () => void): Timer {
    const heap = this.#timers;
    const timer = new LoopTimer(this.#now + delay, action);
    let at = heap.length;
    for (let parent; at > 0 && timer.due < heap[parent = (at - 1) >> 1].due; at = parent) heap[at] = heap[parent];
    return heap[at] = timer;
  }

  tick(): void {
    libc.clock_gettime(CLOCK_BOOTTIME, this.#pointer);
    this.#now = this.#timespec[0] * 1000 + this.#timespec[2] / 1e6;
  }

  /** Runs the timers that are due, and says whether there were any. */
  runDue(): boolean {
    const heap = this.#timers;
    let ran = false;
    while (heap.length > 0 && (heap[0].due <= this.#now || heap[0].action === undefined)) {
      const { action } = heap[0];
      this.#pop();
      action?.();
      ran = true;
    }
    return ran;
  }

  /** How long poll may wait. */
  timeout(): number {
    return this.#timers.length === 0 ? -1 : Math.max(0, Math.ceil(this.#timers[0].due - this.#now)) | 0;
  }

  #pop(): void {
    const heap = this.#timers;
    const last = heap.pop()!;
    let at = 0;
    for (let child = 1; child < heap.length; at = child, child = 2 * at + 1) {
      if (child + 1 < heap.length && heap[child + 1].due < heap[child].due) child++;
      if (heap[child].due >= last.due) break;
      heap[at] = heap[child];
    }
    if (heap.length > 0) heap[at] = last;
  }
}
