import { associationId, type AssociationKey } from "../../../../shared/bus/contract/association_key.ts";
import { type Hit, hitFromBytes } from "../../../../shared/net/hit.ts";
import type { Millis, Timer } from "../../../../shared/runtime/clock.ts";
import { ipPacket, splitIpPacket } from "../../packet/build.ts";
import { Ipv4, Ipv4Fragment, Ipv6, IPV6_HEADER_BYTES, Protocol, VNET_HEADER_BYTES } from "../../packet/headers.ts";
import { trafficClassOf } from "../../packet/traffic_class.ts";
import { FRAME_BYTES } from "../../memory/arena.ts";
import type { MemberEntry } from "../orders.ts";
import { LOCAL, PEER, type PlaneAssociation } from "../tables/association.ts";
import type { Environment } from "../environment.ts";
import { Held, LSI_ROOM, MEMBER_ROOM, OUTGOING_ROOM } from "../tables/held.ts";
import type { Outbox } from "./outbox.ts";
import { Reassembly } from "../tables/reassembly.ts";
import { Needs, type Refusals } from "./refusals.ts";
import type { Sender } from "./send.ts";
import { Stranded } from "./stranded.ts";
import type { Tables } from "../tables/tables.ts";
import { mix } from "../../memory/words.ts";

/** A closed signaling connection's packets are ignored this long, which is longer than the kernel retransmits them. */
const ORPHAN_LIFETIME: Millis = 180_000;

interface Frame {
  readonly bytes: Uint8Array;
}

/** Outgoing packets that cannot leave yet. */
export class Backlog {
  /** The frames that wait for an SA, a path or credit. */
  readonly #frames: Held<AssociationKey, Frame>;
  readonly #forLsis: Held<undefined, Frame>;
  readonly #forMembers: Held<undefined, Frame>;
  readonly #stranded: Stranded;
  readonly #closedStreams = new Map<string, { port: number; timer: Timer }>();
  readonly #reassembly: Reassembly;
  /** Room in the arena for a held packet while it is tried again. */
  readonly #stage: number;

