/**
 * From a program to a HIT or an LSI:
 *
 *   frame → association, by HITs or LSIs → route, by flow → credit → checksums over HITs → cut and seal → outbox
 *
 * Any other frame goes to routed_send.ts. A frame stays unchanged until it is sure to leave, so that one that must wait
 * can be tried again from the start.
 */
import type { Millis } from "../../../../shared/runtime/clock.ts";
import { writeChecksum } from "../../packet/checksum.ts";
import {
  FRAGMENT_HEADER_BYTES,
  Icmp,
  Icmp4Type,
  Icmp6Type,
  Ipv4,
  IPV4_HEADER_BYTES,
  Ipv4Fragment,
  Ipv6,
  IPV6_HEADER_BYTES,
  Ipv6Fragment,
  isHitAt,
  isIcmpError,
  Protocol,
  Tcp,
  Udp,
  VNET_HEADER_BYTES,
} from "../../packet/headers.ts";
import { translateUnreachable } from "../../packet/icmp_translation.ts";
import { ECN_BITS, trafficClassOf } from "../../packet/traffic_class.ts";
import { type DataRoute, LOCAL, PEER, type PlaneAssociation } from "../tables/association.ts";
import type { Environment } from "../environment.ts";
import type { Filter } from "../tables/filter.ts";
import type { Fitting } from "./fitting.ts";
import { Needs, type Refusals } from "./refusals.ts";
import type { RoutedSender } from "./routed_send.ts";
import type { Sealer } from "./sealer.ts";
import { watchSilence } from "./silence.ts";
import type { Tables } from "../tables/tables.ts";
import { UpperLayer } from "../../packet/upper_layer.ts";
import { mix, readWords } from "../../memory/words.ts";

/** While packets ask for ECN, a peer that is not known to pass the marks on is asked at this interval. */
const ECN_QUESTION_INTERVAL: Millis = 10_000;

/** A destination options header that holds only padding (RFC 8200 §4.2), without its next header. */
const EMPTY_OPTIONS = Uint8Array.of(0, 0, 1, 4, 0, 0, 0, 0);

export class Sender {
  /** The HITs of the last frame that needed an association. */
  readonly hits = new Int32Array(8);
  readonly #upper = new UpperLayer();
  readonly #bytes: Uint8Array;
  readonly #view: DataView;

