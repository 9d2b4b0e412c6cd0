import type { HostIdentity } from "../../../shared/crypto/identity.ts";
import { puzzleTest } from "../../../shared/crypto/puzzle.ts";
import { type Hit, hitSuiteId, isGreaterHit } from "../../../shared/net/hit.ts";
import type { IpAddress } from "../../../shared/net/ip.ts";
import { appendMac, verifyMac } from "../../../shared/wire/mac.ts";
import { appendParameters, buildPacket, type Packet } from "../../../shared/wire/packet.ts";
import {
  DH_GROUP_LIST,
  ESP_INFO,
  type EspInfo,
  HIP_MAC,
  HIP_MAC_2,
  puzzleOffsets,
  SOLUTION,
} from "../../../shared/wire/parameters/base.ts";
import { LOCATOR_SET } from "../../../shared/wire/parameters/locator_set.ts";
import { VIA_RVS } from "../../../shared/wire/parameters/rendezvous.ts";
import { profiles } from "../../../shared/wire/profile.ts";
import { appendSignature, verifySignature } from "../../../shared/wire/signature.ts";
import { type Parameters, TLV_HEADER_BYTES } from "../../../shared/wire/tlv.ts";
import type { Arrival } from "../arrival.ts";
import type { Host } from "../host.ts";
import type { Identity } from "../identities.ts";
import { type Drop, drop, dropIfMalformed, isDrop, type Outcome } from "../outcome.ts";
import { keep, recall } from "../session/kept.ts";
import { Session } from "../session/session.ts";
import { SessionKeys } from "../session/session_keys.ts";
import { checkTerms } from "./check_terms.ts";
import type { Terms } from "./choose_terms.ts";
import type { Offer } from "./offer.ts";
import { senderIdentity } from "./sender_identity.ts";

const addressOf = ({ path }: Arrival): IpAddress => (path.relayTo ?? path.remote).address;

/** A host that this one dialled may renew the association while it lasts. */
function isWelcome(host: Host, local: Identity, peer: Hit): boolean {
  const association = host.find({ local: local.hit, peer });
  return host.peers.admits(peer) || (!!association?.dialled && !!association.live);
}

/** RFC 7401 §6.7. An unlisted host gets its R1 too, so that it can earn the reason for its refusal. */
export function onI1(host: Host, local: Identity, i1: Packet, arrival: Arrival): Outcome {
  const { offers, peers, context } = host;
  const now = context.clock.now();
  // The smaller HIT stays the initiator, but not for long: its own I1 may be going nowhere.
  const own = host.find({ local: local.hit, peer: i1.sender })?.initiation;
  if (own?.state === "I1-SENT" && own.isFresh && isGreaterHit(i1.sender, local.hit)) return drop("crossed-i1");

  offers.load.count(now);
  const caller = peers.names(i1.sender) ? "named" : isWelcome(host, local, i1.sender) ? "admitted" : "stranger";
  if (!offers.load.allowsR1(caller, addressOf(arrival), now)) return drop("r1-rate");
  const offer = offers.offerFor(local, i1.sender, i1.get(DH_GROUP_LIST) ?? [], arrival.relayed);
  const r1 = offer.r1For(i1.sender, addressOf(arrival), now);
  host.send(arrival.viaRvs ? appendParameters(r1, [VIA_RVS.of([arrival.viaRvs])]) : r1, arrival);
}

/** RFC 7401 §6.9. Cheap checks come first, so a forged I2 costs one MAC, and nothing is kept before the last. */
export function onI2(host: Host, local: Identity, i2: Packet, arrival: Arrival): Outcome {
  const now = host.context.clock.now();
  const peer = i2.sender;
  const existing = host.find({ local: local.hit, peer });
  const solution = i2.require(SOLUTION);

  const answered = existing?.live;
  if (answered?.r2 && answered.keys.cameFrom(solution.i, solution.j)) {
    if (!verifyMac(i2, HIP_MAC, answered.keys.exchangeMacKey("inbound"))) return drop("bad-mac");
    return answered.mayRepeat() ? host.send(recall(answered.r2), arrival) : drop("replayed");
  }

  host.offers.load.count(now);
  const solved = checkPuzzle(host, local, i2, arrival);
  if (isDrop(solved)) return solved;
  const { offer, age } = solved;
  const spent = offer.spent.check(solution, i2.bytes);
  if (spent) return spent;
  // An I2 that was delayed past the exchange that made the present session belongs to one that its sender gave up.
  if (answered && now - age + 1 < answered.startedAt) return drop("replayed");
  if (existing?.initiation?.state === "I2-SENT" && isGreaterHit(peer, local.hit)) return drop("crossed-i2");

  if (!isWelcome(host, local, peer)) {
    const problem = `at ${addressOf(arrival)} is not listed. To let it in, run: hipnet add NAME ${peer}`;
    return drop("unlisted-peer", { notify: "BLOCKED_BY_POLICY", problem });
  }
  const { policy } = offer.terms;
  if (i2.version === 2 && !policy.hitSuites.includes(hitSuiteId(peer))) return drop("unsupported-hit-suite");
  const terms = checkTerms(offer.terms, i2, arrival);
  if (isDrop(terms)) return terms;

  const authentic = dropIfMalformed(() => authenticate(host, offer, i2, terms));
  if (isDrop(authentic)) {
    offer.spent.refuse(solution, i2.bytes, authentic);
    host.offers.load.countBadI2(now);
    return authentic;
  }
  offer.spent.accept(solution);
  const { keys, contents, peerIdentity, info } = authentic;

  const association = host.open(local, peer);
  if (!association) return drop("too-many-associations", { notify: "RESPONDER_BUSY_PLEASE_RETRY" });
  const session = new Session(association, { keys, terms, peerIdentity, path: arrival.path, relayed: arrival.relayed });
  session.pairs.proposeFirst(info.keymatIndex);
  session.pairs.acceptFirst(info);
  keys.log();
  association.establish(session);
  const r2 = buildR2(session, offer, contents);
  host.send(r2, arrival);
  session.r2 = keep(r2);
  session.start({ roundTrip: age, locators: contents.get(LOCATOR_SET) });
  host.registrations.established(session);
  host.offers.used(offer);
}