  constructor(
    private readonly environment: Environment,
    private readonly tables: Tables,
    private readonly sender: Sender,
    private readonly refusals: Refusals,
    outbox: Outbox,
  ) {
    this.#stage = environment.arena.allocate(FRAME_BYTES);
    this.#reassembly = new Reassembly(environment);
    this.#frames = new Held(environment, { ...OUTGOING_ROOM, patience: 10_000, interval: 1000 }, {
      expired: (frame) => this.refusals.giveUp("unreachable", frame.bytes, "peer-unreachable"),
      remind: (key) => this.#retryOrReportMiss(key),
    });
    this.#forLsis = new Held(environment, LSI_ROOM, {
      expired: (frame) => this.refusals.giveUp("unreachable", frame.bytes, "unknown-lsi"),
    });
    this.#forMembers = new Held(environment, MEMBER_ROOM, {
      expired: (frame) => this.refusals.giveUp("unreachable", frame.bytes, "unknown-member"),
    });
    this.#stranded = new Stranded(environment, outbox);
  }

  /** Takes a frame for which `Sender.send` has just returned `needs`. */
  keep(needs: number, at: number, length: number): void {
    const { arena } = this.environment;
    if (needs === Needs.REASSEMBLY) return this.#reassemble(arena.slice(at, length));
    if (needs === Needs.LSI || needs === Needs.MEMBER) {
      const held = needs === Needs.LSI ? this.#forLsis : this.#forMembers;
      const address = arena.view.getInt32(at + VNET_HEADER_BYTES + Ipv4.TARGET);
      if (!held.admits(address, length)) return;
      if (needs === Needs.MEMBER && !held.has(address)) this.environment.report({ kind: "member-wanted", address });
      return held.add(address, undefined, { bytes: arena.slice(at, length) });
    }
    const association = this.tables.find(this.sender.hits);
    const key = association?.key ?? this.#neededKey();
    const name = associationId(key);
    if (!association?.outbound.length && this.#isOfClosedStream(name, at + VNET_HEADER_BYTES)) {
      return this.environment.counters.drop("stream-closed");
    }
    const first = !this.#frames.has(name);
    if (this.#frames.admits(name, length)) this.#frames.add(name, key, { bytes: arena.slice(at, length) });
    if (first || association?.routes.length) this.#retryOrReportMiss(key);
  }

  /** Sends what an association's SAs, paths and credit now allow. */
  release(association: PlaneAssociation): void {
    const name = associationId(association.key);
    this.#stranded.release(association);
    this.#frames.release(name, (frame) => this.#send(frame.bytes, true) !== Needs.ASSOCIATION);
    association.waiting = this.#frames.has(name);
  }

  refuse(key: AssociationKey, prohibited: boolean): void {
    this.#frames.release(associationId(key), (frame) => {
      this.refusals.giveUp(
        prohibited ? "prohibited" : "unreachable",
        frame.bytes,
        prohibited ? "peer-refused" : "peer-unreachable",
      );
      return true;
    });
  }

  ignoreStream(key: AssociationKey, port: number): void {
    const name = associationId(key);
    this.#closedStreams.get(name)?.timer.cancel();
    const timer = this.environment.clock.after(ORPHAN_LIFETIME, () => this.#closedStreams.delete(name));
    this.#closedStreams.set(name, { port, timer });
  }

  /** Tries the frames that wait for an LSI again, since the LSIs or the routes have changed. */
  releaseLsis(): void {
    for (const lsi of this.#forLsis.names()) this.#forLsis.release(lsi, (frame) => this.#retry(frame, Needs.LSI));
  }

  /** Sends or refuses the frames that have waited to hear whose these addresses are. */
  releaseMembers(entries: readonly MemberEntry[]): void {
    for (const { address } of entries) {
      this.#forMembers.release(address, (frame) => {
        if (!this.#retry(frame, Needs.MEMBER)) this.refusals.giveUp("unreachable", frame.bytes, "unknown-member");
        return true;
      });
    }
  }

  /** Moves the frames that wait for a gateway which their route no longer has. */
  reroute(): void {
    for (const name of this.#frames.names()) {
      this.#frames.sift(name, ({ bytes }) => {
        const needs = this.#send(bytes, false);
        if (needs === Needs.ASSOCIATION && associationId(this.#neededKey()) === name) return false;
        if (needs !== Needs.NOTHING) this.keep(needs, this.#stage, bytes.length);
        return true;
      });
    }
    this.releaseLsis();
  }

  /** Says whether the frame has got past what it `needed`. */
  #retry({ bytes }: Frame, needed: number): boolean {
    const needs = this.#send(bytes, false);
    if (needs !== Needs.NOTHING && needs !== needed) this.keep(needs, this.#stage, bytes.length);
    return needs !== needed;
  }

  #neededKey(): AssociationKey {
    const hit = (first: number): Hit => hitFromBytes(new Uint8Array(this.sender.hits.slice(first, first + 4).buffer));
    return { local: hit(LOCAL), peer: hit(PEER) };
  }

  #isOfClosedStream(name: string, ip: number): boolean {
    const { bytes, view } = this.environment.arena;
    const port = this.#closedStreams.get(name)?.port;
    const tcp = ip + IPV6_HEADER_BYTES;
    return bytes[ip] >> 4 === 6 && bytes[ip + Ipv6.NEXT_HEADER] === Protocol.TCP &&
      (view.getUint16(tcp) === port || view.getUint16(tcp + 2) === port);
  }

  #retryOrReportMiss(key: AssociationKey): void {
    const association = this.tables.get(key);
    if (association) this.release(association);
    if (!association?.outbound.length && this.#frames.has(associationId(key))) {
      this.environment.report({ kind: "miss", key });
    }
  }

  #send(frame: Uint8Array, wasHeld: boolean): number {
    this.environment.arena.bytes.set(frame, this.#stage);
    return this.sender.send(this.#stage, frame.length, wasHeld);
  }

  /** An IPv4 program's checksums can only be moved to the HITs on the whole datagram. */
  #reassemble(frame: Uint8Array): void {
    const packet = splitIpPacket(frame.subarray(VNET_HEADER_BYTES))!;
    const header = new DataView(frame.buffer, VNET_HEADER_BYTES);
    const place = header.getUint16(Ipv4.FRAGMENT);
    const payload = this.#reassembly.add({
      owner: mix(header.getInt32(Ipv4.SOURCE), header.getInt32(Ipv4.TARGET)),
      id: header.getUint16(Ipv4.ID),
      protocol: packet.protocol,
      offset: (place & Ipv4Fragment.OFFSET) * 8,
      more: (place & Ipv4Fragment.MORE) !== 0,
      data: packet.payload,
      trafficClass: trafficClassOf(header, 0),
    });
    if (!payload) return;
    const whole = ipPacket(packet, packet.protocol, payload);
    whole[Ipv4.CLASS] = this.#reassembly.trafficClass;
    const wholeFrame = new Uint8Array(VNET_HEADER_BYTES + whole.length);
    wholeFrame.set(whole, VNET_HEADER_BYTES);
    const needs = this.#send(wholeFrame, false);
    if (needs !== Needs.NOTHING) this.keep(needs, this.#stage, wholeFrame.length);
  }
}
