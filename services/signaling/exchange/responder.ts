import type { AssociationKey } from "../../../shared/bus/contract/association_key.ts";
import { puzzleTest } from "../../../shared/crypto/puzzle.ts";
import { type Hit, hitSuiteId, isGreaterHit } from "../../../shared/net/hit.ts";
import type { IpAddress } from "../../../shared/net/ip.ts";
import { verifyMac } from "../../../shared/wire/mac.ts";
import { appendParameters, type Packet } from "../../../shared/wire/packet.ts";
import { DH_GROUP_LIST, HIP_MAC, puzzleOffsets, SOLUTION } from "../../../shared/wire/parameters/base.ts";
import { OLD_SAS_KEPT } from "../../../shared/wire/parameters/extensions.ts";
import { LOCATOR_SET } from "../../../shared/wire/parameters/locator_set.ts";
import { VIA_RVS } from "../../../shared/wire/parameters/rendezvous.ts";
import { profiles } from "../../../shared/wire/profile.ts";
import { TLV_HEADER_BYTES } from "../../../shared/wire/tlv.ts";
import type { Identity } from "../core/identities.ts";
import { type Drop, drop, dropIfMalformed, isDrop, type Outcome } from "../core/outcome.ts";
import { policyFor } from "../core/policy.ts";
import type { Replica } from "../core/replica.ts";
import { notPostQuantum } from "../core/terms.ts";
import type { Arrival } from "../core/way.ts";
import { keep, recall } from "../session/kept.ts";
import { Session } from "../session/session.ts";
import { authenticateI2 } from "./authenticate_i2.ts";
import { buildR2 } from "./build_r2.ts";
import { checkTerms } from "./check_terms.ts";
import type { ExchangeHooks } from "./hooks.ts";
import type { Initiation } from "./initiation.ts";
import type { Offer } from "./offer.ts";
import type { Offers } from "./offers.ts";
import type { ExchangeOwner } from "./owner.ts";

/** What the responder looks at of an association that already exists with the initiator. */
interface Existing {
  readonly live?: Session;
  readonly initiation?: Pick<Initiation, "state" | "isFresh" | "isCrossedBy">;
  /** This host called the peer without listing it. */
  readonly dialled: boolean;
}

/** All that answering I1 and I2 takes. */
export interface Responder {
  readonly replica: Replica;
  readonly offers: Offers;
  readonly hooks: ExchangeHooks;
  readonly associations: {
    find(key: AssociationKey): Existing | undefined;
    open(local: Identity, peer: Hit): ExchangeOwner | undefined;
  };
}

const addressOf = ({ path }: Pick<Arrival, "path">): IpAddress => (path.relayTo ?? path.remote).address;

/** Who may connect without credentials. A host that this one dialled may renew the association while it lasts. */
function isWelcome({ replica, associations }: Responder, local: Identity, peer: Hit): boolean {
  const association = associations.find({ local: local.hit, peer });
  return replica.peers.admits(peer) || (!!association?.dialled && !!association.live);
}

/** RFC 7401 §6.7. An unlisted host gets its R1 too, so that it can earn the reason for its refusal. */
export function onI1(responder: Responder, local: Identity, i1: Packet, arrival: Arrival): Outcome {
  const { replica, offers, associations } = responder;
  const { peers, context } = replica;
  const now = context.clock.now();
  // The smaller HIT stays the initiator, but not for long: its own I1 may be going nowhere.
  const own = associations.find({ local: local.hit, peer: i1.sender })?.initiation;
  if (own?.state === "I1-SENT" && own.isFresh && isGreaterHit(i1.sender, local.hit)) return drop("crossed-i1");

  offers.load.count(now);
  const isExpected = isWelcome(responder, local, i1.sender) || responder.hooks.credentials.mayBeMember(i1.sender);
  const caller = peers.names(i1.sender) ? "named" : isExpected ? "admitted" : "stranger";
  if (!offers.load.allowsR1(caller, addressOf(arrival), now)) return drop("r1-rate");
  const offer = offers.offerFor(local, i1.sender, i1.get(DH_GROUP_LIST) ?? [], arrival.relayed);
  const r1 = offer.r1For(i1.sender, addressOf(arrival), now);
  replica.send(arrival.viaRvs ? appendParameters(r1, [VIA_RVS.of([arrival.viaRvs])]) : r1, arrival);
}

