import { equalBytes } from "@noble/ciphers/utils.js";
import type { Sa } from "../../../shared/bus/contract/forwarder.ts";
import { hashes } from "../../../shared/crypto/hashes.ts";
import type { KemKey } from "../../../shared/crypto/hybrid.ts";
import { puzzleTest } from "../../../shared/crypto/puzzle.ts";
import type { IpAddress } from "../../../shared/net/ip.ts";
import { formatEndpoint, type Path } from "../../../shared/net/path.ts";
import type { NotifyName } from "../../../shared/registry/notifications.ts";
import { type Millis, seconds, type Timer, Timers } from "../../../shared/runtime/clock.ts";
import { Malformed } from "../../../shared/wire/bytes.ts";
import { verifyMac } from "../../../shared/wire/mac.ts";
import type { Packet } from "../../../shared/wire/packet.ts";
import { DIFFIE_HELLMAN, ESP_INFO, HIP_MAC_2, PUZZLE } from "../../../shared/wire/parameters/base.ts";
import { KEM_CIPHERTEXT, OLD_SAS_KEPT, SA_WITHHELD } from "../../../shared/wire/parameters/extensions.ts";
import { LOCATOR_SET } from "../../../shared/wire/parameters/locator_set.ts";
import { SMALL_PACKET_BYTES } from "../../../shared/wire/pieces.ts";
import { profiles } from "../../../shared/wire/profile.ts";
import { verifySignature } from "../../../shared/wire/signature.ts";
import { type Drop, drop, dropIfMalformed, isDrop, type Outcome } from "../core/outcome.ts";
import { distinct, inOrderOfTrial } from "../core/paths.ts";
import type { Policy } from "../core/policy.ts";
import type { Replica } from "../core/replica.ts";
import { notPostQuantum } from "../core/terms.ts";
import type { Arrival } from "../core/way.ts";
import { NO_BYTES } from "../session/kept.ts";
import type { Routes } from "../session/routes.ts";
import { Session } from "../session/session.ts";
import { SessionKeys } from "../session/session_keys.ts";
import { buildI2, preferredPath } from "./build_i2.ts";
import { chooseTerms } from "./choose_terms.ts";
import type { ExchangeHooks } from "./hooks.ts";
import { I1Sender } from "./i1_sender.ts";
import type { I2Credit } from "./i2_credit.ts";
import type { ExchangeOwner } from "./owner.ts";
import { MAX_DIFFICULTY, solvePuzzle } from "./puzzle_solver.ts";
import { senderIdentity } from "./sender_identity.ts";

/** How long a program's first packet waits for a peer that does not answer. */
const GIVE_UP = seconds(5);
const CHECK_SERVERS_AFTER = seconds(2);
/** No packet waits for an exchange that replaces a session, and to forget an I2 that was accepted breaks the session. */
const REPLACEMENT_PATIENCE = seconds(20);
/** After a refusal that could be a replay, the time that a true answer still has. */
const GRACE: Millis = 300;
/** How long after the first I1, or an I2, its answer is taken to be on the way. */
const FRESH: Millis = 200;
const MAX_SOLVING_TIME = seconds(30);
/** The waits for R2. After the last the exchange starts over, since the puzzle may have gone stale. */
const I2_WAITS: readonly Millis[] = [200, 300, 450, 700];
/** So many R1s of a slow responder may each put off giving up. */
const MAX_EXTENSIONS = 3;
const MAX_SLOWNESS = 15;
/** What a responder says of a damaged copy of an I2, which spends the puzzle's solution (RFC 7401 §8). */
const ERRORS_THAT_SPEND: readonly NotifyName[] = ["HIP_MAC_FAILED", "AUTHENTICATION_FAILED"];

type ArrivedR1 = [r1: Packet, arrival: Arrival];

