import type { Socket } from "node:net";
import type { WebSocket } from "ws";
import { type IpAddress, ipFamily, ipToBytes } from "../../shared/net/ip.ts";
import type { Endpoint } from "../../shared/net/path.ts";
import { standInFor } from "../../shared/net/stand_in.ts";
import { seconds } from "../../shared/runtime/clock.ts";
import type { Context } from "../../shared/runtime/context.ts";
import { HashedBuckets } from "../../shared/runtime/token_bucket.ts";
import { causeOf } from "../../shared/runtime/user_error.ts";
import { hipTypesIn, provesAssociation, type Run } from "../../shared/websocket/protocol.ts";
import { Bridge } from "./bridge.ts";
import { Newcomers } from "./newcomers.ts";
import type { StandInSockets } from "./stand_in_sockets.ts";

export const callerLimits = { all: 8192, silence: seconds(60), hipPerSecond: 750 };

interface Caller {
  readonly bridge: Bridge;
  tcp: Socket;
  from: Endpoint;
  isProven: boolean;
}

/** What is counted as one source: an IPv4 address, or an IPv6 /64. */
export function sourceOf(address: IpAddress): string {
  return ipFamily(address) === 4 ? address : ipToBytes(address).slice(0, 8).toHex();
}

/** The WebSockets that this host has accepted. */
export class Callers {
  readonly newcomers: Newcomers;
  /** By the token with which the caller resumes. */
  readonly #callers = new Map<string, Caller>();
  /** The forwarder bounds HIP packets by address, and each connection is one to it. So a source's share is kept here. */
  readonly #hipRates: HashedBuckets;

  constructor(private readonly context: Context, private readonly sockets: StandInSockets) {
    this.newcomers = new Newcomers(context);
    this.#hipRates = new HashedBuckets(callerLimits.hipPerSecond, callerLimits.hipPerSecond, context.random(4));
  }

  accept(webSocket: WebSocket, tcp: Socket, from: Endpoint, resumeToken: string | undefined): void {
    const token = resumeToken ?? crypto.randomUUID();
    const caller = this.#callers.get(token) ?? this.#open(token, tcp, from);
    if (!caller) return webSocket.on("error", () => {}).terminate();
    Object.assign(caller, { tcp, from });
    caller.bridge.connect(webSocket);
    if (caller.isProven) this.newcomers.remove(tcp);
    this.context.counters.count("accepted");
  }

  expire(): void {
    const { clock, counters } = this.context;
    this.newcomers.expire();
    for (const [token, { bridge }] of this.#callers) {
      if (clock.now() - bridge.heardAt < callerLimits.silence) continue;
      if (bridge.webSocket) counters.drop("websocket-timed-out");
      this.#close(token);
    }
  }

  closeAll(): void {
    for (const token of this.#callers.keys()) this.#close(token);
  }

  view(): { standIn: Endpoint; caller: Endpoint }[] {
    return [...this.#callers.values()].map(({ bridge, from }) => ({ standIn: bridge.standIn, caller: from }));
  }

  #open(token: string, tcp: Socket, from: Endpoint): Caller | undefined {
    const { counters, log, random } = this.context;
    if (this.#callers.size >= callerLimits.all) return void counters.drop("websocket-too-many");
    try {
      const bridge = new Bridge(this.context, this.sockets, standInFor("accepted", random(3)).address, {
        admits: (run) => this.#isWithinRate(caller, run),
        leaving: (run) => {
          if (caller.isProven || !provesAssociation(run)) return;
          caller.isProven = true;
          this.newcomers.remove(caller.tcp);
        },
        disconnected: () => caller.isProven || this.#close(token),
      });
      const caller: Caller = { bridge, tcp, from, isProven: false };
      this.#callers.set(token, caller);
      return caller;
    } catch (error) {
      // If the random address was taken, the caller gets another when it dials again.
      log.warn("cannot accept a WebSocket", { cause: causeOf(error) });
    }
  }

  #isWithinRate({ from }: Caller, run: Run): boolean {
    const { clock, counters } = this.context;
    const isWithin = hipTypesIn(run).every(() => this.#hipRates.take(sourceOf(from.address), clock.now()));
    if (!isWithin) counters.drop("websocket-hip-rate");
    return isWithin;
  }

  #close(token: string): void {
    this.#callers.get(token)?.bridge.close();
    this.#callers.delete(token);
  }
}
