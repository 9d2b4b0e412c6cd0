import type { Millis, Timer } from "./clock.ts";

class QueuedTimer implements Timer {
  /** Its place in the heap, while it is there. */
  index = -1;

  constructor(private readonly queue: TimerQueue, readonly due: Millis, readonly action: () => void) {}

  cancel(): void {
    this.queue.remove(this);
  }
}

/** Timers in a binary heap. One takes a tenth of the memory of a `setTimeout`, and an association has several. */
export class TimerQueue {
  readonly #heap: QueuedTimer[] = [];

  /** `emptied` is called when the last timer has gone. */
  constructor(private readonly emptied?: () => void) {}

  /** When the first timer is due. */
  get next(): Millis {
    return this.#heap.length > 0 ? this.#heap[0].due : Infinity;
  }

  add(due: Millis, action: () => void): Timer {
    const timer = new QueuedTimer(this, due, action);
    this.#settle(timer, this.#heap.length);
    return timer;
  }

  /** Takes out the first timer, and returns its action. There must be one. */
  take(): () => void {
    const [first] = this.#heap;
    this.remove(first);
    return first.action;
  }

  remove(timer: QueuedTimer): void {
    if (timer.index < 0) return;
    const last = this.#heap.pop()!;
    if (last !== timer) this.#settle(last, timer.index);
    timer.index = -1;
    if (this.#heap.length === 0) this.emptied?.();
  }

  /** Moves a vacant place up or down until the timer belongs in it. */
  #settle(timer: QueuedTimer, at: number): void {
    const heap = this.#heap;
    for (let parent; at > 0 && timer.due < heap[parent = (at - 1) >> 1].due; at = parent) this.#put(heap[parent], at);
    for (let child = 2 * at + 1; child < heap.length; at = child, child = 2 * at + 1) {
      if (child + 1 < heap.length && heap[child + 1].due < heap[child].due) child++;
      if (heap[child].due >= timer.due) break;
      this.#put(heap[child], at);
    }
    this.#put(timer, at);
  }

  #put(timer: QueuedTimer, at: number): void {
    this.#heap[timer.index = at] = timer;
  }
}