export interface InitiationOwner extends ExchangeOwner {
  readonly policy: Policy;
  readonly live?: Session;
  readonly i2Credit: I2Credit;
  /** Neither the settings nor DNS led to the peer, so it has to show that it is a member. */
  readonly needsCredentials: boolean;
  /** The paths that are worth an I1 without asking the resolver. */
  knownPaths(): Path[];
  /** Asks the resolver, whose answers come through `located`. */
  locate(): void;
  /** Asks the peer's servers whether they run and what they offer, for `explainSilence`. */
  checkServers(): void;
  explainSilence(tried: readonly Path[]): string;
  publishSoon(): void;
  /** `refused` says that the peer, or a replay of it, gave the cause. */
  fail(cause: string, refused?: boolean): void;
}

/** The initiator's side of one base exchange: states I1-SENT and I2-SENT (RFC 7401 §6.6, §6.8, §6.10). */
export class Initiation {
  /** What the I2 proposed. It becomes the association's when R2 confirms it. */
  session?: Session;
  readonly #replica: Replica;
  readonly #hooks: ExchangeHooks;
  readonly #owner: InitiationOwner;
  readonly #i1: I1Sender;
  readonly #timers: Timers<"give-up" | "i2" | "locate" | "servers" | "retry">;
  readonly #startedAt: Millis;
  /** The routes of the session that this exchange is to replace. */
  readonly #formerRoutes?: Routes;
  /** Where the settings or the resolver say that the peer and its servers are. */
  #located: readonly Path[] = [];
  #solver?: Timer;
  /** The R1 that is being answered, and the one that `session` answered. */
  #r1?: ArrivedR1;
  #proposedOn?: Packet;
  /** The ML-KEM key of `session`. It opens one ciphertext, and goes with this exchange. */
  #kemKey?: KemKey;
  /** An R1 that came after the one that was answered. It is next if that answer leads nowhere (§6.8, step 8). */
  #later?: ArrivedR1;
  /** How many times slower than `I2_WAITS` assume the peer has been. */
  #slowness = 1;
  /** When the I2 first left, and when it was last repeated. */
  #i2SentAt: Millis = 0;
  #latestI2At: Millis = 0;
  #extensions = MAX_EXTENSIONS;
  #cause?: string;
  #wasRefused = false;
  #hasRetried = false;
  /** When `session` was proposed, the peer could be let in without what its R2 shows. */
  #isTrusted = false;

  constructor(replica: Replica, hooks: ExchangeHooks, owner: InitiationOwner) {
    const { local, peer, policy } = owner;
    this.#replica = replica;
    this.#hooks = hooks;
    this.#owner = owner;
    this.#timers = new Timers(replica.lateness);
    this.#startedAt = replica.context.clock.now();
    this.#formerRoutes = owner.live?.link.routes;
    this.#i1 = new I1Sender(replica, local, peer, policy.dhGroups, (path) => this.#overdraftFor(path));
    this.#giveUpAfter(GIVE_UP);
    this.#locateAgain();
    this.#timers.set("servers", CHECK_SERVERS_AFTER, () => this.#r1 || owner.checkServers());
    this.#i1.sendTo(this.#owner.knownPaths());
  }

  get state(): "I1-SENT" | "I2-SENT" {
    return this.session && this.#r1 ? "I2-SENT" : "I1-SENT";
  }

  /** The inbound SA that I2 proposed, once the peer may use it. One that has yet to show a certificate may not. */
  get inboundSas(): Sa[] {
    return this.#isTrusted ? this.session?.pairs.inbound ?? [] : [];
  }

  /** The first I1 went out so recently that its R1 may be on the way. */
  get isFresh(): boolean {
    return this.#replica.context.clock.now() - this.#startedAt < FRESH;
  }

