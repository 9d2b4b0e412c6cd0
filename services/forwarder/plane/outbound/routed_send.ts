/**
 * From a program, or from a host behind this one, to a member's address, a subnet or the internet, as IP in IP:
 *
 *   frame → peer, by the far address → check of the near address → route → credit → LSIs hidden → cut and seal
 *
 * As in send.ts, a frame stays unchanged until it is sure to leave.
 */
import type { Millis } from "../../../../shared/runtime/clock.ts";
import { mix, readWords } from "../../memory/words.ts";
import { complement, sum } from "../../packet/checksum.ts";
import {
  Ipv4,
  Ipv4Fragment,
  isHitAt,
  Protocol,
  Tcp,
  Udp,
  Vnet,
  VNET_CHECKSUM_VALID,
  VNET_HEADER_BYTES,
  VNET_NEEDS_CHECKSUM,
} from "../../packet/headers.ts";
import { InnerPacket, LSI_ON_THE_WIRE } from "../../packet/inner_packet.ts";
import { trafficClassOf } from "../../packet/traffic_class.ts";
import type { Environment } from "../environment.ts";
import { type DataRoute, LOCAL, PEER, type PlaneAssociation } from "../tables/association.ts";
import type { InnerFlows } from "../tables/inner_flows.ts";
import { type Gateways, Granted, isItself, Party, type Subnets } from "../tables/subnets.ts";
import type { Tables } from "../tables/tables.ts";
import type { Fitting } from "./fitting.ts";
import { Needs, type Refusals } from "./refusals.ts";
import type { Sealer } from "./sealer.ts";
import { watchSilence } from "./silence.ts";

/** While packets go to a gateway, the control thread is told so at this interval. */
export const GATEWAY_REPORT_INTERVAL: Millis = 1000;

/** What `#findPeer` returns when it has filled in the HITs. */
const FOUND = -1;

export class RoutedSender {
  readonly #packet: InnerPacket;
  readonly #view: DataView;

  constructor(
    private readonly environment: Environment,
    private readonly tables: Tables,
    private readonly subnets: Subnets,
    private readonly flows: InnerFlows,
    private readonly fitting: Fitting,
    private readonly sealer: Sealer,
    private readonly refusals: Refusals,
  ) {
    this.#view = environment.arena.view;
    this.#packet = new InnerPacket(environment.arena.bytes, this.#view, true);
  }

  /** The frame is this host's ICMP error, as a router, about a packet for another address. */
  isRoutersError(frame: number, end: number): boolean {
    return this.#packet.read(frame + VNET_HEADER_BYTES, end) && this.#packet.isFromRouter;
  }

  /** As `Sender.send`. `hits` is filled with those of the frame's association. */
  send(frame: number, end: number, wasHeld: boolean, hits: Int32Array): number {
    const { refusals, subnets } = this;
    const packet = this.#packet;
    if (!packet.read(frame + VNET_HEADER_BYTES, end)) return refusals.drop("tun-malformed");
    const needs = this.#findPeer(frame, end, hits);
    if (needs !== FOUND) return needs;
    const association = this.tables.find(hits);
    if (association === undefined) return Needs.ASSOCIATION;
    if (association.access === "nothing") return refusals.refuse("prohibited", frame, end, "peer-removed");
    if (association.routes.length === 0 || (association.waiting && !wasHeld)) return Needs.ASSOCIATION;

    this.tables.hasLsis(association);
    const near = subnets.near(association, packet);
    if (near === Party.FOREIGN) return refusals.refuse("prohibited", frame, end, "foreign-source");
    if (near !== Party.SUBNET || !isItself(subnets.far(association, packet.far, packet.isIpv4))) {
      this.flows.noteSent(packet);
    } else if (subnets.granted(association, packet) < (packet.header.isLater ? Granted.ADDRESS : Granted.PORT)) {
      // A subnet can only answer the peer itself, so what the peer may not ask for is not sent to it.
      return refusals.refuse("prohibited", frame, end, "not-offered");
    }
    return this.#sendOn(this.#route(association), frame);
  }

