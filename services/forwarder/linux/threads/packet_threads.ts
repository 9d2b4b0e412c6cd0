import type { DropReason } from "../../../../shared/registry/drops/reasons.ts";
import { libc, must, SOCK_CLOEXEC } from "../../../../shared/linux/libc.ts";
import type { Counters } from "../../../../shared/runtime/counters.ts";
import { UserError } from "../../../../shared/runtime/user_error.ts";
import type { Planes } from "../../control/machine.ts";
import type { Order, Report } from "../../plane/orders.ts";
import type { FromThread, ThreadSetup, ToThread } from "./packet_thread.ts";

const ONE = BigUint64Array.of(1n);
const ONE_POINTER = Deno.UnsafePointer.of(ONE);

interface Thread {
  readonly worker: Worker;
  readonly doorbell: number;
  readonly started: PromiseWithResolvers<void>;
  readonly ended: PromiseWithResolvers<void>;
  orders: Order[];
}

/** Starts the packet threads, and carries orders and reports to and from them. */
export class PacketThreads implements Planes {
  readonly count: number;
  readonly offloads: Planes["offloads"];
  readonly #threads: Thread[];
  #onReport: (report: Report) => void = () => {};
  readonly #unread = new Int32Array(new SharedArrayBuffer(4));
  #ending = false;

  constructor(
    setups: readonly Omit<ThreadSetup, "doorbell" | "unread">[],
    readonly cipherLibrary: string,
    private readonly counters: Counters,
  ) {
    this.count = setups.length;
    this.offloads = setups[0].options.offloads;
    this.#threads = setups.map((setup) => this.#start(setup));
  }

  whenStarted(action: () => void): void {
    Promise.all(this.#threads.map(({ started }) => started.promise)).then(action);
  }

  /** Resolves when each thread has obeyed its last orders. */
  async end(): Promise<void> {
    for (const thread of this.#threads) this.#post(thread, true);
    this.#ending = true;
    await Promise.all(this.#threads.map(({ ended }) => ended.promise));
  }

  tellAll(order: Order): void {
    for (const thread of this.#threads) this.#tell(thread, order);
  }

  tellOne(order: Order): void {
    this.#tell(this.#threads[0], order);
  }

  onReport(handler: (report: Report) => void): void {
    this.#onReport = handler;
  }

  #start(setup: Omit<ThreadSetup, "doorbell" | "unread">): Thread {
    const worker = new Worker(new URL("./packet_thread.ts", import.meta.url), { type: "module", name: "packets" });
    const doorbell = must(libc.eventfd(0, SOCK_CLOEXEC), "make an eventfd");
    const thread: Thread = {
      worker,
      doorbell,
      started: Promise.withResolvers(),
      ended: Promise.withResolvers(),
      orders: [],
    };
    worker.onmessage = ({ data }: MessageEvent<FromThread>) => this.#hear(thread, data);
    worker.onerror = (event) => {
      event.preventDefault();
      // The runtime ends the process on an uncaught UserError, and the supervisor starts a new one.
      reportError(new UserError(`a packet thread has stopped: ${event.message} (${event.filename}:${event.lineno})`));
    };
    worker.postMessage({ setup: { ...setup, doorbell, unread: this.#unread } } satisfies ToThread);
    return thread;
  }

  #hear(thread: Thread, message: FromThread): void {
    if ("reports" in message) {
      Atomics.sub(this.#unread, 0, message.reports.length);
      for (const report of message.reports) this.#onReport(report);
    } else if ("counted" in message) {
      for (const [event, times] of Object.entries(message.counted.events)) this.counters.count(event, times);
      for (const [reason, times] of Object.entries(message.counted.drops)) {
        this.counters.drop(reason as DropReason, times);
      }
    } else thread[message.state].resolve();
  }

  /** The orders of one turn of the event loop go together. */
  #tell(thread: Thread, order: Order): void {
    if (thread.orders.push(order) === 1) queueMicrotask(() => this.#post(thread, false));
  }

  #post(thread: Thread, last: boolean): void {
    const { orders } = thread;
    thread.orders = [];
    if (this.#ending) return;
    thread.worker.postMessage({ orders, last } satisfies ToThread);
    libc.write(thread.doorbell, ONE_POINTER, ONE.byteLength);
  }
}
