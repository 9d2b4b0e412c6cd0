import { setOption } from "../../shared/linux/libc.ts";
import type { Clock, Millis } from "../../shared/runtime/clock.ts";

/**
 * What may wait for one connection. TCP hides loss, so only a drop here makes the flows inside slow down
 * (RFC 9329 §9.1). Short messages, which probes and acknowledgements are, may wait longer than bulk.
 */
export const queueLimits = { bytes: 512 * 1024, messages: 1024, bulkDelay: 50 as Millis, shortBytes: 512 };

/** The kernel takes no more of a connection's data while it has this much that it has not sent. */
const UNSENT_BYTES = 32 * 1024;
const SOL_TCP = 6;
const TCP_NOTSENT_LOWAT = 25;

/** The messages that a connection has been given and has not yet handed to the kernel. */
export class SendQueue {
  readonly #queuedAt: Millis[] = [];
  #bytes = 0;

  constructor(private readonly clock: Pick<Clock, "now">) {}

  /** Returns what to call when the message has left, or nothing if it is to be dropped. */
  admit(bytes: number): (() => void) | undefined {
    const now = this.clock.now();
    const isFull = this.#bytes + bytes > queueLimits.bytes || this.#queuedAt.length >= queueLimits.messages;
    const isLate = bytes > queueLimits.shortBytes && now - (this.#queuedAt[0] ?? now) > queueLimits.bulkDelay;
    if (isFull || isLate) return undefined;
    this.#queuedAt.push(now);
    this.#bytes += bytes;
    return () => {
      this.#queuedAt.shift();
      this.#bytes -= bytes;
    };
  }
}

/**
 * Keeps megabytes from waiting in the kernel, where they cannot be dropped. Deno does not tell a socket's descriptor, so
 * this sets the option on all of them. An accepted connection inherits it from the listener.
 */
export function shortenKernelQueues(): void {
  for (const { name } of Deno.readDirSync("/proc/self/fd")) {
    setOption(Number(name), SOL_TCP, TCP_NOTSENT_LOWAT, UNSENT_BYTES);
  }
}