  #findPeer(frame: number, end: number, hits: Int32Array): number {
    const { refusals, subnets, tables } = this;
    const { far, isIpv4 } = this.#packet;
    if (isIpv4 ? tables.readLsi(this.#view.getInt32(far), hits, PEER) : isHitAt(this.#view, far)) {
      if (!isIpv4) readWords(hits, PEER, this.#view, far, 4);
      tables.chooseLocal(hits);
      return this.#checkSource(frame, end);
    }
    const reserved = subnets.reservedAt(far, isIpv4);
    if (reserved?.self !== undefined) {
      const holder = subnets.memberAt(far);
      if (holder === undefined) return Needs.MEMBER;
      for (let i = 0; i < 4; i++) {
        hits[LOCAL + i] = reserved.selfWords[i];
        hits[PEER + i] = holder[i];
      }
      return this.#checkSource(frame, end);
    }
    const gateways = reserved === undefined ? subnets.gatewaysTo(far, isIpv4) : undefined;
    // An IPv4 address may be an LSI that the resolver has just assigned.
    if (gateways === undefined) return isIpv4 ? Needs.LSI : refusals.drop("not-for-a-hit");
    if (gateways.hits === undefined) return refusals.refuse("unreachable", frame, end, "no-gateway");
    for (let i = 0; i < 8; i++) hits[i] = gateways.hits[i];
    const needs = this.#checkSource(frame, end);
    if (needs === FOUND) this.#noteUse(gateways);
    return needs;
  }

  /** A stranger's packet starts no base exchange. `Subnets.near` decides exactly, once there is an association. */
  #checkSource(frame: number, end: number): number {
    const { near, isIpv4 } = this.#packet;
    const isOwn = isIpv4 ? this.tables.isLsi(this.#view.getInt32(near)) : isHitAt(this.#view, near);
    if (isOwn || this.subnets.isOffered(near, isIpv4)) return FOUND;
    const reserved = this.subnets.reservedAt(near, isIpv4);
    if (reserved?.self !== undefined && reserved.address === this.#view.getInt32(near)) return FOUND;
    // This host's own LSI may not have come from the resolver yet.
    if (isIpv4 && reserved?.self === undefined && !this.tables.hasOwnLsi) return Needs.LSI;
    return this.refusals.refuse("prohibited", frame, end, "foreign-source");
  }

  #noteUse(gateways: Gateways): void {
    const now = this.environment.clock.now();
    if (now - gateways.reportedAt < GATEWAY_REPORT_INTERVAL) return;
    gateways.reportedAt = now;
    this.environment.report({ kind: "gateways-used", index: gateways.index });
  }

  /** The route that the flow keeps to. */
  #route({ routes }: PlaneAssociation): DataRoute {
    if (routes.length === 1) return routes[0];
    const packet = this.#packet;
    return routes[(mix(this.flows.tagOf(packet), packet.header.isFragment ? 0 : packet.ports) >>> 8) % routes.length];
  }

  #sendOn(route: DataRoute, frame: number): number {
    const { fitting, sealer, refusals } = this;
    const packet = this.#packet;
    const { ip, at, end, isIpv4, protocol, isFragment } = packet.header;
    if (this.#isDamaged(frame)) return refusals.drop("inner-checksum");
    const isTcp = protocol === Protocol.TCP && !isFragment;
    const size = isTcp ? fitting.segmentSize(route, frame, ip, at, end) : fitting.limit(route, end - ip);
    if (size === 0) return Needs.ASSOCIATION;
    if (!fitting.completeChecksum(frame, at, end, isTcp ? at + Tcp.CHECKSUM : -1)) {
      return refusals.drop("tun-malformed");
    }
    // What is too large still arrives, in fragments inside ESP, so a sender that never hears of the MTU loses nothing.
    if (!isTcp && end - ip > size && (!isIpv4 || this.#view.getUint16(ip + Ipv4.FRAGMENT) & Ipv4Fragment.DONT)) {
      fitting.tellMtu(frame, ip, end, size);
    }
    const { localLsi, peerLsi } = route.association;
    if (isIpv4) packet.readdress(localLsi, LSI_ON_THE_WIRE, peerLsi, LSI_ON_THE_WIRE);
    const nextHeader = isIpv4 ? Protocol.IPV4 : Protocol.IPV6;
    const trafficClass = trafficClassOf(this.#view, ip);
    if (isTcp) sealer.sendTcp(route, nextHeader, ip, at, end, size, trafficClass);
    else sealer.send(route, nextHeader, ip, end - ip, size, trafficClass);
    watchSilence(route, this.environment);
    return Needs.NOTHING;
  }

  /**
   * A kernel forwards TCP and UDP without verifying them. Cutting and joining compute their checksums anew, and would
   * hide damage that was done before the gateway.
   */
  #isDamaged(frame: number): boolean {
    const view = this.#view;
    const { header, header: { protocol, at, end } } = this.#packet;
    if (view.getUint8(frame + Vnet.FLAGS) & (VNET_NEEDS_CHECKSUM | VNET_CHECKSUM_VALID) || header.isFragment) {
      return false;
    }
    const hasChecksum = protocol === Protocol.UDP ? view.getUint16(at + Udp.CHECKSUM) !== 0 : protocol === Protocol.TCP;
    return hasChecksum && view.getUint16(frame + Vnet.GSO_SIZE) === 0 &&
      complement(header.pseudoSum() + sum(view, at, end - at)) !== 0;
  }
}