/** RFC 7401 §6.9. Cheap checks come first, so a forged I2 costs one MAC, and nothing is kept before the last. */
export function onI2(responder: Responder, local: Identity, i2: Packet, arrival: Arrival): Outcome {
  const { replica, offers, hooks, associations } = responder;
  const now = replica.context.clock.now();
  const peer = i2.sender;
  const existing = associations.find({ local: local.hit, peer });
  const solution = i2.require(SOLUTION);

  const answered = existing?.live;
  if (answered?.r2 && answered.link.keys.cameFrom(solution.i, solution.j)) {
    if (!verifyMac(i2, HIP_MAC, answered.link.keys.exchangeMacKey("inbound"))) return drop("bad-mac");
    // With its pieces an R2 is larger than the I2 alone, so a replay must not be able to aim it.
    const isAimed = answered.r2.length > 1 &&
      addressOf(arrival) !== addressOf({ path: answered.link.routes.controlPath });
    if (isAimed || !answered.link.mayRepeat()) return drop("replayed");
    return answered.r2.forEach((packet) => replica.send(recall(packet), arrival));
  }

  offers.load.count(now);
  const solved = checkPuzzle(responder, local, i2, arrival);
  if (isDrop(solved)) return solved;
  const { offer, age } = solved;
  const spent = offer.spent.check(solution, i2.bytes);
  if (spent) return spent;
  // An I2 that was delayed past the exchange that made the present session belongs to one that its sender gave up.
  if (answered && now - age + 1 < answered.startedAt) return drop("replayed");
  if (existing?.initiation?.isCrossedBy(now - age) && isGreaterHit(peer, local.hit)) return drop("crossed-i2");

  const needsCredentials = !isWelcome(responder, local, peer);
  const hasCredentials = hooks.credentials.announcedIn(i2, local.hit);
  if (needsCredentials && !hasCredentials) {
    const problem = `at ${addressOf(arrival)} is not listed. To let it in, run: hipnet add NAME ${peer}`;
    return drop("unlisted-peer", { notify: "BLOCKED_BY_POLICY", problem });
  }
  const { policy } = offer.terms;
  if (i2.version === 2 && !policy.hitSuites.includes(hitSuiteId(peer))) return drop("unsupported-hit-suite");
  const terms = checkTerms(offer.terms, i2, arrival);
  if (isDrop(terms)) return terms;
  // The settings may have changed since the R1 was made.
  const { postQuantum, kems } = policyFor(replica.context.settings, local.version, peer);
  if (kems.length > 0 && policy.kems.length === 0) return drop("stale-puzzle");
  if (postQuantum === "require" && terms.kem === undefined) return notPostQuantum();

  const authentic = dropIfMalformed(() => authenticateI2(replica, offer, i2, terms));
  const refuse = (refusal: Drop): Drop => {
    offer.spent.refuse(solution, i2.bytes, refusal);
    offers.load.countBadI2(now);
    return refusal;
  };
  if (isDrop(authentic)) return refuse(authentic);
  const { keys, contents, peerIdentity, info, kem } = authentic;
  const judged = hasCredentials ? hooks.credentials.judgeI2(local.hit, peer, contents, addressOf(arrival)) : undefined;
  if (judged && isDrop(judged) && needsCredentials) return refuse(judged);
  const rights = judged && !isDrop(judged) ? judged : undefined;
  offer.spent.accept(solution);

  const association = associations.open(local, peer);
  if (!association) return drop("too-many-associations", { notify: "RESPONDER_BUSY_PLEASE_RETRY" });
  const { path, relayed } = arrival;
  const session = new Session(replica, hooks, association, { keys, terms, peerIdentity, path, relayed });
  keys.log();
  if (kem) keys.addKemSecret(kem);
  session.pairs.proposeFirst(info.keymatIndex);
  session.pairs.acceptFirst(info);
  // The initiator cannot open hybrid SAs before it has read R2, so what is about to be sent has to keep off them.
  const speaksAtOnce = !!existing?.initiation || terms.signalingMode === "esp-tcp";
  session.withholdsSas = keys.isHybrid && (association.hasSas ? contents.has(OLD_SAS_KEPT) : speaksAtOnce);
  association.establish(session, rights);
  const [extensions, shown] = [hooks.inR2(session, contents), hooks.credentials.inR2(session, rights)];
  const r2 = buildR2(session, offer.hostId, { extensions, shown, ciphertext: kem?.ciphertext });
  for (const packet of r2) replica.send(packet, arrival);
  session.r2 = r2.map(keep);
  session.start({ roundTrip: age, locators: contents.get(LOCATOR_SET) });
  hooks.established(session);
  offers.used(offer);
}

/** Why an I2 with pieces, or one of those, is not worth keeping until the rest has come. It costs one MAC. */
export function checkPieceOfI2(responder: Responder, local: Identity, packet: Packet, arrival: Arrival): Outcome {
  const solved = checkPuzzle(responder, local, packet, arrival);
  if (isDrop(solved)) return drop(solved.reason);
  const mayGetIn = isWelcome(responder, local, packet.sender) || responder.hooks.credentials.areRead(local.hit);
  if (!mayGetIn) return drop("unlisted-peer");
}

/** RFC 7401 §6.9, steps 1, 7 and 8. `age` is the time since its R1 left. */
function checkPuzzle(
  { replica, offers }: Responder,
  local: Identity,
  i2: Packet,
  arrival: Arrival,
): { offer: Offer; age: number } | Drop {
  const { opaque, i, j } = i2.require(SOLUTION);
  const offer = offers.byId(opaque);
  const generation = i2.get(profiles[i2.version].r1Counter);
  if (offer?.local.hit !== local.hit || (generation ?? offer.generation) !== offer.generation) {
    return drop("stale-puzzle");
  }
  const now = replica.context.clock.now();
  const { difficulty, policy } = offer.terms;
  if (difficulty < offers.load.leastDifficulty(now)) return drop("stale-puzzle");
  const age = offer.ageOf(i, i2.sender, addressOf(arrival), now);
  const challenge = { hash: local.hash, difficulty, i, initiator: i2.sender, responder: local.hit };
  if (age !== undefined && j.length === i.length && puzzleTest(challenge, policy.dialect)(j)) return { offer, age };
  return drop("bad-puzzle", { pointer: i2.find(SOLUTION)!.offset + TLV_HEADER_BYTES + puzzleOffsets.i + i.length });
}