  located(addresses: readonly Path[], servers: readonly Path[], complete: boolean): void {
    if (this.#r1) return;
    this.#located = [...addresses, ...servers];
    const paths = inOrderOfTrial(distinct([...this.#owner.knownPaths(), ...addresses]), servers);
    this.#i1.sendTo(paths);
    if (paths.length > 0) return this.#replica.spareKeys.prepare(this.#owner.policy);
    if (!complete) return;
    const { peer } = this.#owner;
    const fix = this.#replica.peers.byHit(peer) ? "give it addresses or via" : `run: hipnet add NAME ${peer} ADDRESS`;
    this.#owner.fail(`has no known address; ${fix}`);
  }

  /** This host's addresses have changed. A puzzle is good only from the address that it was set for. */
  networkChanged(gone?: ReadonlySet<IpAddress>): void {
    if (!this.#r1) return this.#i1.restart();
    const { local } = this.#r1[1].path;
    if (!local || !gone?.has(local)) return;
    this.#later = undefined;
    this.#startOver();
  }

  /**
   * Whether the peer's I2, which answers an R1 that left at `r1At`, has crossed this host's (§6.9, step 5). A peer that
   * answers a much later R1 has not had that I2, and may no longer be where it goes.
   */
  isCrossedBy(r1At: Millis): boolean {
    return this.state === "I2-SENT" && r1At < this.#latestI2At + FRESH;
  }

  /** RFC 7401 §6.8. */
  onR1(r1: Packet, arrival: Arrival): Outcome {
    this.#owner.i2Credit.earn(r1.bytes);
    if (this.#r1) return this.#keepLater(this.#r1[0], r1, arrival);
    const [replica, hooks, owner] = [this.#replica, this.#hooks, this.#owner];
    const { local, peer, policy } = owner;
    const profile = profiles[r1.version];

    const responder = senderIdentity(replica, r1, r1);
    if (isDrop(responder)) return this.#note(responder);
    if (!verifySignature(r1, responder)) {
      return this.#note(drop("bad-signature", { problem: "sent an R1 whose signature is not valid" }));
    }
    const terms = chooseTerms(
      {
        local,
        policy,
        chachaSpeed: replica.chachaSpeed,
        pacing: replica.context.settings.exchange.check_pacing_ms,
        hasRelay: hooks.relays.length > 0,
        oneIsServer: hooks.registersWith(peer) || replica.context.settings.rendezvous.relay,
      },
      r1,
      arrival,
    );
    if (isDrop(terms)) {
      this.#refused(terms.problem!);
      return drop(terms.reason, { notify: terms.notify });
    }

    const { hash } = responder;
    const { difficulty, lifetime, i } = r1.require(PUZZLE);
    if (i.length !== (profile.puzzleBytes ?? hashes[hash].outputLen)) return drop("bad-puzzle");
    if (difficulty > MAX_DIFFICULTY) {
      this.#refused(`set a puzzle of ${difficulty} bits; this host solves up to ${MAX_DIFFICULTY}`);
      return drop("puzzle-too-hard");
    }
    const dh = { group: terms.dh.group, key: replica.spareKeys.takeDh(terms.dh.group) };
    const kij = dh.key.agree(terms.dh.value);
    if (!kij) return this.#note(drop("bad-dh-value", { problem: "sent a Diffie-Hellman value that is not valid" }));
    const path = preferredPath(r1, arrival, replica.hearsay);

    this.#r1 = [r1, arrival];
    // The time that an R1 has been kept for says nothing of the responder.
    if (r1 !== this.#later?.[0]) {
      this.#slowness = Math.min(Math.max(1, 2 * this.#i1.elapsed(arrival.path) / I2_WAITS[0]), MAX_SLOWNESS);
    }
    this.#i1.stop();
    this.#timers.cancel("locate");
    this.#cause = "set a puzzle that was not solved within its lifetime";
    this.#wasRefused = false;
    if (this.#extensions > 0) this.#giveUpAfter(Math.min(seconds(2 ** (lifetime - 32)), MAX_SOLVING_TIME));
    const test = puzzleTest({ hash, difficulty, i, initiator: local.hit, responder: peer }, policy.dialect);
    this.#solver = solvePuzzle(replica.context.clock, test, replica.random(i.length), (j) => {
      const keys = new SessionKeys({ replica, local, peer }, { initiator: true, hash, i, j, dh, kij, terms });
      const exchanged = { keys, terms, peerIdentity: responder, path, relayed: arrival.relayed };
      this.#propose(new Session(replica, hooks, owner, exchanged));
    });
  }

  /** Whether an R2 has the HIP_MAC_2 that answers the latest I2. */
  hasMac(r2: Packet): boolean {
    const hostId = this.#proposedOn?.find(profiles[r2.version].hostId)?.whole;
    return !!this.session && verifyMac(r2, HIP_MAC_2, this.session.link.keys.exchangeMacKey("inbound"), hostId);
  }

  /** RFC 7401 §6.10. */
  onR2(r2: Packet): Outcome {
    const { session } = this;
    const r1 = this.#proposedOn;
    if (!session || !r1) return drop("unexpected-r2");
    const { keys, peerIdentity, dialect, context } = session.link;
    if (!this.hasMac(r2)) return drop("bad-mac");
    if (!verifySignature(r2, peerIdentity, dialect)) return drop("bad-signature");
    const contents = keys.open(r2);
    if (isDrop(contents)) return contents;
    const judged = this.#hooks.credentials.judgeR2(r2.receiver, r2.sender, contents);
    if (judged && isDrop(judged) && this.#owner.needsCredentials) {
      this.#owner.fail(judged.problem!, true);
      return drop(judged.reason);
    }
    if (this.#kemKey) {
      const kem = this.#kemKey.decapsulate(contents.get(KEM_CIPHERTEXT) ?? NO_BYTES);
      if (!kem) return this.#note(drop("bad-kem-value", { problem: "sent an ML-KEM ciphertext that is not valid" }));
      this.#kemKey = undefined;
      keys.addKemSecret(kem);
    }
    if (!session.pairs.acceptFirst(contents.require(ESP_INFO))) return drop("bad-esp-info");

    const locators = contents.get(LOCATOR_SET) ?? r1.get(LOCATOR_SET);
    this.#owner.establish(session, judged && !isDrop(judged) ? judged : undefined);
    session.start({ roundTrip: context.clock.now() - this.#i2SentAt, locators });
    if (contents.has(SA_WITHHELD)) session.acknowledgeR2();
    this.#hooks.established(session, r1, contents);
  }

  /** The responder has answered an I2 with an error. Where a forger's I2 may have spent the solution, another is tried. */
  onError(name: NotifyName, cause: string): void {
    const mayRetry = ERRORS_THAT_SPEND.includes(name) && !this.#hasRetried;
    if (!mayRetry) return this.#refused(cause);
    this.#cause = cause;
    if (this.#timers.has("retry")) return;
    this.#timers.set("retry", GRACE, () => {
      this.#hasRetried = true;
      this.#startOver();
    });
  }

  dispose(): void {
    this.#i1.stop();
    this.#solver?.cancel();
    this.#timers.cancelAll();
  }

  /** The responder, or someone replaying it, has said no. */
  #refused(cause: string): void {
    this.#cause = cause;
    const owner = this.#owner;
    // The peer may have accepted the I2 and be using its SA, which to give up now would take away from live traffic.
    if (this.session && owner.hasSas) {
      owner.report(cause);
      owner.publish();
    } else if (!this.#wasRefused) this.#giveUpAfter(GRACE);
    this.#wasRefused = true;
  }

  #propose(session: Session): void {
    const owner = this.#owner;
    const kemKey = session.link.keys.isHybrid ? this.#replica.spareKeys.takeKem() : undefined;
    // The settings may have changed while the puzzle was being solved.
    if (!kemKey && owner.policy.postQuantum === "require") return owner.fail(notPostQuantum().problem!, true);
    const [r1] = this.#r1!;
    let i2: Uint8Array[];
    try {
      session.pairs.proposeFirst();
      const hooks = this.#hooks;
      const extensions = [...hooks.inI2(session, r1), kemKey && owner.hasSas && OLD_SAS_KEPT.of(true)];
      i2 = buildI2(session, r1, { extensions, shown: hooks.credentials.inI2(session, r1), kemKey: kemKey?.publicKey });
    } catch (error) {
      if (!(error instanceof Malformed)) throw error;
      return owner.fail(`sent an R1 that cannot be answered (${error.reason}); try a smaller key or group`);
    }
    // A slow responder may have accepted the earlier proposal, and be sending on its SA.
    owner.sas.retire(...this.inboundSas);
    this.session = session;
    this.#isTrusted = !owner.needsCredentials || owner.hasSas;
    this.#proposedOn = r1;
    this.#kemKey = kemKey;
    session.link.keys.log();
    const { controlPath } = session.link.routes;
    this.#cause = `answered at ${formatEndpoint(controlPath.remote)} but did not complete the exchange`;
    if (session.link.dialect.needsRsaPeer && owner.local.type !== "rsa") this.#cause += "; give it an RSA identity";
    if (i2.length > 1) this.#cause += `; the path may be dropping packets of ${SMALL_PACKET_BYTES} bytes`;
    const patience = owner.hasSas ? REPLACEMENT_PATIENCE : GIVE_UP;
    if (this.#extensions > 0) this.#giveUpAfter(Math.max(patience, 3 * I2_WAITS[0] * this.#slowness));
    this.#extensions--;
    // RFC 7402 §3.3.1: the inbound SA is ready before I2 leaves, since data may overtake R2. A hybrid one has to wait.
    owner.sas.install();
    this.#i2SentAt = this.#replica.context.clock.now();
    this.#sendI2(i2, controlPath, 0);
    owner.publishSoon();
  }

  #sendI2(i2: readonly Uint8Array[], path: Path, attempt: number): void {
    if (attempt === I2_WAITS.length || (attempt > 0 && this.#isOutdated())) return this.#startOver();
    this.#latestI2At = this.#replica.context.clock.now();
    if (this.#isKnown(path) || this.#owner.i2Credit.borrow(i2)) {
      for (const packet of i2) this.#replica.send(packet, { carrier: "clear", path });
    } else {
      this.#replica.context.counters.drop("i2-unpaid");
      // It takes several R1s to pay for an I2 with pieces.
      if (i2.length > 1) this.#i1.restart();
    }
    const wait = Math.max(I2_WAITS[attempt] * this.#slowness, this.#replica.lateness.leastWait);
    this.#timers.set("i2", wait, () => this.#sendI2(i2, path, attempt + 1));
  }

  /** An I1 to a relay that only the peer has named is paid from its credit. */
  #overdraftFor(path: Path): number | undefined {
    const isLocated = this.#located.some(({ remote }) => remote.address === path.remote.address);
    return isLocated ? undefined : this.#formerRoutes?.overdraftFor(path);
  }

  /** Whether this host has more than the peer's word for the path's address. */
  #isKnown(path: Path): boolean {
    const wasCalled = this.#i1.paths.some(({ remote }) => remote.address === path.remote.address);
    return wasCalled && this.#overdraftFor(path) === undefined;
  }

  /** A responder that has sent another public value since may have forgotten the one that I2 answers. */
  #isOutdated(): boolean {
    const [answered, later] = [this.#r1, this.#later].map((r1) => r1?.[0].find(DIFFIE_HELLMAN)?.contents);
    return !!answered && !!later && !equalBytes(answered, later);
  }

  #startOver(): void {
    this.#timers.cancel("i2");
    this.#solver?.cancel();
    // The proposal stays until there is another: a slow responder may yet accept it, and then uses it at once.
    this.#r1 = undefined;
    const later = this.#later;
    const isTaken = later && !dropIfMalformed(() => this.onR1(...later));
    this.#later = undefined;
    if (isTaken) return;
    this.#extensions = 0;
    this.#i1.restart();
  }

  #keepLater(answered: Packet, r1: Packet, arrival: Arrival): Outcome {
    if (equalBytes(answered.require(PUZZLE).i, r1.require(PUZZLE).i)) return drop("unexpected-r1");
    this.#later = [r1, arrival];
  }

  /** Keeps the reason for the user, but goes on waiting: anyone could have sent this R1. */
  #note({ reason, problem }: Drop): Drop {
    if (!this.#wasRefused) this.#cause = problem;
    return drop(reason);
  }

  /** The question or its answer may be lost while the resolver restarts. */
  #locateAgain(): void {
    this.#timers.set("locate", Math.max(seconds(1), 2 * this.#replica.lateness.leastWait), () => {
      this.#owner.locate();
      this.#locateAgain();
    });
  }

  #giveUpAfter(time: Millis): void {
    this.#timers.set(
      "give-up",
      time,
      () => this.#owner.fail(this.#cause ?? this.#owner.explainSilence(this.#i1.paths), this.#wasRefused),
    );
  }
}
