import type { Clock, Millis, Timer } from "../../../shared/runtime/clock.ts";

interface Entry {
  readonly due: Millis;
  readonly order: number;
  action?: () => void;
}

/** More actions than this in one millisecond means that two timers or messages keep each other going. */
const MAX_ACTIONS_AT_ONCE = 2_000_000;

/** As on a real clock, some time passes before any timer fires, so rounding cannot keep one just short of its goal. */
const LEAST_DELAY: Millis = 1e-6;

const before = (a: Entry, b: Entry): boolean => a.due < b.due || (a.due === b.due && a.order < b.order);

/** Time that passes only when a test lets it. Actions due at the same instant run in the order they were set. */
export class VirtualClock implements Clock {
  readonly #heap: Entry[] = [];
  #now: Millis = 0;
  #made = 0;

  now(): Millis {
    return this.#now;
  }

  after(delay: Millis, action: () => void): Timer {
    if (Number.isNaN(delay)) throw new Error("a timer was set for NaN milliseconds");
    const entry: Entry = { due: this.#now + Math.max(0, delay), order: this.#made++, action };
    let at = this.#heap.length;
    for (let parent; at > 0 && before(entry, this.#heap[parent = (at - 1) >> 1]); at = parent) {
      this.#heap[at] = this.#heap[parent];
    }
    this.#heap[at] = entry;
    return { cancel: () => entry.action = undefined };
  }

  /** Runs until `done` holds or `duration` has passed, and says whether it holds. */
  run(duration: Millis, done: () => boolean = () => false): boolean {
    const end = this.#now + duration;
    let atOnce = 0;
    while (!done()) {
      if (this.#heap.length === 0 || this.#heap[0].due > end) {
        this.#now = end;
        return done();
      }
      const { due, action } = this.#pop();
      atOnce = Math.floor(due) === Math.floor(this.#now) ? atOnce + 1 : 0;
      if (atOnce > MAX_ACTIONS_AT_ONCE) throw new Error(`time stands still at ${due}  ms`);
      this.#now = due;
      action?.();
    }
    return true;
  }

  #pop(): Entry {
    const heap = this.#heap;
    const first = heap[0];
    const last = heap.pop()!;
    if (heap.length === 0) return first;
    let at = 0;
    for (let child = 1; child < heap.length; at = child, child = 2 * at + 1) {
      if (child + 1 < heap.length && before(heap[child + 1], heap[child])) child++;
      if (!before(heap[child], last)) break;
      heap[at] = heap[child];
    }
    heap[at] = last;
    return first;
  }
}

/** One process's monotonic clock. Its timers die with the process, and it stands still while the host sleeps. */
export class ProcessClock implements Clock {
  readonly #world: Clock;
  readonly #pending = new Set<{ due: Millis; action: () => void; timer?: Timer }>();
  #behind: Millis = 0;
  #suspendedAt?: Millis;
  #backlog?: (() => void)[];

  constructor(world: Clock) {
    this.#world = world;
  }

  now(): Millis {
    return (this.#suspendedAt ?? this.#world.now()) - this.#behind;
  }

  after(delay: Millis, action: () => void): Timer {
    const entry: { due: Millis; action: () => void; timer?: Timer } = {
      due: this.now() + delay,
      action: () => {
        if (this.#backlog) return void this.#backlog.push(() => this.#pending.has(entry) && entry.action());
        this.#pending.delete(entry);
        action();
      },
    };
    this.#pending.add(entry);
    if (this.#suspendedAt === undefined) entry.timer = this.#world.after(Math.max(LEAST_DELAY, delay), entry.action);
    return {
      cancel: () => {
        this.#pending.delete(entry);
        entry.timer?.cancel();
      },
    };
  }

  /** The process gets no CPU, while its time goes on. What falls due waits for the function that is returned. */
  freeze(): () => void {
    const backlog: (() => void)[] = this.#backlog = [];
    return () => {
      this.#backlog = undefined;
      for (const action of backlog) action();
    };
  }

  suspend(): void {
    this.#suspendedAt ??= this.#world.now();
    for (const { timer } of this.#pending) timer?.cancel();
  }

  resume(): void {
    if (this.#suspendedAt === undefined) return;
    this.#behind += this.#world.now() - this.#suspendedAt;
    this.#suspendedAt = undefined;
    for (const entry of this.#pending) entry.timer = this.#world.after(entry.due - this.now(), entry.action);
  }
}