  constructor(
    private readonly environment: Environment,
    private readonly tables: Tables,
    private readonly filter: Filter,
    private readonly fitting: Fitting,
    private readonly sealer: Sealer,
    private readonly refusals: Refusals,
    private readonly routed: RoutedSender,
  ) {
    ({ bytes: this.#bytes, view: this.#view } = environment.arena);
  }

  /** Sends or drops a frame, or says what it needs. One that `wasHeld` need not queue behind held ones. */
  send(frame: number, length: number, wasHeld: boolean): number {
    const bytes = this.#bytes;
    const view = this.#view;
    const ip = frame + VNET_HEADER_BYTES;
    const end = frame + length;
    const asIpv4 = bytes[ip] >> 4 === 4;
    const payload = ip + (asIpv4 ? (bytes[ip] & 0xf) * 4 : IPV6_HEADER_BYTES);
    if (payload > end || payload < ip + IPV4_HEADER_BYTES || (!asIpv4 && bytes[ip] >> 4 !== 6)) {
      return this.refusals.drop("tun-malformed");
    }
    const nextHeader = bytes[ip + (asIpv4 ? Ipv4.PROTOCOL : Ipv6.NEXT_HEADER)];
    const isError = nextHeader === (asIpv4 ? Protocol.ICMP : Protocol.ICMPV6) && isIcmpError(asIpv4, bytes[payload]);
    if (!this.#readHits(ip, asIpv4) || (isError && this.routed.isRoutersError(frame, end))) {
      return this.routed.send(frame, end, wasHeld, this.hits);
    }
    if (asIpv4 && view.getUint16(ip + Ipv4.FRAGMENT) & (Ipv4Fragment.MORE | Ipv4Fragment.OFFSET)) {
      return Needs.REASSEMBLY;
    }
    const association = this.tables.find(this.hits);
    if (association === undefined) {
      const { locals } = this.tables;
      const foreign = locals.size > 0 && !locals.has(this.tables.hash(this.hits, LOCAL));
      return foreign ? this.refusals.refuse("prohibited", frame, end, "foreign-source") : Needs.ASSOCIATION;
    }
    if (association.access === "nothing") return this.refusals.refuse("prohibited", frame, end, "peer-removed");
    if (association.routes.length === 0 || (association.waiting && !wasHeld)) return Needs.ASSOCIATION;
    if (!this.#upper.find(bytes, nextHeader, payload, end)) return this.refusals.drop("tun-malformed");
    if (asIpv4 && nextHeader !== Protocol.TCP && nextHeader !== Protocol.UDP && nextHeader !== Protocol.ICMP) {
      return this.refusals.refuse("prohibited", frame, end, "lsi-protocol");
    }
    const route = this.#route(association, end, asIpv4);
    const needs = this.#upper.protocol === Protocol.TCP
      ? this.#sendTcp(route, frame, nextHeader, payload, end)
      : this.#sendOther(route, frame, nextHeader, payload, end, asIpv4);
    if (needs === Needs.NOTHING) watchSilence(route, this.environment);
    return needs;
  }

  /** Says whether the packet is between two HITs or two LSIs. */
  #readHits(ip: number, asIpv4: boolean): boolean {
    const { tables, hits } = this;
    const view = this.#view;
    if (asIpv4) {
      return tables.readLsi(view.getInt32(ip + Ipv4.SOURCE), hits, LOCAL) &&
        tables.readLsi(view.getInt32(ip + Ipv4.TARGET), hits, PEER);
    }
    readWords(hits, LOCAL, view, ip + Ipv6.SOURCE, 8);
    return isHitAt(view, ip + Ipv6.TARGET) && isHitAt(view, ip + Ipv6.SOURCE);
  }

  /** Notes the packet's flow, and chooses the route that the flow keeps to. */
  #route(association: PlaneAssociation, end: number, asIpv4: boolean): DataRoute {
    const bytes = this.#bytes;
    let { protocol, at } = this.#upper;
    const isFragment = protocol === Protocol.FRAGMENT;
    if (isFragment && (this.#view.getUint16(at + 2) & Ipv6Fragment.OFFSET) === 0 && at + 16 <= end) {
      protocol = bytes[at];
      at += FRAGMENT_HEADER_BYTES;
    }
    let ports = 0;
    if (protocol === Protocol.TCP || protocol === Protocol.UDP) {
      ports = this.#view.getInt32(at);
      this.filter.noteSent(association, protocol, at, ports, asIpv4);
    } else if (asIpv4 ? bytes[at] === Icmp4Type.ECHO : protocol === Protocol.ICMPV6 && bytes[at] === Icmp6Type.ECHO) {
      this.filter.noteSent(association, Protocol.ICMPV6, at, this.#view.getUint16(at + Icmp.REST) << 16, asIpv4);
    }
    const { routes } = association;
    return routes.length === 1
      ? routes[0]
      : routes[(mix(association.tag, isFragment ? 0 : ports) >>> 8) % routes.length];
  }

  #sendTcp(route: DataRoute, frame: number, nextHeader: number, payload: number, end: number): number {
    const tcp = this.#upper.at;
    const segment = this.fitting.segmentSize(route, frame, payload, tcp, end);
    if (segment === 0) return Needs.ASSOCIATION;
    if (!this.fitting.completeChecksum(frame, payload, end, tcp + Tcp.CHECKSUM)) {
      return this.refusals.drop("tun-malformed");
    }
    this.sealer.sendTcp(route, nextHeader, payload, tcp, end, segment, this.#outerClass(route.association, frame));
    return Needs.NOTHING;
  }

  #sendOther(
    route: DataRoute,
    frame: number,
    nextHeader: number,
    payload: number,
    end: number,
    asIpv4: boolean,
  ): number {
    const { association } = route;
    let length = end - payload;
    const isError = asIpv4 && nextHeader === Protocol.ICMP && this.#bytes[payload] === Icmp4Type.UNREACHABLE;
    const isTunnel = nextHeader === Protocol.IPV4 || nextHeader === Protocol.IPV6;
    const most = length + (isError ? IPV6_HEADER_BYTES - IPV4_HEADER_BYTES : isTunnel ? EMPTY_OPTIONS.length : 0);
    const limit = this.fitting.limit(route, most);
    if (limit === 0) return Needs.ASSOCIATION;
    // Between LSIs, UDP's own checksum is computed anew below. One that lies deeper, as in VXLAN, has to come first.
    const recomputed = asIpv4 && nextHeader === Protocol.UDP ? payload + Udp.CHECKSUM : -1;
    if (!this.fitting.completeChecksum(frame, payload, end, recomputed)) return this.refusals.drop("tun-malformed");
    if (isTunnel) {
      // A tunnel of the kernel's between two HITs is told from the forwarder's own IP in IP by a header in between.
      this.#bytes.set(EMPTY_OPTIONS, payload -= EMPTY_OPTIONS.length);
      this.#bytes[payload] = nextHeader;
      nextHeader = Protocol.DESTINATION_OPTIONS;
      length = most;
    } else if (isError) {
      const message = translateUnreachable(this.#bytes.subarray(payload, end), association.outgoing());
      if (!message) return this.refusals.drop("tun-malformed");
      this.#bytes.set(message, payload);
      nextHeader = Protocol.ICMPV6;
      length = message.length;
    } else if (asIpv4 && nextHeader === Protocol.UDP) {
      writeChecksum(this.#view, payload + Udp.CHECKSUM, association.hitSum + Protocol.UDP + length, payload, length);
    } else if (asIpv4) {
      // An echo reply stays ICMPv4, since only a request that came as ICMPv4 is delivered so. OpenHIP sends those.
      if (this.#bytes[payload] === Icmp4Type.ECHO) {
        nextHeader = Protocol.ICMPV6;
        this.#bytes[payload] = Icmp6Type.ECHO;
        writeChecksum(
          this.#view,
          payload + Icmp.CHECKSUM,
          association.hitSum + Protocol.ICMPV6 + length,
          payload,
          length,
        );
      } else if (this.#bytes[payload] !== Icmp4Type.ECHO_REPLY) {
        return this.refusals.drop("lsi-protocol");
      }
    }
    this.sealer.send(route, nextHeader, payload, length, limit, this.#outerClass(association, frame));
    return Needs.NOTHING;
  }

  /** A peer that would lose congestion marks is sent none: the compatibility mode of RFC 6040 §4.3. */
  #outerClass(association: PlaneAssociation, frame: number): number {
    const trafficClass = trafficClassOf(this.#view, frame + VNET_HEADER_BYTES);
    if ((trafficClass & ECN_BITS) === 0 || association.ecn) return trafficClass;
    const now = this.environment.clock.now();
    if (now - association.ecnWantedAt >= ECN_QUESTION_INTERVAL) {
      association.ecnWantedAt = now;
      this.environment.report({ kind: "ecn-wanted", key: association.key });
    }
    return trafficClass & ~ECN_BITS;
  }
}
