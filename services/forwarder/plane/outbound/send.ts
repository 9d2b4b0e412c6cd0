/**
 * From a program to the network:
 *
 *   frame → association, by HITs or LSIs → route, by flow → credit → checksums over HITs → cut and seal → outbox
 *
 * A frame stays unchanged until it is sure to leave, so that one that must wait can be tried again from the start.
 */
import type { DropReason } from "../../../../shared/registry/drops/reasons.ts";
import { TokenBucket } from "../../../../shared/runtime/token_bucket.ts";
import { complement, nonZero, sum } from "../../packet/checksum.ts";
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
  Protocol,
  Tcp,
  tcpHeaderLength,
  Udp,
  Vnet,
  VNET_HEADER_BYTES,
  VNET_NEEDS_CHECKSUM,
} from "../../packet/headers.ts";
import { translateUnreachable } from "../../packet/icmp_translation.ts";
import { type ProgramError, programError } from "../../packet/program_errors.ts";
import { type DataRoute, LOCAL, PEER, type PlaneAssociation } from "../tables/association.ts";
import type { Delivery } from "../inbound/delivery.ts";
import type { Environment } from "../environment.ts";
import type { Filter } from "../tables/filter.ts";
import { Dials } from "./dials.ts";
import { fragmentSize, type Sealer } from "./sealer.ts";
import { watchSilence } from "./silence.ts";
import type { Tables } from "../tables/tables.ts";
import { UpperLayer } from "../../packet/upper_layer.ts";
import { mix, readWords } from "../../memory/words.ts";

/** What a frame needs before it can leave. */
export const Needs = { NOTHING: 0, ASSOCIATION: 1, LSI: 2, REASSEMBLY: 3 } as const;

const ERRORS_PER_SECOND = 1000;
/** Linux ignores an IPv6 MTU below 1,280 bytes, so a program is not told of a smaller payload than this. */
const MIN_IPV6_PAYLOAD = 1280 - IPV6_HEADER_BYTES;

export class Sender {
  /** The HITs of the last frame that needed an association. */
  readonly hits = new Int32Array(8);
  readonly #upper = new UpperLayer();
  readonly #errors = new TokenBucket(ERRORS_PER_SECOND, ERRORS_PER_SECOND);
  readonly #dials: Dials;
  readonly #bytes: Uint8Array;
  readonly #view: DataView;

  constructor(
    private readonly environment: Environment,
    private readonly tables: Tables,
    private readonly filter: Filter,
    private readonly sealer: Sealer,
    private readonly delivery: Delivery,
  ) {
    ({ bytes: this.#bytes, view: this.#view } = environment.arena);
    this.#dials = new Dials(environment, (frame) => {
      this.tell("unreachable", frame);
      this.#drop("peer-unreachable");
    });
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
      return this.#drop("tun-malformed");
    }
    if (asIpv4) {
      if (!this.tables.readLsi(view.getInt32(ip + Ipv4.SOURCE), this.hits, LOCAL)) return Needs.LSI;
      if (!this.tables.readLsi(view.getInt32(ip + Ipv4.TARGET), this.hits, PEER)) return Needs.LSI;
      if (view.getUint16(ip + Ipv4.FRAGMENT) & (Ipv4Fragment.MORE | Ipv4Fragment.OFFSET)) return Needs.REASSEMBLY;
    } else {
      if (!isHitAt(view, ip + Ipv6.TARGET)) return this.#drop("not-for-a-hit");
      if (!isHitAt(view, ip + Ipv6.SOURCE)) return this.refuse("prohibited", frame, length, "foreign-source");
      readWords(this.hits, LOCAL, view, ip + Ipv6.SOURCE, 8);
    }
    const association = this.tables.find(this.hits);
    if (association === undefined) {
      const { locals } = this.tables;
      const foreign = locals.size > 0 && !locals.has(this.tables.hash(this.hits, LOCAL));
      return foreign ? this.refuse("prohibited", frame, length, "foreign-source") : Needs.ASSOCIATION;
    }
    if (association.access === "nothing") return this.refuse("prohibited", frame, length, "peer-removed");
    if (association.routes.length === 0 || (association.waiting && !wasHeld)) return Needs.ASSOCIATION;
    const nextHeader = bytes[ip + (asIpv4 ? Ipv4.PROTOCOL : Ipv6.NEXT_HEADER)];
    if (!this.#upper.find(bytes, nextHeader, payload, end)) return this.#drop("tun-malformed");
    if (asIpv4 && nextHeader !== Protocol.TCP && nextHeader !== Protocol.UDP && nextHeader !== Protocol.ICMP) {
      return this.refuse("prohibited", frame, length, "lsi-protocol");
    }
    const route = this.#route(association, end, asIpv4);
    const needs = this.#upper.protocol === Protocol.TCP
      ? this.#sendTcp(route, frame, nextHeader, payload, end, asIpv4)
      : this.#sendOther(route, frame, nextHeader, payload, end, asIpv4);
    if (needs === Needs.NOTHING) watchSilence(route, this.environment);
    return needs;
  }

