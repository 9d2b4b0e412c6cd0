import type { Answer } from "../../../shared/bus/bus.ts";
import type { AssociationKey } from "../../../shared/bus/contract/association_key.ts";
import { miss, type ping } from "../../../shared/bus/contract/forwarder.ts";
import type { ReplyOf } from "../../../shared/bus/declare.ts";
import { hitToBytes } from "../../../shared/net/hit.ts";
import { formatEndpoint, type Path } from "../../../shared/net/path.ts";
import { type Millis, Timers } from "../../../shared/runtime/clock.ts";
import type { Context } from "../../../shared/runtime/context.ts";
import type { Planes } from "./machine.ts";
import type { RouteSpec } from "../plane/orders.ts";
import { EchoPurpose, ownEcho } from "../packet/echo.ts";
import { Icmp6Type, Protocol } from "../packet/headers.ts";
import type { AssociationRecords } from "./associations.ts";

const MAX_PINGS = 256;
const MISS_INTERVAL: Millis = 1000;

export interface Echo extends Pick<RouteSpec, "pair" | "path" | "verified"> {
  readonly purpose: number;
  readonly id: number;
  readonly length?: number;
}

export function sendEcho(planes: Planes, { local, peer }: AssociationKey, echo: Echo): void {
  const hits = { source: hitToBytes(local), target: hitToBytes(peer) };
  const payload = ownEcho(hits, Icmp6Type.ECHO, echo.purpose, echo.id, echo.length);
  const { pair, path, verified } = echo;
  planes.tellOne({
    kind: "inject",
    injection: { key: { local, peer }, nextHeader: Protocol.ICMPV6, payload, pair, path, paid: !verified },
  });
}

interface Ping {
  readonly key: AssociationKey;
  readonly answer: Answer<ReplyOf<typeof ping>>;
  readonly timers: Timers<"timeout" | "miss">;
  sent?: { at: Millis; path: Path };
}

const concerns = ({ key }: Ping, { local, peer }: AssociationKey): boolean => key.local === local && key.peer === peer;

/** The echoes of `hipnet ping`. */
export class Pings {
  readonly #pending = new Map<number, Ping>();
  #lastId = 0;

  constructor(
    private readonly context: Context,
    private readonly planes: Planes,
    private readonly associations: AssociationRecords,
  ) {}

  start(key: AssociationKey, timeout: Millis, answer: Ping["answer"]): void {
    if (this.#pending.size >= MAX_PINGS) return answer.fail(`${MAX_PINGS} pings are already under way`);
    const id = this.#lastId = this.#lastId + 1 >>> 0;
    const ping: Ping = { key, answer, timers: new Timers(this.context.clock) };
    this.#pending.set(id, ping);
    ping.timers.set("timeout", timeout, () => {
      const cause = ping.sent
        ? `no answer through ESP from ${formatEndpoint(ping.sent.path.remote)}`
        : `no ${this.associations.get(key)?.outbound.length ? "working path" : "association"}`;
      this.#end(id).fail(`${cause} within ${timeout} ms`);
    });
    this.#try(id, ping);
  }

  /** Sends the pings that were waiting, since the association's SAs or paths have changed. */
  retry(key: AssociationKey): void {
    for (const [id, ping] of this.#pending) if (!ping.sent && concerns(ping, key)) this.#try(id, ping);
  }

  refuse(key: AssociationKey, prohibited: boolean): void {
    for (const [id, ping] of this.#pending) {
      if (ping.sent || !concerns(ping, key)) continue;
      this.#end(id).fail(prohibited ? "the connection was refused" : "the peer cannot be reached");
    }
  }

  answered(key: AssociationKey, id: number): void {
    const ping = this.#pending.get(id);
    if (!ping?.sent || !concerns(ping, key)) return;
    this.#end(id).ok({ local: key.local, path: ping.sent.path, roundTrip: this.context.clock.now() - ping.sent.at });
  }

  #try(id: number, ping: Ping): void {
    const entry = this.associations.get(ping.key);
    if (entry?.outbound.length && entry.routes.length > 0) {
      ping.timers.cancel("miss");
      ping.sent = { at: this.context.clock.now(), path: entry.routes[0].path };
      sendEcho(this.planes, ping.key, { ...entry.routes[0], purpose: EchoPurpose.PING, id });
    } else if (!entry?.outbound.length && !ping.timers.has("miss")) {
      this.context.bus.send(miss, ping.key);
      ping.timers.set("miss", MISS_INTERVAL, () => this.#try(id, ping));
    }
  }

  #end(id: number): Ping["answer"] {
    const { answer, timers } = this.#pending.get(id)!;
    timers.cancelAll();
    this.#pending.delete(id);
    return answer;
  }
}
