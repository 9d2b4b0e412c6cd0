import type { Bus } from "../bus/bus.ts";
import type { Message } from "../bus/declare.ts";
import { decode, encode } from "../bus/encoding.ts";
import type { Settings } from "../config/settings.ts";
import type { Clock, Millis } from "./clock.ts";
import type { Context, Log } from "./context.ts";
import { Counters } from "./counters.ts";

export const nothing = (): void => {};

/**
 * Surrounds a throw-away copy of a service, which runs so that V8 and zod have compiled its code before a packet waits
 * for it. Its bus is a queue with one handler for each message, and only timers without a delay ever fire.
 */
export class RehearsalContext implements Context {
  readonly instance = "rehearsal";
  readonly log: Log = { debug: nothing, info: nothing, warn: nothing, error: nothing };
  readonly counters = new Counters();
  readonly owns = (): boolean => true;
  readonly ready = nothing;
  readonly #handlers = new Map<Message, (body: never) => void>();
  #now: Millis = 0;

  /** Copies that talk to each other share a `queue`. */
  constructor(readonly settings: Settings, readonly random: Context["random"], readonly queue: (() => void)[] = []) {}

  readonly bus: Bus = {
    send: (message, body) => {
      const received = decode(message.body, encode(message.body, body));
      if ("value" in received) this.queue.push(() => this.#handlers.get(message)?.(received.value as never));
    },
    on: (message, handler) => void this.#handlers.set(message, handler),
    serve: nothing,
  };

  readonly clock: Clock = {
    now: () => this.#now,
    after: (delay, action) => {
      let wanted = true;
      if (delay < 1) this.queue.push(() => wanted && action());
      return { cancel: () => void (wanted = false) };
    },
  };

  /** Lets time pass, and delivers messages until there are none. */
  settle(delay: Millis = 0): void {
    for (this.#now += delay; this.queue.length > 0;) this.queue.shift()!();
  }
}
