import type { Bus } from "../../shared/bus/bus.ts";
import type { Message } from "../../shared/bus/declare.ts";
import { decode, encode } from "../../shared/bus/encoding.ts";
import type { Settings } from "../../shared/config/settings.ts";
import type { Clock } from "../../shared/runtime/clock.ts";
import type { Context } from "../../shared/runtime/context.ts";
import { Counters } from "../../shared/runtime/counters.ts";
import type { Log } from "../../shared/runtime/log.ts";

const nothing = (): void => {};

/**
 * Surrounds a throw-away copy of the service, which runs so that V8 and zod have compiled its code before a packet waits
 * for it. Its bus is a queue with one handler for each message, and only timers without a delay ever fire.
 */
export class RehearsalContext implements Context {
  readonly instance = "rehearsal";
  readonly log: Log = { debug: nothing, info: nothing, warn: nothing, error: nothing };
  readonly counters = new Counters();
  readonly owns = (): boolean => true;
  readonly ready = nothing;
  readonly #handlers = new Map<Message, (body: never) => void>();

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
    now: () => 0,
    after: (delay, action) => {
      let wanted = true;
      if (delay < 1) this.queue.push(() => wanted && action());
      return { cancel: () => void (wanted = false) };
    },
  };

  /** Delivers messages until there are none. */
  settle(): void {
    while (this.queue.length > 0) this.queue.shift()!();
  }
}