interface Authenticated {
  readonly keys: SessionKeys;
  /** The parameters of I2, with those inside its ENCRYPTED. */
  readonly contents: Parameters;
  readonly peerIdentity: HostIdentity;
  readonly info: EspInfo;
}

/** The costly steps of RFC 7401 §6.9: the shared secret, and with it the MAC, the identity and the signature. */
function authenticate(host: Host, offer: Offer, i2: Packet, terms: Terms): Authenticated | Drop {
  const [{ local }, peer] = [offer, i2.sender];
  const { i, j } = i2.require(SOLUTION);
  const dh = offer.keys.find(({ group }) => group === terms.dh.group)!;
  const kij = dh.agree(terms.dh.value);
  if (!kij) return drop("bad-dh-value");
  const keys = new SessionKeys({ host, local, peer }, { initiator: false, hash: local.hash, i, j, dh, kij, terms });
  if (!verifyMac(i2, HIP_MAC, keys.exchangeMacKey("inbound"))) return drop("bad-mac", { notify: "HIP_MAC_FAILED" });
  const contents = keys.open(i2);
  if (isDrop(contents)) return contents;
  if (!contents.has(profiles[i2.version].hostId)) return drop("bad-encrypted", { notify: "ENCRYPTION_FAILED" });
  const peerIdentity = senderIdentity(host, i2, contents);
  if (isDrop(peerIdentity)) return peerIdentity;
  if (!verifySignature(i2, peerIdentity)) return drop("bad-signature", { notify: "AUTHENTICATION_FAILED" });
  const info = contents.require(ESP_INFO);
  if (!keys.allowsFirst(info)) return drop("bad-esp-info", { notify: "INVALID_SYNTAX" });
  return { keys, contents, peerIdentity, info };
}

/** RFC 7401 §6.9, steps 1, 7 and 8. `age` is the time since its R1 left. */
function checkPuzzle(host: Host, local: Identity, i2: Packet, arrival: Arrival): { offer: Offer; age: number } | Drop {
  const { opaque, i, j } = i2.require(SOLUTION);
  const offer = host.offers.byId(opaque);
  const generation = i2.get(profiles[i2.version].r1Counter);
  if (offer?.local.hit !== local.hit || (generation ?? offer.generation) !== offer.generation) {
    return drop("stale-puzzle");
  }
  const now = host.context.clock.now();
  const { difficulty, policy } = offer.terms;
  if (difficulty < host.offers.load.leastDifficulty(now)) return drop("stale-puzzle");
  const age = offer.ageOf(i, i2.sender, addressOf(arrival), now);
  const challenge = { hash: local.hash, difficulty, i, initiator: i2.sender, responder: local.hit };
  if (age !== undefined && j.length === i.length && puzzleTest(challenge, policy.dialect)(j)) return { offer, age };
  return drop("bad-puzzle", { pointer: i2.find(SOLUTION)!.offset + TLV_HEADER_BYTES + puzzleOffsets.i + i.length });
}

/** RFC 7401 §5.3.4 and RFC 7402 §5.2.1.3. */
function buildR2(session: Session, offer: Offer, i2: Parameters): Uint8Array {
  const { association: { host, local, peer }, keys } = session;
  const locators = session.locators.forExchange();
  const packet = buildPacket({ type: "R2", version: local.version, sender: local.hit, receiver: peer }, [
    session.pairs.firstInfo(),
    locators && (session.hidesLocators ? keys.encrypt([locators]) : locators),
    ...host.registrar.answer(session, i2, session.controlPath),
    ...host.registrar.reflexive(session, i2, session.controlPath),
  ]);
  const withMac = appendMac(packet, HIP_MAC_2, keys.exchangeMacKey("outbound"), offer.hostId);
  return appendSignature(withMac, local, session.dialect);
}
