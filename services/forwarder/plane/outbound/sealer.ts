import type { Millis } from "../../../../shared/runtime/clock.ts";
import type { Injection } from "../orders.ts";
import { complement, sum } from "../../packet/checksum.ts";
import { payloadLimit, sealedLength } from "../../packet/esp_format.ts";
import {
  FRAGMENT_HEADER_BYTES,
  Ipv4,
  Ipv6,
  Ipv6Fragment,
  Protocol,
  Tcp,
  TcpFlag,
  tcpHeaderLength,
} from "../../packet/headers.ts";
import { setIpLength } from "../../packet/ip_header.ts";
import type { DataRoute, PlaneAssociation } from "../tables/association.ts";
import type { Environment } from "../environment.ts";
import type { Outbox } from "./outbox.ts";
import { Route } from "../route.ts";
import type { Ciphers } from "../tables/sas.ts";

/** Every IPv4 path carries this many bytes, so a report of a smaller MTU is not believed. */
export const MIN_PATH_MTU = 576;
/** While a path carries larger packets than this, its MTU is checked at intervals. */
const LARGE_BYTES = 1024;
const MTU_CHECK_INTERVAL: Millis = 3000;
/** The fewest data bytes in a TCP segment, however small the sender's GSO size is. */
const MIN_SEGMENT = 8;

/** Cuts payloads to fit their path, and seals the pieces straight into the outbox. */
export class Sealer {
  readonly #environment: Environment;
  readonly #outbox: Outbox;
  #fragmentId: number;

  constructor(environment: Environment, outbox: Outbox, private readonly ciphers: Ciphers) {
    this.#environment = environment;
    this.#outbox = outbox;
    this.#fragmentId = environment.options.seed;
  }

  /** The largest payload that `route` carries whole. The kernel is only asked once one of `length` bytes is large. */
  limit(route: DataRoute, length: number): number {
    const { format } = route.sa;
    const size = route.outerBytes + sealedLength(format, length);
    const now = this.#environment.clock.now();
    if (size > LARGE_BYTES && now - route.mtuCheckedAt >= MTU_CHECK_INTERVAL) {
      route.mtuCheckedAt = now;
      const ceiling = route.kernelMtu = this.#environment.wire.lookUp(route.path)?.mtu ?? 0;
      if (ceiling > 0) {
        this.#environment.report({ kind: "large", key: route.association.key, path: route.path, ceiling });
      }
    }
    const mtu = Math.min(route.kernelMtu || 1500, route.mtu);
    return payloadLimit(format, Math.max(mtu, MIN_PATH_MTU) - route.outerBytes);
  }

  /** An upper bound on the wire bytes of `length` bytes, cut into pieces of `piece` with `repeated` bytes of header each. */
  cost(route: DataRoute, length: number, piece: number, repeated: number): number {
    const { format } = route.sa;
    if (length <= piece) return route.outerBytes + sealedLength(format, repeated + length);
    return Math.ceil(length / piece) * (route.outerBytes + sealedLength(format, repeated + piece));
  }

  /** The data bytes in each segment of a TCP packet whose headers take `headerBytes`. */
  segmentSize(limit: number, headerBytes: number, gsoSize: number): number {
    return Math.max(MIN_SEGMENT, Math.min(gsoSize || limit, limit - headerBytes));
  }

