import { equalBytes } from "@noble/ciphers/utils.js";
import { generateDhKey } from "../../../shared/crypto/diffie_hellman.ts";
import { hashes } from "../../../shared/crypto/hashes.ts";
import { puzzleTest } from "../../../shared/crypto/puzzle.ts";
import { formatEndpoint, type Path } from "../../../shared/net/path.ts";
import type { NotifyName } from "../../../shared/registry/notifications.ts";
import { type Millis, seconds, type Timer, Timers } from "../../../shared/runtime/clock.ts";
import { Malformed } from "../../../shared/wire/bytes.ts";
import { verifyMac } from "../../../shared/wire/mac.ts";
import type { Packet } from "../../../shared/wire/packet.ts";
import { DIFFIE_HELLMAN, ESP_INFO, HIP_MAC_2, PUZZLE } from "../../../shared/wire/parameters/base.ts";
import { LOCATOR_SET } from "../../../shared/wire/parameters/locator_set.ts";
import { profiles } from "../../../shared/wire/profile.ts";
import { verifySignature } from "../../../shared/wire/signature.ts";
import type { Arrival } from "../arrival.ts";
import type { Association } from "../association.ts";
import { type Drop, drop, dropIfMalformed, isDrop, type Outcome } from "../outcome.ts";
import { Session } from "../session/session.ts";
import { SessionKeys } from "../session/session_keys.ts";
import { buildI2, preferredPath } from "./build_i2.ts";
import { chooseTerms } from "./choose_terms.ts";
import { distinct, inOrderOfTrial, isAllowed } from "./destinations.ts";
import { I1Sender } from "./i1_sender.ts";
import { MAX_DIFFICULTY, solvePuzzle } from "./puzzle_solver.ts";
import { senderIdentity } from "./sender_identity.ts";

/** How long a program's first packet waits for a peer that does not answer. */
const GIVE_UP = seconds(5);
/** No packet waits for an exchange that replaces a session, and to forget an I2 that was accepted breaks the session. */
const REPLACEMENT_PATIENCE = seconds(20);
/** After a refusal that could be a replay, the time that a true answer still has. */
const GRACE: Millis = 300;
const FRESH: Millis = 200;
const MAX_SOLVING_TIME = seconds(30);
/** The waits for R2. After the last the exchange starts over, since the puzzle may have gone stale. */
const I2_WAITS: readonly Millis[] = [200, 300, 450, 700];
/** So many R1s of a slow responder may each put off giving up. */
const MAX_EXTENSIONS = 3;
const MAX_SLOWNESS = 15;
/** What a responder says of a damaged copy of an I2, which spends the puzzle's solution (RFC 7401 §8). */
const ERRORS_THAT_SPEND: readonly NotifyName[] = ["HIP_MAC_FAILED", "AUTHENTICATION_FAILED"];

/** The initiator's side of one base exchange: states I1-SENT and I2-SENT (RFC 7401 §6.6, §6.8, §6.10). */
export class Initiation {
  /** What the I2 proposed. It becomes the association's when R2 confirms it. */
  session?: Session;
  readonly #association: Association;
  readonly #i1: I1Sender;
  readonly #timers: Timers<"give-up" | "i2" | "locate" | "retry">;
  readonly #startedAt: Millis;
  #solver?: Timer;
  /** The R1 that is being answered, and the one that `session` answered. */
  #r1?: Packet;
  #proposedOn?: Packet;
  /** An R1 that came after the one that was answered. It is next if that answer leads nowhere (§6.8, step 8). */
  #later?: [Packet, Arrival];
  /** How many times slower than `I2_WAITS` assume the peer has been. */
  #slowness = 1;
  #i2SentAt: Millis = 0;
  #extensions = MAX_EXTENSIONS;
  #cause?: string;
  #wasRefused = false;
  #hasRetried = false;

  constructor(association: Association) {
    const { host, local, peer, policy } = association;
    this.#association = association;
    this.#timers = new Timers(host.context.clock);
    this.#startedAt = host.context.clock.now();
    this.#i1 = new I1Sender(host, local, peer, policy.dhGroups);
    this.#giveUpAfter(GIVE_UP);
    this.#locateAgain();
    this.#i1.sendTo(this.#knownPaths());
  }

