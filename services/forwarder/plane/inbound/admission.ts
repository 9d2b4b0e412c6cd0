import { complement, sum } from "../../packet/checksum.ts";
import {
  FRAGMENT_HEADER_BYTES,
  Icmp,
  Icmp4Type,
  Icmp6Type,
  ICMP_HEADER_BYTES,
  IPV4_HEADER_BYTES,
  Ipv6,
  IPV6_HEADER_BYTES,
  Ipv6Fragment,
  MAX_IP_BYTES,
  Protocol,
} from "../../packet/headers.ts";
import { translateUnreachable } from "../../packet/icmp_translation.ts";
import { FRAME_BYTES } from "../../memory/arena.ts";
import type { PlaneAssociation } from "../tables/association.ts";
import type { Delivery } from "./delivery.ts";
import type { RoutedAdmission } from "./routed_admission.ts";
import { Knocks } from "./knocks.ts";
import type { Environment } from "../environment.ts";
import { ipv4Bytes } from "../../memory/words.ts";
import { type Filter, Verdict } from "../tables/filter.ts";
import { Held, LSI_ROOM } from "../tables/held.ts";
import { Reassembly } from "../tables/reassembly.ts";
import type { Tables } from "../tables/tables.ts";
import { UpperLayer } from "../../packet/upper_layer.ts";

/**
 * Decides whether a peer's payload reaches a program, and in which IP version. Fragments are put together first and
 * options are skipped, so the filter judges the very header that the kernel will act on.
 */
export class Admission {
  readonly #upper = new UpperLayer();
  readonly #reassembly: Reassembly;
  readonly #forLsis: Held<
    undefined,
    { association: PlaneAssociation; protocol: number; bytes: Uint8Array; trafficClass: number }
  >;
  readonly #knocks: Knocks;
  /** Room in the arena for a held packet while it is tried again. */
  readonly #stage: number;

  constructor(
    private readonly environment: Environment,
    private readonly tables: Tables,
    private readonly filter: Filter,
    private readonly delivery: Delivery,
    private readonly routed: RoutedAdmission,
  ) {
    this.#reassembly = new Reassembly(environment);
    this.#knocks = new Knocks(environment);
    this.#forLsis = new Held(environment, LSI_ROOM, { expired: () => environment.counters.drop("unknown-lsi") });
    this.#stage = environment.arena.allocate(FRAME_BYTES);
  }

  admit(association: PlaneAssociation, nextHeader: number, start: number, length: number, trafficClass: number): void {
    if (nextHeader === Protocol.IPV4 || nextHeader === Protocol.IPV6) {
      return this.routed.admit(association, nextHeader, start, length, trafficClass);
    }
    // A run ends with its batch, so the verdict on its first packet still holds.
    if (this.delivery.continues(association, nextHeader, start, length, trafficClass)) return;
    const { arena, counters } = this.environment;
    const end = start + length;
    if (length > MAX_IP_BYTES - IPV4_HEADER_BYTES || !this.#upper.find(arena.bytes, nextHeader, start, end)) {
      return counters.drop("inner-malformed");
    }
    const { protocol, at } = this.#upper;
    let verdict: number;
    switch (protocol) {
      case Protocol.TCP:
      case Protocol.UDP:
        verdict = this.filter.judge(association, protocol, at);
        break;
      case Protocol.ICMPV6:
        verdict = this.#judgeIcmp6(association, at, end);
        break;
      case Protocol.ICMP:
        verdict = this.#judgeIcmp4(association, at);
        break;
      case Protocol.FRAGMENT:
        return start === this.#stage
          ? counters.drop("bad-fragment")
          : this.#reassemble(association, at, end, trafficClass);
      case Protocol.NONE:
        return counters.drop("esp-dummy");
      default:
        verdict = association.access === "everything" ? Verdict.IPV6 : Verdict.DENY;
    }
    if (verdict === Verdict.DENY) this.#knocks.closedPort(association, protocol, at);
    if (verdict === Verdict.DENY) return counters.drop("port-closed");
    if (verdict === Verdict.IPV6) return this.delivery.add(association, false, nextHeader, start, length, trafficClass);
    if (!this.tables.hasLsis(association)) return this.#awaitLsi(association, protocol, at, end - at, trafficClass);
    if (protocol === Protocol.ICMPV6) return this.#deliverAsIcmp4(association, at, end, trafficClass);
    this.delivery.add(association, true, protocol, at, end - at, trafficClass);
  }