  /** TCP is cut anew, at whatever size the path takes. What lies before `tcp`, options or an inner IP header, is repeated. */
  sendTcp(
    route: DataRoute,
    nextHeader: number,
    at: number,
    tcp: number,
    end: number,
    segment: number,
    trafficClass: number,
  ): void {
    const { arena, arena: { bytes, view } } = this.#environment;
    const { association, sa, sa: { format } } = route;
    const dataStart = tcp + tcpHeaderLength(bytes, tcp);
    const headerBytes = dataStart - at;
    const count = Math.max(1, Math.ceil((end - dataStart) / segment));
    const lastSize = end - dataStart - (count - 1) * segment;
    const traffic = (count - 1) * sealedLength(format, headerBytes + segment) +
      sealedLength(format, headerBytes + lastSize);
    const first = association.ledger.draw(sa.counter, count, traffic);
    const cipher = this.ciphers.of(sa);
    const tcpSequence = view.getInt32(tcp + Tcp.SEQUENCE);
    const flags = bytes[tcp + Tcp.FLAGS];
    view.setUint16(tcp + Tcp.CHECKSUM, 0);
    const isIpv4 = nextHeader === Protocol.IPV4;
    const isRouted = isIpv4 || nextHeader === Protocol.IPV6;
    const addressSum = !isRouted
      ? association.hitSum
      : isIpv4
      ? sum(view, at + Ipv4.SOURCE, 8)
      : sum(view, at + Ipv6.SOURCE, 32);

    for (let i = 0; i < count; i++) {
      const last = i === count - 1;
      const length = headerBytes + (last ? lastSize : segment);
      const packet = this.#outbox.reserve(route, sealedLength(format, length), trafficClass);
      const payload = packet + format.headerBytes;
      const header = payload + tcp - at;
      for (let word = 0; word < headerBytes; word += 4) {
        view.setInt32(payload + word, view.getInt32(at + word, true), true);
      }
      arena.copy(payload + headerBytes, dataStart + i * segment, length - headerBytes);
      view.setInt32(header + Tcp.SEQUENCE, tcpSequence + i * segment | 0);
      bytes[header + Tcp.FLAGS] = flags & ~((last ? 0 : TcpFlag.FIN | TcpFlag.PSH) | (i > 0 ? TcpFlag.CWR : 0));
      if (isIpv4) view.setUint16(payload + Ipv4.ID, view.getUint16(at + Ipv4.ID) + i);
      if (isRouted) setIpLength(view, payload, length);
      const tcpBytes = payload + length - header;
      view.setUint16(
        header + Tcp.CHECKSUM,
        complement(addressSum + Protocol.TCP + tcpBytes + sum(view, header, tcpBytes)),
      );
      cipher.seal(packet, length, nextHeader, first + i);
    }
  }

  /** Anything else that is too large becomes IPv6 fragments inside ESP, which no middlebox sees or drops. */
  send(route: DataRoute, nextHeader: number, at: number, length: number, limit: number, trafficClass: number): void {
    const { view } = this.#environment.arena;
    if (length <= limit) return this.#sendPiece(route, nextHeader, at, length, -1, 0, 0, trafficClass);
    let id = this.#fragmentId = this.#fragmentId + 1 | 0;
    let place = 0;
    if (nextHeader === Protocol.FRAGMENT) {
      nextHeader = view.getUint8(at);
      place = view.getUint16(at + 2);
      id = view.getInt32(at + 4);
      at += FRAGMENT_HEADER_BYTES;
      length -= FRAGMENT_HEADER_BYTES;
    }
    const piece = fragmentSize(limit);
    for (let done = 0; done < length; done += piece) {
      const more = done + piece < length ? Ipv6Fragment.MORE : 0;
      this.#sendPiece(
        route,
        Protocol.FRAGMENT,
        at + done,
        Math.min(piece, length - done),
        nextHeader,
        place + done | more,
        id,
        trafficClass,
      );
    }
  }

  inject(
    association: PlaneAssociation,
    { nextHeader, payload, pair, path, paid, overdraft }: Omit<Injection, "key">,
  ): void {
    const { arena, clock, counters } = this.#environment;
    const sa = association.outboundFor(pair);
    if (!sa) return counters.drop("no-sa");
    const route = new Route(path, Protocol.ESP);
    const length = sealedLength(sa.format, payload.length);
    if (paid) {
      const [{ ledger }, cost, now] = [association, route.outerBytes + length, clock.now()];
      const covered = overdraft === undefined ? ledger.pay(cost, now) : ledger.borrow(cost, overdraft, now);
      if (!covered) return counters.drop("no-credit");
    }
    const packet = this.#outbox.reserve(route, length, 0);
    arena.bytes.set(payload, packet + sa.format.headerBytes);
    this.ciphers.of(sa).seal(packet, payload.length, nextHeader, association.ledger.draw(sa.counter, 1, 0));
  }

  /** With a `fragmented` protocol other than -1, a fragment header goes first. */
  #sendPiece(
    route: DataRoute,
    nextHeader: number,
    at: number,
    length: number,
    fragmented: number,
    place: number,
    id: number,
    trafficClass: number,
  ): void {
    const { arena, arena: { view } } = this.#environment;
    const { sa, sa: { format } } = route;
    const extra = fragmented < 0 ? 0 : FRAGMENT_HEADER_BYTES;
    const size = sealedLength(format, extra + length);
    const packet = this.#outbox.reserve(route, size, trafficClass);
    const payload = packet + format.headerBytes;
    if (extra > 0) {
      view.setInt32(payload, fragmented << 24 | place & 0xffff);
      view.setInt32(payload + 4, id);
    }
    arena.copy(payload + extra, at, length);
    this.ciphers.of(sa).seal(packet, extra + length, nextHeader, route.association.ledger.draw(sa.counter, 1, size));
  }
}

export function fragmentSize(limit: number): number {
  return (limit - FRAGMENT_HEADER_BYTES) & ~7;
}
