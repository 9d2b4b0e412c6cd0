import { equalBytes } from "@noble/ciphers/utils.js";
import { pathId } from "../../../shared/net/path.ts";
import type { Packet } from "../../../shared/wire/packet.ts";
import { ACK, SEQ } from "../../../shared/wire/parameters/base.ts";
import { CANDIDATE_PRIORITY } from "../../../shared/wire/parameters/nat.ts";
import { profiles } from "../../../shared/wire/profile.ts";
import type { Parameters, Tlv } from "../../../shared/wire/tlv.ts";
import { drop, isDrop, type Outcome } from "../core/outcome.ts";
import type { Arrival } from "../core/way.ts";
import { acknowledgment, type KeptReply, Reply } from "./reply.ts";
import type { Session } from "./session.ts";

const MAX_KEPT_REPLIES = 4;

/** The latest replies, by the Update ID that they answer. */
const keptReplies = new WeakMap<Session, Map<number, KeptReply>>();

/** RFC 7401 §6.12. The signature is checked only on a packet that can change something. */
export function onUpdate(session: Session, packet: Packet, arrival: Arrival): Outcome {
  const { link, updates, hooks, owner } = session;
  const [id, acks] = [packet.get(SEQ), packet.get(ACK)];
  if (id === undefined && !acks) return drop("update-without-seq");
  if (!link.hasMac(packet)) return drop("bad-mac");
  const kind = id === undefined ? undefined : updates.classify(id);
  const awaited = acks?.filter((ack) => updates.awaits(ack)) ?? [];
  if (awaited.length === 0 && kind !== "new") {
    return kind === "duplicate" ? repeatReply(session, packet, arrival) : drop("replayed");
  }
  if (!link.hasSignature(packet)) return drop("bad-signature", { problem: "sent an UPDATE with a bad signature" });

  const contents = link.keys.open(packet);
  if (isDrop(contents)) return contents;
  // RFC 8046 §4.3.
  const hostId = contents.get(profiles[packet.version].hostId);
  if (hostId && !equalBytes(hostId.bytes, link.peerIdentity.bytes)) return drop("hit-mismatch");

  session.confirm();
  owner.confirmAlive();
  for (const ack of awaited) updates.acknowledge(ack, contents, arrival);
  if (!session.isOpen) return;
  if (kind === "new") {
    const refusal = answer(session, new Reply(contents, arrival), id!);
    if (refusal) return refusal;
  } else if (kind === "duplicate") repeatReply(session, contents, arrival);
  hooks.readUpdate(session, contents);
}

/** RFC 7401 §6.12.1, steps 5 and 6. ESP_INFO goes before the locators that name its SPI (RFC 8046 §5.3). */
function answer(session: Session, reply: Reply, id: number): Outcome {
  const refusal = session.hooks.checkUpdate(session, reply.update) ?? session.rekeying.onUpdate(reply);
  if (refusal) return refusal;
  session.updates.record(id);
  session.checks.onUpdate(reply);
  if (session.locators.onUpdate(reply, id)) session.checks.challengeSender(reply);
  session.transport.onUpdate(reply, id);
  session.hooks.answerUpdate(session, reply);
  if (!reply.challenge && !reply.update.has(CANDIDATE_PRIORITY)) session.checks.heardBy(reply.arrival);
  keepReply(
    session,
    id,
    reply.send(session.link, session.updates, acknowledging(session, reply.update, reply.arrival)),
  );
  session.rekeying.proceed();
}

function acknowledging(session: Session, update: Parameters, arrival: Arrival): Tlv[] {
  return [...acknowledgment(update, arrival), ...session.hooks.acknowledgeUpdate(session, update, arrival.path)];
}

function keepReply(session: Session, id: number, reply: KeptReply): void {
  const latest = [...keptReplies.get(session) ?? []].slice(1 - MAX_KEPT_REPLIES);
  keptReplies.set(session, new Map(latest).set(id, reply));
}

/** A reply with a nonce for one path is never sent along another. */
function repeatReply(session: Session, update: Parameters, arrival: Arrival): Outcome {
  const { link } = session;
  if (!link.mayRepeat()) return drop("replayed");
  const kept = keptReplies.get(session)?.get(update.require(SEQ));
  const isSameWay = kept?.path === pathId(arrival.path);
  if (isSameWay && kept.sent?.isOutstanding) kept.sent.resend();
  else if (isSameWay && kept.packet) link.routes.send(kept.packet, [arrival]);
  else {
    const parameters = [...acknowledging(session, update, arrival), ...kept?.answer ?? []];
    link.routes.send(link.seal("UPDATE", parameters), [arrival]);
  }
  return drop("duplicate-update");
}
