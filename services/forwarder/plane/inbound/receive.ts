/**
 * From the network to a program:
 *
 *   ESP packet → SA → replay window → open → credit and source → the forwarder's own payloads, or `Admission`
 */
import type { Millis } from "../../../../shared/runtime/clock.ts";
import { ECHO_BYTES, ECHO_PURPOSE_AT, EchoPurpose, isOwnEcho, ownEchoReply } from "../../packet/echo.ts";
import {
  Hip,
  Icmp,
  Icmp6Type,
  IPV4_HEADER_BYTES,
  IPV6_HEADER_BYTES,
  Protocol,
  UDP_HEADER_BYTES,
} from "../../packet/headers.ts";
import type { Admission } from "./admission.ts";
import { type InboundSa, LOCAL, PEER, type PlaneAssociation } from "../tables/association.ts";
import { End, type Ends, isIpv4, pathOf, sameRemote } from "../../memory/ends.ts";
import { BAD_ICV, type Environment } from "../environment.ts";
import { followPeer } from "../tables/following.ts";
import type { HipGate } from "./hip_gate.ts";
import { hipLength } from "./hip_packets.ts";
import { needsSignOfLife, NO_PING } from "./sign_of_life.ts";
import type { Ciphers } from "../tables/sas.ts";
import type { Subnets } from "../tables/subnets.ts";
import type { Sealer } from "../outbound/sealer.ts";

/** The least time between two reports that an association's source has changed. */
const SOURCE_REPORT_INTERVAL: Millis = 10;

export class Receiver {
  constructor(
    private readonly environment: Environment,
    private readonly ciphers: Ciphers,
    private readonly admission: Admission,
    private readonly gate: HipGate,
    private readonly sealer: Sealer,
    private readonly subnets: Subnets,
  ) {}

  /** Opens an ESP packet and passes its payload on, in the steps of RFC 4303 §3.4. */
  receive(sa: InboundSa, ends: Ends, at: number, length: number, trafficClass: number): void {
    const { environment, environment: { arena: { bytes, view }, counters } } = this;
    const { association, association: { ledger }, window } = sa;
    const sequence = window.extend(view.getUint32(at + 4));
    if (!window.isFresh(sequence)) return counters.drop("esp-replayed");
    const opened = this.ciphers.of(sa).open(at, length, sequence / 2 ** 32 | 0);
    if (opened < 0) return counters.drop(opened === BAD_ICV ? "esp-bad-icv" : "esp-malformed");

    const nextHeader = opened & 0xff;
    const payload = at + sa.format.headerBytes;
    const payloadLength = opened >> 8;
    const isEcho = nextHeader === Protocol.ICMPV6 && (bytes[payload] | 1) === Icmp6Type.ECHO_REPLY &&
      isOwnEcho(bytes, payload, payloadLength);
    const isData = !isEcho && nextHeader !== Protocol.HIP;
    const outerBytes = (isIpv4(ends) ? IPV4_HEADER_BYTES : IPV6_HEADER_BYTES) + (ends[End.PORT] ? UDP_HEADER_BYTES : 0);

    ledger.lock();
    const next = window.next;
    const accepted = window.accept(sequence);
    if (accepted) ledger.earn(outerBytes + length, isData ? length : 0, environment.clock.now());
    if (accepted && !(isEcho && bytes[payload] === Icmp6Type.ECHO)) window.noteHeard();
    ledger.unlock();
    if (!accepted) return counters.drop("esp-replayed");
    if (next === 0) environment.report({ kind: "used", key: association.key, spi: sa.spi >>> 0 });

    if (nextHeader === Protocol.HIP) return this.#receiveHip(association, ends, payload, payloadLength);
    if (association.access === "nothing") return counters.drop("peer-removed");
    const leads = !isEcho ||
      (bytes[payload] === Icmp6Type.ECHO && bytes[payload + ECHO_PURPOSE_AT] === EchoPurpose.LEADING_PROBE);
    if (leads && sequence >= next && !window.isSource(ends)) this.#noteSource(sa, ends);
    if (isEcho) return this.#receiveEcho(sa, ends, payload, payloadLength);
    this.admission.admit(association, nextHeader, payload, payloadLength, trafficClass);
    const now = environment.clock.now();
    if (now >= association.signOfLifeAt && needsSignOfLife(association, now)) {
      this.#sendEchoReply(sa, ends, EchoPurpose.PING, NO_PING);
    }
  }

  #noteSource({ association, window, pair }: InboundSa, ends: Ends): void {
    const now = this.environment.clock.now();
    const expected = !window.hasSource && association.routes.some((route) => sameRemote(route.ends, ends));
    const isDue = now - association.sourceReportedAt >= SOURCE_REPORT_INTERVAL;
    followPeer(association, pair, ends, this.environment.clock, isDue);
    // A change that is not reported now is not stored either, so the next packet brings it up again.
    if (!expected && !isDue) return;
    window.setSource(ends);
    if (expected) return;
    association.sourceReportedAt = now;
    this.environment.report({ kind: "source", key: association.key, pair, path: pathOf(ends) });
  }

  /** RFC 6261 §4.1. A peer speaks only for itself, and only to the identity that it is associated with. */
  #receiveHip(association: PlaneAssociation, ends: Ends, at: number, available: number): void {
    const { arena, counters } = this.environment;
    const length = hipLength(arena, at, available);
    if (length === 0) return counters.drop("hip-malformed");
    for (let i = 0; i < 4; i++) {
      const senderMatches = arena.view.getInt32(at + Hip.SENDER + 4 * i, true) === association.hits[PEER + i];
      const receiverMatches = arena.view.getInt32(at + Hip.RECEIVER + 4 * i, true) === association.hits[LOCAL + i];
      if (!senderMatches || !receiverMatches) return counters.drop("hip-wrong-hits");
    }
    if (!this.gate.admitsInsideEsp(association.tag)) return counters.drop("hip-rate");
    this.environment.report({ kind: "hip", packet: arena.slice(at, length), path: pathOf(ends), carrier: "esp" });
  }

  #receiveEcho(sa: InboundSa, ends: Ends, at: number, length: number): void {
    const { association } = sa;
    const { arena: { bytes, view }, counters } = this.environment;
    if (!this.gate.admitsInsideEsp(~association.tag)) return counters.drop("probe-rate");
    const [purpose, id] = [bytes[at + ECHO_PURPOSE_AT], view.getUint32(at + Icmp.REST)];
    if (bytes[at] === Icmp6Type.ECHO) return this.#sendEchoReply(sa, ends, purpose, id);
    const abilities = length > ECHO_BYTES ? bytes[at + ECHO_BYTES] : 0;
    this.environment.report({ kind: "echo", key: association.key, purpose, id, path: pathOf(ends), abilities });
  }

  #sendEchoReply({ association, pair }: InboundSa, ends: Ends, purpose: number, id: number): void {
    this.sealer.inject(association, {
      nextHeader: Protocol.ICMPV6,
      payload: ownEchoReply(association.outgoing(), purpose, id, this.subnets.abilitiesFor(association)),
      pair,
      path: pathOf(ends),
      paid: !association.routes.some((route) => route.verified && sameRemote(route.ends, ends)),
    });
  }
}
