import { hello } from "../../shared/bus/contract/lifecycle.ts";
import { ownAddresses } from "../../shared/bus/contract/mobility.ts";
import { dialWebSocket, webSocketStatus } from "../../shared/bus/contract/websocket.ts";
import type { IpAddress } from "../../shared/net/ip.ts";
import { reportIdle } from "../../shared/process/on_demand.ts";
import { type Millis, seconds } from "../../shared/runtime/clock.ts";
import type { Context, Service } from "../../shared/runtime/context.ts";
import { causeOf } from "../../shared/runtime/user_error.ts";
import { Call } from "./call.ts";
import { Callers } from "./callers.ts";
import { Listener } from "./listener.ts";
import { StandInSockets } from "./stand_in_sockets.ts";
import { Whereabouts } from "./whereabouts.ts";

const TICK = seconds(1);
/** Without a call for this long, a service that was started on demand is stopped. */
const IDLE_AFTER = seconds(15);
const MAX_CALLS = 256;

/** The websocket service: it joins WebSockets, dialled and accepted, to the forwarder's UDP port. It has no key. */
export class WebSockets implements Service {
  readonly #context: Context;
  readonly #sockets: StandInSockets;
  readonly #whereabouts: Whereabouts;
  readonly #callers: Callers;
  readonly #listener: Listener;
  /** By the address of the stand-in. */
  readonly #calls = new Map<IpAddress, Call>();
  #busyAt: Millis;

  constructor(context: Context) {
    const { bus, clock } = this.#context = context;
    this.#busyAt = clock.now();
    this.#sockets = new StandInSockets(context);
    this.#whereabouts = new Whereabouts(context);
    this.#callers = new Callers(context, this.#sockets);
    this.#listener = new Listener(context, this.#callers);
    bus.on(dialWebSocket, ({ url, address }) => this.#dial(url, address));
    bus.on(hello, () => this.#calls.forEach((call) => call.publish()));
    bus.on(ownAddresses, ({ addresses }) => this.#calls.forEach((call) => call.addressesAre(addresses)));
    bus.serve(webSocketStatus, (_, answer) =>
      answer.ok({
        ...this.#listener.view(),
        dialled: [...this.#calls.values()].map((call) => call.view()),
        accepted: this.#callers.view(),
      }));
    this.#listener.reconcile().then(() => context.ready());
    this.#tick();
  }

  reload(): void {
    this.#listener.reconcile();
    for (const call of this.#calls.values()) call.reload();
  }

  #dial(url: string, address: IpAddress): void {
    const { counters, log } = this.#context;
    const existing = this.#calls.get(address);
    if (existing) return existing.wanted();
    if (this.#calls.size >= MAX_CALLS) return counters.drop("websocket-too-many");
    try {
      this.#calls.set(address, new Call(this.#context, this.#sockets, this.#whereabouts, url, address));
    } catch (error) {
      log.warn("cannot dial a WebSocket", { url, cause: causeOf(error) });
    }
  }

  #tick(): void {
    const { clock, settings } = this.#context;
    clock.after(TICK, () => this.#tick());
    for (const [address, call] of this.#calls) if (!call.tend()) this.#calls.delete(address);
    this.#callers.expire();
    this.#listener.reconcile();
    if (this.#calls.size > 0 || settings.websocket.listen !== "off") this.#busyAt = clock.now();
    else if (clock.now() - this.#busyAt >= IDLE_AFTER) reportIdle();
  }
}