  get state(): "I1-SENT" | "I2-SENT" {
    return this.session && this.#r1 ? "I2-SENT" : "I1-SENT";
  }

  /** The first I1 went out so recently that its R1 may be on the way. */
  get isFresh(): boolean {
    return this.#association.host.context.clock.now() - this.#startedAt < FRESH;
  }

  located(addresses: readonly Path[], servers: readonly Path[], complete: boolean): void {
    if (this.#r1) return;
    const paths = inOrderOfTrial(distinct([...this.#knownPaths(), ...addresses]), servers);
    this.#i1.sendTo(paths);
    if (paths.length > 0 || !complete) return;
    const { host, peer } = this.#association;
    const fix = host.peers.byHit(peer) ? "give it addresses or via" : `run: hipnet add NAME ${peer} ADDRESS`;
    this.#association.fail(`has no known address; ${fix}`);
  }

  /** This host's addresses have changed. */
  networkChanged(): void {
    if (!this.#r1) this.#i1.restart();
  }

  /** RFC 7401 §6.8. */
  onR1(r1: Packet, arrival: Arrival): Outcome {
    if (this.#r1) return this.#keepLater(this.#r1, r1, arrival);
    const association = this.#association;
    const { host, local, peer, policy } = association;
    const profile = profiles[r1.version];

    const responder = senderIdentity(host, r1, r1);
    if (isDrop(responder)) return this.#note(responder);
    if (!verifySignature(r1, responder)) {
      return this.#note(drop("bad-signature", { problem: "sent an R1 whose signature is not valid" }));
    }
    const terms = chooseTerms(association, r1, arrival);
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
    const dh = generateDhKey(terms.dh.group, host.random);
    const kij = dh.agree(terms.dh.value);
    if (!kij) return this.#note(drop("bad-dh-value", { problem: "sent a Diffie-Hellman value that is not valid" }));
    const path = preferredPath(r1, arrival, host.hearsay);

    this.#r1 = r1;
    this.#slowness = Math.min(Math.max(1, 2 * this.#i1.elapsed(arrival.path) / I2_WAITS[0]), MAX_SLOWNESS);
    this.#i1.stop();
    this.#timers.cancel("locate");
    this.#cause = "set a puzzle that was not solved within its lifetime";
    this.#wasRefused = false;
    if (this.#extensions > 0) this.#giveUpAfter(Math.min(seconds(2 ** (lifetime - 32)), MAX_SOLVING_TIME));
    const test = puzzleTest({ hash, difficulty, i, initiator: local.hit, responder: peer }, policy.dialect);
    this.#solver = solvePuzzle(host.context.clock, test, host.random(i.length), (j) => {
      const keys = new SessionKeys(association, { initiator: true, hash, i, j, dh, kij, terms });
      this.#propose(new Session(association, { keys, terms, peerIdentity: responder, path, relayed: arrival.relayed }));
    });
  }

  /** RFC 7401 §6.10. */
  onR2(r2: Packet): Outcome {
    const { session } = this;
    const r1 = this.#proposedOn;
    if (!session || !r1) return drop("unexpected-r2");
    const { host } = this.#association;
    const hostId = r1.find(profiles[r2.version].hostId)?.whole;
    if (!verifyMac(r2, HIP_MAC_2, session.keys.exchangeMacKey("inbound"), hostId)) return drop("bad-mac");
    if (!verifySignature(r2, session.peerIdentity, session.dialect)) return drop("bad-signature");
    const contents = session.keys.open(r2);
    if (isDrop(contents)) return contents;
    if (!session.pairs.acceptFirst(contents.require(ESP_INFO))) return drop("bad-esp-info");

    const locators = contents.get(LOCATOR_SET) ?? r1.get(LOCATOR_SET);
    this.#association.establish(session);
    session.start({ roundTrip: host.context.clock.now() - this.#i2SentAt, locators });
    host.registrations.established(session, r1, contents);
  }

  /** The responder has answered an I2 with an error. Where a forger's I2 may have spent the solution, another is tried. */
  onError(name: NotifyName, cause: string): void {
    const mayRetry = ERRORS_THAT_SPEND.includes(name) && !this.#hasRetried;
    if (!mayRetry) return this.#refused(cause);
    this.#cause = cause;
    if (this.#timers.has("retry")) return;
    this.#timers.set("retry", GRACE, () => {
      this.#hasRetried = true;
      this.#timers.cancel("i2");
      this.#solver?.cancel();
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
    const association = this.#association;
    // The peer may have accepted the I2 and be using its SA, which to give up now would take away from live traffic.
    if (this.session && association.hasSas) {
      association.report(cause);
      association.publish();
    } else if (!this.#wasRefused) this.#giveUpAfter(GRACE);
    this.#wasRefused = true;
  }

  #propose(session: Session): void {
    const association = this.#association;
    let i2: Uint8Array;
    try {
      session.pairs.proposeFirst();
      i2 = buildI2(session, this.#r1!);
    } catch (error) {
      if (!(error instanceof Malformed)) throw error;
      return association.fail(`sent an R1 that cannot be answered (${error.reason}); try a smaller key or group`);
    }
    // A slow responder may have accepted the earlier proposal, and be sending on its SA.
    if (this.session) association.sas.retire(...this.session.pairs.inbound);
    this.session = session;
    this.#proposedOn = this.#r1;
    session.keys.log();
    this.#cause = `answered at ${formatEndpoint(session.controlPath.remote)} but did not complete the exchange`;
    if (session.dialect.needsRsaPeer && association.local.type !== "rsa") this.#cause += "; give it an RSA identity";
    const patience = association.hasSas ? REPLACEMENT_PATIENCE : GIVE_UP;
    if (this.#extensions > 0) this.#giveUpAfter(Math.max(patience, 3 * I2_WAITS[0] * this.#slowness));
    this.#extensions--;
    // RFC 7402 §3.3.1: the inbound SA is ready before I2 leaves, since data may overtake R2.
    association.sas.install();
    this.#i2SentAt = association.host.context.clock.now();
    this.#sendI2(i2, session.controlPath, 0);
    association.publishSoon();
  }

  #sendI2(i2: Uint8Array, path: Path, attempt: number): void {
    if (attempt === I2_WAITS.length || (attempt > 0 && this.#isOutdated())) return this.#startOver();
    this.#association.host.send(i2, { carrier: "clear", path });
    this.#timers.set("i2", I2_WAITS[attempt] * this.#slowness, () => this.#sendI2(i2, path, attempt + 1));
  }

  /** A responder that has sent another public value since may have forgotten the one that I2 answers. */
  #isOutdated(): boolean {
    const [answered, later] = [this.#r1, this.#later?.[0]].map((r1) => r1?.find(DIFFIE_HELLMAN)?.contents);
    return !!answered && !!later && !equalBytes(answered, later);
  }

  #startOver(): void {
    // The proposal stays until there is another: a slow responder may yet accept it, and then uses it at once.
    this.#r1 = undefined;
    const later = this.#later;
    this.#later = undefined;
    if (later && !dropIfMalformed(() => this.onR1(...later))) return;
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

  /** Where the peer was last reached, by the same interface and by any. */
  #knownPaths(): Path[] {
    const { host, peer, dialled, lastPath, live, policy } = this.#association;
    if (!lastPath || !(dialled || host.peers.admits(peer))) return [];
    const { remote, relayTo } = lastPath;
    const ofSession = live ? [...live.locators.otherPaths(), ...live.serverPaths()] : [];
    const paths = distinct([lastPath, { remote, relayTo }, ...ofSession]);
    return paths.filter((path) => isAllowed(path, host.context.settings, policy));
  }

  /** The question or its answer may be lost while the resolver restarts. */
  #locateAgain(): void {
    this.#timers.set("locate", seconds(1), () => {
      this.#association.locate();
      this.#locateAgain();
    });
  }

  #giveUpAfter(time: Millis): void {
    this.#timers.set("give-up", time, () => this.#association.fail(this.#cause ?? this.#silence(), this.#wasRefused));
  }

  #silence(): string {
    const tried = [...new Set(this.#i1.paths.map(({ remote }) => remote.address))];
    if (tried.length === 0) return "could not be located: its names do not resolve, or the resolver is not running";
    return `does not answer at ${tried.join(", ")}: hipnet is not running there, a firewall is in the way, ` +
      "or another identity has that address now";
  }
}
