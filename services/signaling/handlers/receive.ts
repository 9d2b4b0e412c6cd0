import { type packetReceived, sendParameterProblem } from "../../../shared/bus/contract/forwarder.ts";
import type { BodyOf } from "../../../shared/bus/declare.ts";
import { hashOfHit } from "../../../shared/crypto/hashes.ts";
import { hitVersion, isHit, NULL_HIT } from "../../../shared/net/hit.ts";
import { Malformed } from "../../../shared/wire/bytes.ts";
import { unknownCriticalParameter } from "../../../shared/wire/known_parameters.ts";
import { headerOffsets, Packet, packetTypes } from "../../../shared/wire/packet.ts";
import { SOLUTION } from "../../../shared/wire/parameters/base.ts";
import { PIECE } from "../../../shared/wire/parameters/extensions.ts";
import { isPiece } from "../../../shared/wire/pieces.ts";
import type { Identity } from "../core/identities.ts";
import { type Drop, drop, isDrop, type Outcome } from "../core/outcome.ts";
import type { Replica } from "../core/replica.ts";
import type { Arrival } from "../core/way.ts";
import { checkPieceOfI2, onI1, onI2 } from "../exchange/responder.ts";
import { onUpdate } from "../session/on_update.ts";
import { arrivalOf } from "./arrival.ts";
import type { Received } from "./assembly.ts";
import type { Parts } from "./parts.ts";

/** Takes a packet from the forwarder through parsing, the checks that all types share, and its handler. */
export function receive(parts: Parts, { packet: bytes, path, carrier }: BodyOf<typeof packetReceived>): void {
  const { bus, counters } = parts.replica.context;
  const refuse = ({ reason, pointer }: Drop): void => {
    counters.drop(reason);
    const ownAddress = carrier === "clear" && !relayed;
    if (pointer !== undefined && ownAddress) bus.send(sendParameterProblem, { packet: bytes, path, offset: pointer });
  };
  let relayed = false;
  try {
    const packet = Packet.parse(bytes);
    const arrival = arrivalOf(parts, packet, path, carrier);
    if (isDrop(arrival)) return refuse(arrival);
    relayed = arrival.relayed || arrival.viaRvs !== undefined;
    const local = receiverOf(parts.replica, packet);
    if (isDrop(local)) return refuse(local);
    const ready = packet.has(PIECE) ? assemble(parts, local, { packet, arrival }) : [{ packet, arrival }];
    if (isDrop(ready)) return refuse(ready);
    for (const whole of ready) {
      const outcome = handle(parts, local, whole.packet, whole.arrival);
      if (!outcome) counters.count(`received-${whole.packet.type.toLowerCase().replace("_", "-")}`);
      else {
        refuse(whole.packet.bytes === packet.bytes ? outcome : drop(outcome.reason));
        parts.notifier.refused(local, whole.packet, whole.arrival, outcome);
      }
    }
  } catch (error) {
    if (!(error instanceof Malformed)) throw error;
    // RFC 7401 §5.1 and §6.8.1: an unknown packet type and a malformed R1 get no answer.
    const isR1 = bytes[headerOffsets.type] === packetTypes.R1;
    const silent = isR1 || error.reason === "unknown-packet-type" || error.offset === 0;
    refuse(drop(error.reason, { pointer: silent ? undefined : error.offset }));
  }
}

function receiverOf(replica: Replica, { type, version, sender, receiver }: Packet): Identity | Drop {
  const { settings } = replica.context;
  if (version === 1 && !settings.hipv1.enabled && replica.peers.byHit(sender)?.dialect !== "openhip") {
    return drop("hipv1-off", { pointer: headerOffsets.version });
  }
  if (!isHit(sender) || hitVersion(sender) !== version) return drop("bad-hit");
  if (!hashOfHit(sender)) return drop("unsupported-hit-suite");
  if (replica.identities.byHit(sender)) return drop("own-hit");
  if (receiver === NULL_HIT && type === "I1") {
    if (!settings.access.opportunistic) return drop("opportunistic-off");
    return replica.identities.forOpportunist(sender) ?? drop("unknown-receiver");
  }
  const local = replica.identities.byHit(receiver);
  return local?.version === version ? local : drop("unknown-receiver");
}

/** Keeps a packet with a PIECE if a puzzle's solution or a MAC vouches for it, and returns those that are whole now. */
function assemble(parts: Parts, local: Identity, received: Received): Received[] | Drop {
  const { packet } = received;
  const vouched = sourceOf(parts, local, received);
  if (typeof vouched === "string") return parts.assembly.add(vouched, received);
  // The handler of a packet that is not a mere piece refuses it in its own way, which may tell the sender why.
  return isPiece(packet) ? vouched : [received];
}

/** A name for the exchange or session that a packet with a PIECE belongs to. */
function sourceOf(parts: Parts, local: Identity, { packet, arrival }: Received): string | Drop {
  const solution = packet.get(SOLUTION);
  if (solution) return checkPieceOfI2(parts, local, packet, arrival) ?? solution.i.toBase64();
  const { live, initiation } = parts.associations.find({ local: local.hit, peer: packet.sender }) ?? {};
  const link = (packet.type === "UPDATE" ? live : initiation?.session)?.link;
  if (!link) return drop("unexpected-piece");
  const hasMac = packet.type === "R2" ? initiation!.hasMac(packet) : link.hasMac(packet);
  return hasMac ? link.exchange : drop("bad-mac");
}

/** RFC 7401 §4.4.3. */
function handle(parts: Parts, local: Identity, packet: Packet, arrival: Arrival): Outcome {
  const association = parts.associations.find({ local: local.hit, peer: packet.sender });
  const { session, initiation } = association ?? {};
  // I2 and UPDATE look for it themselves, once they know whom they would be telling.
  const critical = packet.type === "I2" || packet.type === "UPDATE" ? undefined : unknownCriticalParameter(packet);
  if (critical) {
    return drop("unknown-critical-parameter", { pointer: packet.type === "I1" ? critical.offset : undefined });
  }
  const noAssociation = drop("no-association", { pointer: headerOffsets.sender });
  switch (packet.type) {
    case "I1":
      return onI1(parts, local, packet, arrival);
    case "R1":
      if (parts.associations.serverChecks.takes(packet, arrival.path) && !initiation) return;
      return initiation ? initiation.onR1(packet, arrival) : parts.discoveries.onR1(local, packet, arrival);
    case "I2":
      return onI2(parts, local, packet, arrival);
    case "R2":
      return initiation ? initiation.onR2(packet) : drop("unexpected-r2");
    case "UPDATE":
      if (association?.duplicateIdentity?.takeAnswer(packet)) return;
      if (session?.isOpen) return onUpdate(session, packet, arrival);
      return initiation ? drop("unexpected-update") : noAssociation;
    case "NOTIFY":
      if (association?.live) parts.associations.sightings.heard(packet.sender);
      return parts.notifier.received(association, packet, arrival);
    case "CLOSE": {
      const closing = (session ?? initiation?.session)?.closing;
      return closing ? closing.onClose(packet, arrival) : noAssociation;
    }
    case "CLOSE_ACK":
      return session ? session.closing.onCloseAck(packet) : drop("unexpected-close-ack");
  }
}