  /** Tries the packets that wait for an LSI again, since the LSI table has changed. */
  releaseLsis(): void {
    for (const tag of this.#forLsis.names()) {
      this.#forLsis.release(tag, ({ association, protocol, bytes, trafficClass }) => {
        if (!this.tables.hasLsis(association)) return false;
        this.#admitCopy(association, protocol, bytes, trafficClass);
        return true;
      });
    }
  }

  /** An unlisted peer's first packet can come a moment before the resolver has given it an LSI. */
  #awaitLsi(association: PlaneAssociation, protocol: number, at: number, length: number, trafficClass: number): void {
    if (!this.#forLsis.admits(association.tag, length)) return;
    this.#forLsis.add(association.tag, undefined, {
      association,
      protocol,
      trafficClass,
      bytes: this.environment.arena.slice(at, length),
    });
  }

  #admitCopy(association: PlaneAssociation, protocol: number, payload: Uint8Array, trafficClass: number): void {
    this.environment.arena.bytes.set(payload, this.#stage);
    this.admit(association, protocol, this.#stage, payload.length, trafficClass);
    this.delivery.flush();
  }

  #judgeIcmp6(association: PlaneAssociation, at: number, end: number): number {
    const { bytes, view } = this.environment.arena;
    const type = bytes[at];
    if (type === Icmp6Type.ECHO) return this.#mayPing(association) ? Verdict.IPV6 : Verdict.DENY;
    if (type === Icmp6Type.ECHO_REPLY) return this.#judgeEchoReply(association, at);
    const quoted = at + ICMP_HEADER_BYTES;
    const transport = quoted + IPV6_HEADER_BYTES;
    // Neighbour discovery and the like have no meaning between HITs.
    if (type > Icmp6Type.ECHO || transport + 8 > end) return Verdict.DENY;
    // An error about other addresses would let a peer disturb this host's connections with third parties.
    for (let i = 0; i < 8; i++) {
      if (view.getInt32(quoted + Ipv6.SOURCE + 4 * i, true) !== association.hits[i]) return Verdict.DENY;
    }
    const protocol = bytes[quoted + Ipv6.NEXT_HEADER];
    if (protocol === Protocol.ICMPV6) return this.#judgeEchoReply(association, transport);
    return this.filter.judgeAnswer(association, protocol, view.getInt32(transport));
  }

  /** Only pings pass as ICMPv4, which is how OpenHIP sends them between LSIs. */
  #judgeIcmp4(association: PlaneAssociation, at: number): number {
    const type = this.environment.arena.bytes[at];
    const allowed = type === Icmp4Type.ECHO
      ? this.#mayPing(association)
      : type === Icmp4Type.ECHO_REPLY && this.#judgeEchoReply(association, at) !== Verdict.DENY;
    return allowed ? Verdict.IPV4 : Verdict.DENY;
  }

  #mayPing(association: PlaneAssociation): boolean {
    return this.filter.allows(association, Protocol.ICMPV6, 0);
  }

  #judgeEchoReply(association: PlaneAssociation, at: number): number {
    const identifier = this.environment.arena.view.getUint16(at + Icmp.REST);
    return this.filter.judgeAnswer(association, Protocol.ICMPV6, identifier << 16);
  }

  #deliverAsIcmp4(association: PlaneAssociation, at: number, end: number, trafficClass: number): void {
    const { arena: { bytes, view }, counters } = this.environment;
    if (bytes[at] === Icmp6Type.ECHO_REPLY) {
      view.setInt32(at, Icmp4Type.ECHO_REPLY << 24);
      view.setUint16(at + Icmp.CHECKSUM, complement(sum(view, at, end - at)));
      return this.delivery.add(association, true, Protocol.ICMP, at, end - at, trafficClass);
    }
    const lsis = { source: ipv4Bytes(association.peerLsi), target: ipv4Bytes(association.localLsi) };
    const message = bytes[at] === Icmp6Type.UNREACHABLE && translateUnreachable(bytes.subarray(at, end), lsis);
    if (!message) return counters.drop("lsi-protocol");
    bytes.set(message, at);
    this.delivery.add(association, true, Protocol.ICMP, at, message.length, trafficClass);
  }

  #reassemble(association: PlaneAssociation, at: number, end: number, trafficClass: number): void {
    const { arena, arena: { bytes, view } } = this.environment;
    const place = view.getUint16(at + 2);
    const protocol = bytes[at];
    const payload = this.#reassembly.add({
      owner: association.tag,
      id: view.getInt32(at + 4),
      protocol,
      offset: place & Ipv6Fragment.OFFSET,
      more: (place & Ipv6Fragment.MORE) !== 0,
      data: arena.slice(at + FRAGMENT_HEADER_BYTES, end - at - FRAGMENT_HEADER_BYTES),
      trafficClass,
    });
    if (payload) this.#admitCopy(association, protocol, payload, this.#reassembly.trafficClass);
  }
}