  /** Drops a frame, and tells the program that sent it. */
  refuse(error: ProgramError, frame: number, length: number, reason: DropReason): number {
    if (this.#errors.take(this.environment.clock.now())) {
      this.tell(error, this.#bytes.subarray(frame, frame + length));
    }
    return this.#drop(reason);
  }

  /** Gives the program that sent `frame` an ICMP error. */
  tell(error: ProgramError, frame: Uint8Array, mtu?: number): void {
    const answer = programError(error, frame.subarray(VNET_HEADER_BYTES), mtu);
    if (answer) this.delivery.addWhole(answer);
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

  #sendTcp(route: DataRoute, frame: number, nextHeader: number, payload: number, end: number, asIpv4: boolean): number {
    const tcp = this.#upper.at;
    if (route.dead) this.#dials.note(route, frame, end - frame, tcp);
    const headerBytes = tcp - payload + tcpHeaderLength(this.#bytes, tcp);
    const dataBytes = end - payload - headerBytes;
    const gsoSize = this.#view.getUint16(frame + Vnet.GSO_SIZE, true);
    const wanted = headerBytes + Math.min(gsoSize || dataBytes, dataBytes);
    const limit = this.sealer.limit(route, wanted);
    const segment = this.sealer.segmentSize(limit, headerBytes, gsoSize);
    if (!route.verified && !this.#pay(route, dataBytes, segment, headerBytes)) return Needs.ASSOCIATION;
    if (!this.#completeChecksum(frame, payload, end, tcp + Tcp.CHECKSUM)) return this.#drop("tun-malformed");
    // Cutting alone would do, but a sender that knows the MTU makes no small leftovers.
    if (wanted > limit && limit >= MIN_IPV6_PAYLOAD && this.#errors.take(this.environment.clock.now())) {
      this.tell("too-big", this.#bytes.subarray(frame, end), limit + (asIpv4 ? IPV4_HEADER_BYTES : IPV6_HEADER_BYTES));
    }
    this.sealer.sendTcp(route, nextHeader, payload, tcp, end, segment);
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
    const most = isError ? length + IPV6_HEADER_BYTES - IPV4_HEADER_BYTES : length;
    const limit = this.sealer.limit(route, most);
    if (!route.verified) {
      const whole = most <= limit;
      if (!this.#pay(route, most, whole ? limit : fragmentSize(limit), whole ? 0 : FRAGMENT_HEADER_BYTES)) {
        return Needs.ASSOCIATION;
      }
    }
    // Between LSIs, UDP's own checksum is computed anew below. One that lies deeper, as in VXLAN, has to come first.
    const recomputed = asIpv4 && nextHeader === Protocol.UDP ? payload + Udp.CHECKSUM : -1;
    if (!this.#completeChecksum(frame, payload, end, recomputed)) return this.#drop("tun-malformed");
    if (isError) {
      const message = translateUnreachable(this.#bytes.subarray(payload, end), association.outgoing());
      if (!message) return this.#drop("tun-malformed");
      this.#bytes.set(message, payload);
      nextHeader = Protocol.ICMPV6;
      length = message.length;
    } else if (asIpv4 && nextHeader === Protocol.UDP) {
      this.#checksum(payload + Udp.CHECKSUM, association.hitSum + Protocol.UDP + length, payload, length);
    } else if (asIpv4) {
      // An echo reply stays ICMPv4, since only a request that came as ICMPv4 is delivered so. OpenHIP sends those.
      if (this.#bytes[payload] === Icmp4Type.ECHO) {
        nextHeader = Protocol.ICMPV6;
        this.#bytes[payload] = Icmp6Type.ECHO;
        this.#checksum(payload + Icmp.CHECKSUM, association.hitSum + Protocol.ICMPV6 + length, payload, length);
      } else if (this.#bytes[payload] !== Icmp4Type.ECHO_REPLY) {
        return this.#drop("lsi-protocol");
      }
    }
    this.sealer.send(route, nextHeader, payload, length, limit);
    return Needs.NOTHING;
  }

  #pay(route: DataRoute, length: number, piece: number, repeated: number): boolean {
    return route.association.ledger.pay(this.sealer.cost(route, length, piece, repeated), this.environment.clock.now());
  }

  /**
   * Completes the checksum that the kernel has left partial, wherever its offsets say, unless that is the field which is
   * `recomputed` anyway. Says whether the offsets lie within the payload.
   */
  #completeChecksum(frame: number, payload: number, end: number, recomputed: number): boolean {
    if ((this.#bytes[frame + Vnet.FLAGS] & VNET_NEEDS_CHECKSUM) === 0) return true;
    const start = frame + VNET_HEADER_BYTES + this.#view.getUint16(frame + Vnet.SUM_START, true);
    const field = start + this.#view.getUint16(frame + Vnet.SUM_OFFSET, true);
    if (start < payload || field + 2 > end) return false;
    if (field !== recomputed) this.#checksum(field, this.#view.getUint16(field), start, end - start);
    return true;
  }

  #checksum(field: number, pseudoHeader: number, at: number, length: number): void {
    this.#view.setUint16(field, 0);
    this.#view.setUint16(field, nonZero(complement(pseudoHeader + sum(this.#view, at, length))));
  }

  #drop(reason: DropReason): number {
    this.environment.counters.drop(reason);
    return Needs.NOTHING;
  }
}
