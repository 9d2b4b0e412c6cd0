import { writeChecksum } from "../../packet/checksum.ts";
import {
  FRAGMENT_HEADER_BYTES,
  IPV6_HEADER_BYTES,
  Tcp,
  TcpFlag,
  tcpHeaderLength,
  Vnet,
  VNET_HEADER_BYTES,
  VNET_NEEDS_CHECKSUM,
} from "../../packet/headers.ts";
import type { Environment } from "../environment.ts";
import type { DataRoute } from "../tables/association.ts";
import { Dials } from "./dials.ts";
import type { Refusals } from "./refusals.ts";
import { fragmentSize, type Sealer } from "./sealer.ts";

/** Linux ignores an IPv6 MTU below this, so no sender is told of a smaller one. */
const MIN_IPV6_MTU = 1280;

/** Fits a frame to its route, and pays for it. `payload` is where the part of the frame begins that ESP carries. */
export class Fitting {
  readonly #dials: Dials;
  readonly #bytes: Uint8Array;
  readonly #view: DataView;

  constructor(
    private readonly environment: Environment,
    private readonly sealer: Sealer,
    private readonly refusals: Refusals,
  ) {
    ({ bytes: this.#bytes, view: this.#view } = environment.arena);
    this.#dials = new Dials(environment, (frame) => refusals.giveUp("unreachable", frame, "peer-unreachable"));
  }

  /** Returns the data bytes of each TCP segment, or 0 if the credit does not cover them. */
  segmentSize(route: DataRoute, frame: number, payload: number, tcp: number, end: number): number {
    if (route.stalled) this.#onStalledRoute(route, frame, tcp, end);
    const headerBytes = tcp - payload + tcpHeaderLength(this.#bytes, tcp);
    const dataBytes = end - payload - headerBytes;
    const gsoSize = this.#view.getUint16(frame + Vnet.GSO_SIZE, true);
    const wanted = headerBytes + Math.min(gsoSize || dataBytes, dataBytes);
    const limit = this.sealer.limit(route, wanted);
    const segment = this.sealer.segmentSize(limit, headerBytes, gsoSize);
    if (!route.verified && !this.#pay(route, dataBytes, segment, headerBytes)) return 0;
    // Cutting alone would do, but a sender that knows the MTU makes no small leftovers.
    if (wanted > limit) this.tellMtu(frame, payload, end, limit);
    return segment;
  }

  /** Returns the largest payload that goes whole, or 0 if the credit does not cover `length` bytes. */
  limit(route: DataRoute, length: number): number {
    const limit = this.sealer.limit(route, length);
    if (route.verified) return limit;
    const whole = length <= limit;
    return this.#pay(route, length, whole ? limit : fragmentSize(limit), whole ? 0 : FRAGMENT_HEADER_BYTES) ? limit : 0;
  }

  tellMtu(frame: number, payload: number, end: number, limit: number): void {
    const ip = frame + VNET_HEADER_BYTES;
    const least = this.#bytes[ip] >> 4 === 6 && payload === ip ? MIN_IPV6_MTU : MIN_IPV6_MTU - IPV6_HEADER_BYTES;
    if (limit >= least) this.refusals.tell("too-big", frame, end, limit + payload - ip);
  }

  /**
   * Completes the checksum that the kernel has left partial, wherever its offsets say, unless that is the field which is
   * `recomputed` anyway. Says whether the offsets lie within the payload.
   */
  completeChecksum(frame: number, payload: number, end: number, recomputed: number): boolean {
    const view = this.#view;
    if ((this.#bytes[frame + Vnet.FLAGS] & VNET_NEEDS_CHECKSUM) === 0) return true;
    const start = frame + VNET_HEADER_BYTES + view.getUint16(frame + Vnet.SUM_START, true);
    const field = start + view.getUint16(frame + Vnet.SUM_OFFSET, true);
    if (start < payload || field + 2 > end) return false;
    if (field !== recomputed) writeChecksum(view, field, view.getUint16(field), start, end - start);
    return true;
  }

  #pay(route: DataRoute, length: number, piece: number, repeated: number): boolean {
    return route.association.ledger.pay(this.sealer.cost(route, length, piece, repeated), this.environment.clock.now());
  }

  /**
   * Data is sent all the same, and answered with an error that only makes TCP undo one backoff (RFC 6069). So it resumes
   * as soon as the path is back, and not up to as long again as the outage has lasted.
   */
  #onStalledRoute(route: DataRoute, frame: number, tcp: number, end: number): void {
    if (route.dead) this.#dials.note(route, frame, end - frame, tcp);
    const isData = !(this.#bytes[tcp + Tcp.FLAGS] & TcpFlag.SYN) && tcp + tcpHeaderLength(this.#bytes, tcp) < end;
    if (isData) this.refusals.tell("no-route", frame, end);
  }
}
