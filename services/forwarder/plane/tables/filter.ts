import { type IpAddress, ipFromBytes } from "../../../../shared/net/ip.ts";
import { TokenBucket } from "../../../../shared/runtime/token_bucket.ts";
import { opensConnection, Protocol } from "../../packet/headers.ts";
import type { PlaneAssociation } from "./association.ts";
import type { Environment, SocketState } from "../environment.ts";
import { Flow, FLOW_SECONDS, FlowTable } from "../../memory/flow_table.ts";
import { ipv4Bytes } from "../../memory/words.ts";
import type { Ports } from "../orders.ts";
import type { Tables } from "./tables.ts";

/** What becomes of a packet from a peer. */
export const Verdict = { DENY: 0, IPV6: 1, IPV4: 2 } as const;

/** How often the kernel may be asked who owns a port. */
export const SOCKET_SEARCHES_PER_SECOND = 20_000;
/** How long the kernel's answer is reused for a UDP flow on which no program has replied. */
const SEARCH_HOLDS_SECONDS = 2;

/** The rules cover this port. ICMPV6 stands for pings, and no list covers any other protocol. */
export function permits(ports: Ports, protocol: number, port: number): boolean {
  if (typeof ports === "string") return true;
  const name = protocol === Protocol.TCP
    ? "tcp"
    : protocol === Protocol.UDP
    ? "udp"
    : protocol === Protocol.ICMPV6 && "icmp";
  for (let i = 0; i < ports.length; i++) {
    if (ports[i].protocol === name && ports[i].first <= port && port <= ports[i].last) return true;
  }
  return false;
}

/**
 * Follows flows, for two purposes: to let in only what a peer's `ports` allow or a local program asked for, and to hand
 * each flow to its program in that program's IP version, which the wire does not show.
 */
export class Filter {
  readonly #environment: Environment;
  readonly #tables: Tables;
  readonly #flows: FlowTable;
  readonly #searches = new TokenBucket(SOCKET_SEARCHES_PER_SECOND, SOCKET_SEARCHES_PER_SECOND / 10);

  constructor(environment: Environment, tables: Tables) {
    this.#environment = environment;
    this.#tables = tables;
    this.#flows = new FlowTable(environment.options.flows, environment.options.shared);
  }

  /** A local program sends TCP, UDP or an echo request, whose identifier stands for its port. */
  noteSent({ tag }: PlaneAssociation, protocol: number, at: number, ports: number, asIpv4: boolean): void {
    const now = this.#seconds();
    const known = this.#flows.find(tag, protocol, ports, now);
    const opens = protocol === Protocol.TCP
      ? opensConnection(this.#environment.arena.bytes, at)
      : known === 0 || this.#flows.age > FLOW_SECONDS;
    if (!opens && known === 0) return;
    const bits = Flow.KNOWN | (opens ? Flow.OPENED_HERE : known & Flow.OPENED_HERE) | (asIpv4 ? Flow.IPV4 : 0);
    if (bits !== known || this.#flows.age > 0) this.#flows.store(tag, protocol, ports, bits, now);
  }

  /** Judges the TCP or UDP header at `at`. */
  judge(association: PlaneAssociation, protocol: number, at: number): number {
    const word = this.#environment.arena.view.getInt32(at);
    const ports = word << 16 | word >>> 16;
    const now = this.#seconds();
    const isTcp = protocol === Protocol.TCP;
    const opens = isTcp && opensConnection(this.#environment.arena.bytes, at);
    const known = opens ? 0 : this.#flows.find(association.tag, protocol, ports, now);
    const age = this.#flows.age;
    if (known & Flow.OPENED_HERE && (isTcp || age <= FLOW_SECONDS)) {
      if (age > 0) this.#flows.store(association.tag, protocol, ports, known, now);
      return verdictOf(known);
    }
    const allowed = this.allows(association, protocol, ports >>> 16);
    if (known !== 0 && (isTcp || age <= SEARCH_HOLDS_SECONDS)) return allowed ? verdictOf(known) : Verdict.DENY;
    // A TCP connection may be older than this table, so the kernel is asked about it too.
    const mayBeOld = isTcp && !opens;
    if (!allowed && !mayBeOld) return Verdict.DENY;
    if (!this.#searches.take(this.#environment.clock.now())) return allowed ? Verdict.IPV6 : Verdict.DENY;
    const { state, bits } = this.#search(association, protocol, ports, mayBeOld);
    const openedHere = mayBeOld && state === "connected";
    if (!allowed && !openedHere) return Verdict.DENY;
    this.#flows.store(association.tag, protocol, ports, openedHere ? bits | Flow.OPENED_HERE : bits, now);
    return verdictOf(bits);
  }

  /** Judges an echo reply, or an ICMP error about a packet that this host sent. */
  judgeAnswer(association: PlaneAssociation, protocol: number, ports: number): number {
    const known = this.#flows.find(association.tag, protocol, ports, this.#seconds());
    if (known !== 0 && (protocol === Protocol.TCP || this.#flows.age <= FLOW_SECONDS)) return verdictOf(known);
    return association.access === "everything" ? Verdict.IPV6 : Verdict.DENY;
  }

  /** The peer may open a flow to this port. */
  allows({ access, streamPort }: PlaneAssociation, protocol: number, port: number): boolean {
    if (access === "nothing") return false;
    return (protocol === Protocol.TCP && port === streamPort) || permits(access, protocol, port);
  }

  /** A flow goes to an IPv6 socket if there is one, and otherwise to an IPv4 one. */
  #search(
    association: PlaneAssociation,
    protocol: number,
    ports: number,
    wantsConnection: boolean,
  ): { state: SocketState; bits: number } {
    const find = (local: IpAddress, peer: IpAddress): SocketState =>
      this.#environment.findSocket(protocol, { address: local, port: ports >>> 16 }, {
        address: peer,
        port: ports & 0xffff,
      });
    const byHit = { state: find(association.key.local, association.key.peer), bits: Flow.KNOWN };
    if (byHit.state === "listening" ? !wantsConnection : byHit.state !== "none") return byHit;
    // The peer may not have its LSI yet. A listener is found from any address, so our own then stands in.
    this.#tables.hasLsis(association);
    if (association.localLsi === 0) return byHit;
    const [local, peer] = [association.localLsi, association.peerLsi || association.localLsi];
    const state = find(ipFromBytes(ipv4Bytes(local)), ipFromBytes(ipv4Bytes(peer)));
    return state !== "none" && state !== byHit.state ? { state, bits: Flow.KNOWN | Flow.IPV4 } : byHit;
  }

  #seconds(): number {
    return this.#environment.clock.now() / 1000 | 0;
  }
}

function verdictOf(bits: number): number {
  return bits & Flow.IPV4 ? Verdict.IPV4 : Verdict.IPV6;
}
