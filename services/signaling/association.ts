import { associationId, type AssociationKey } from "../../shared/bus/contract/association_key.ts";
import { refuseHeld } from "../../shared/bus/contract/forwarder.ts";
import { locate, type located } from "../../shared/bus/contract/resolver.ts";
import {
  associationChanged,
  type AssociationState,
  type AssociationView,
} from "../../shared/bus/contract/signaling.ts";
import type { BodyOf } from "../../shared/bus/declare.ts";
import type { Hit } from "../../shared/net/hit.ts";
import { formatEndpoint, type Path } from "../../shared/net/path.ts";
import { type Millis, minutes, seconds, Timers } from "../../shared/runtime/clock.ts";
import { pathsTo } from "./exchange/destinations.ts";
import { Initiation } from "./exchange/initiation.ts";
import type { Host } from "./host.ts";
import type { Identity } from "./identities.ts";
import { type Policy, policyFor } from "./policy.ts";
import { SaTable } from "./sa_table.ts";
import type { Session } from "./session/session.ts";
import type { Sent } from "./session/update_channel.ts";

/** E-FAILED lasts twice as long after each failure. */
const backoff = { first: seconds(1), longest: seconds(8) };
/** How long a failure, and the last path to a peer, are remembered without a session. */
const REMEMBER = minutes(5);
/** A session is left in peace this long after it began, and twice as long for each doubt since one was `proven`. */
const calm = { first: 500, longest: seconds(30), proven: seconds(5) };
/** SAs go when the peer has not answered for this long since an exchange first failed, which takes 5 s itself. */
const MAX_SILENCE = seconds(85);
const QUIET_START: Millis = 80;
const MAX_PROBLEM_LENGTH = 1024;

/**
 * All that this host has to do with one pair of HITs. A new base exchange runs beside the session that it is to
 * replace, so that traffic goes on meanwhile.
 */
export class Association {
  readonly key: AssociationKey;
  readonly sas: SaTable;
  session?: Session;
  initiation?: Initiation;
  /** The peer's rendezvous servers, as the resolver last gave them. */
  servers: readonly Path[] = [];
  /** Where the peer was last reached. */
  lastPath?: Path;
  /** DNS or the user led this host to the peer, which may therefore come back although it is not listed. */
  dialled = false;
  problem?: string;
  readonly #timers: Timers<"backoff" | "forget" | "publish" | "locate">;
  #dnsName?: string;
  #failures = 0;
  #refused = false;
  #replacements = 0;
  #doubtedSince?: Millis;
  /** When an exchange first failed beside SAs that the peer has not shown since that it still has. */
  #silentSince?: Millis;
  #probe?: Sent;
  #waiting: (() => void)[] = [];

  constructor(readonly host: Host, readonly local: Identity, readonly peer: Hit) {
    this.key = { local: local.hit, peer };
    this.sas = new SaTable(this);
    this.#timers = new Timers(host.context.clock);
  }

  get name(): string {
    return this.host.peers.byHit(this.peer)?.name ?? this.#dnsName ?? this.peer;
  }

  get policy(): Policy {
    return policyFor(this.host.context.settings, this.local.version, this.peer);
  }

  /** The session, unless it is closing. */
  get live(): Session | undefined {
    return this.session?.isOpen ? this.session : undefined;
  }

  /** Traffic can flow, on the SAs of the session or on adopted ones. */
  get hasSas(): boolean {
    return !!this.live || this.sas.adopted;
  }

  get state(): AssociationState {
    return this.session?.state ?? this.initiation?.state ?? (this.problem ? "E-FAILED" : "UNASSOCIATED");
  }

  /** Starts a base exchange, unless one is under way or the last has only just failed. */
  dial(): void {
    if (this.initiation || this.host.leaving) return;
    if (this.#timers.has("backoff")) return this.#refuseHeld();
    if (!this.live) this.#endSession();
    this.#timers.cancel("forget");
    this.initiation = new Initiation(this);
    this.locate();
    this.publishSoon();
  }

  /** The settings or the network have changed, so the last failure says nothing about the next attempt. */
  forgive(): void {
    this.#timers.cancel("backoff");
    this.#failures = 0;
  }

  locate(): void {
    this.host.context.bus.send(locate, { peer: this.peer });
  }

  located(answer: BodyOf<typeof located>): void {
    const { settings } = this.host.context;
    const [addresses, servers] = [answer.addresses, answer.servers].map((d) => pathsTo(d, settings, this.policy));
    const listed = this.host.peers.byHit(this.peer);
    if (!listed && this.initiation && addresses.length + servers.length > 0) this.dialled = true;
    this.#dnsName = answer.name;
    this.servers = servers;
    this.initiation?.located(addresses, servers, answer.complete);
  }

  /** Calls back when the exchange under way has succeeded or failed. */
  whenSettled(callback: () => void): void {
    this.#waiting.push(callback);
  }

  /** A base exchange has succeeded, in either role. Its session takes the place of any other. */
  establish(session: Session): void {
    const { context } = this.host;
    this.#stopDialling();
    if (this.live) this.sas.retire(...this.live.pairs.inbound);
    this.session?.dispose();
    this.sas.dropAdopted();
    this.session = session;
    this.lastPath = session.controlPath;
    this.problem = this.#doubtedSince = this.#silentSince = undefined;
    this.forgive();
    this.#timers.cancel("forget");
    this.sas.install();
    context.counters.count("base-exchanges");
    const path = formatEndpoint(session.controlPath.remote);
    context.log.info("connected", { peer: this.name, path, relayed: !session.path || undefined });
  }

  /**
   * The base exchange has failed. Anyone can bring that about with replayed packets, so SAs that it was to replace stay
   * until the peer has long left an UPDATE unanswered and sent nothing on them (RFC 7401 §6.13).
   */
  fail(cause: string, refused = false): void {
    const { clock, counters } = this.host.context;
    this.#stopDialling();
    this.report(cause);
    this.#refused = refused;
    counters.count("failed-exchanges");
    if (this.hasSas && clock.now() - (this.#silentSince ??= clock.now()) < MAX_SILENCE) {
      this.#doubtedSince ??= clock.now();
      if (!this.#probe?.isOutstanding && !this.policy.dialect.requiredParametersOnly) {
        this.#probe = this.live?.updates.send({ parameters: [] });
      }
      this.#timers.set("backoff", backoff.first, () => this.sas.adopted && this.dial());
      this.sas.install();
      return this.publish();
    }
    const wait = Math.min(backoff.first * 2 ** this.#failures++, backoff.longest);
    this.#timers.set("backoff", wait, () => {});
    this.disconnect();
    this.#refuseHeld();
  }

  /** Logs what went wrong with the peer, once, and keeps it for `status`. */
  report(cause: string): void {
    const problem = `${this.name} ${cause}`.slice(0, MAX_PROBLEM_LENGTH);
    if (problem !== this.problem) this.host.context.log.warn(problem);
    this.problem = problem;
  }

  /** The peer may have lost its state (RFC 7401 §4.5.4). Anyone can forge the hint, so nothing is torn down. */
  doubt(): void {
    const now = this.host.context.clock.now();
    if (!this.live || this.initiation || this.#timers.has("backoff")) return;
    if (now - this.live.startedAt < Math.min(calm.first * 2 ** this.#replacements, calm.longest)) return;
    if (!this.host.doubts.take(now)) return;
    if (this.#doubtedSince === undefined) this.#replacements++;
    this.#doubtedSince ??= now;
    this.dial();
  }

  /** An UPDATE has shown that the peer has the session and was only slow, so replacing it would add to the load. */
  confirmAlive(): void {
    if (this.#doubtedSince !== undefined && this.initiation?.state === "I1-SENT") this.#stopDialling();
    this.reassure();
  }

  /** Something authentic and new has come from the peer. */
  reassure(): void {
    if (this.live || this.host.peers.admits(this.peer)) this.#silentSince = undefined;
    if (!this.live) return;
    if (this.host.context.clock.now() - this.live.startedAt > calm.proven) this.#replacements = 0;
    if (this.#doubtedSince === undefined) return;
    this.#doubtedSince = this.problem = undefined;
    this.publish();
  }

  /** Drops the session and all SAs without telling the peer. An exchange under way goes on. */
  disconnect(): void {
    this.#endSession();
    this.#doubtedSince = this.#silentSince = undefined;
    this.sas.clear();
    if (!this.initiation) this.#timers.set("forget", this.lastPath ? REMEMBER : seconds(30), () => this.forget());
    this.publish();
  }

  /** Gives up an exchange under way, without counting it a failure. */
  hangUp(): void {
    if (!this.initiation) return;
    this.#stopDialling();
    if (!this.live) this.#refuseHeld();
  }

  /** Leaves the table. With `keepSas` the forwarder keeps the SAs, for the replica that owns the peer now. */
  forget({ keepSas = false } = {}): void {
    this.#stopDialling();
    this.#endSession(keepSas);
    this.#timers.cancelAll();
    this.host.associations.delete(associationId(this.key));
    this.problem = undefined;
    if (keepSas) return this.sas.release();
    this.sas.clear();
    this.publish();
  }

  view(): AssociationView {
    const name = this.name === this.peer ? undefined : this.name;
    return { ...this.key, name, state: this.state, problem: this.problem, session: this.live?.view() };
  }

  /** The states of an exchange that goes well are not worth waking other services for, in the middle of it. */
  publishSoon(): void {
    if (!this.#timers.has("publish")) this.#timers.set("publish", QUIET_START, () => this.publish());
  }

  /** The peer's servers are needed only when it moves. */
  locateSoon(): void {
    this.#timers.set("locate", QUIET_START, () => this.locate());
  }

  publish(): void {
    this.#timers.cancel("publish");
    // Mobility would take a view without a session as the end of the SAs that an earlier replica left running.
    if (!this.sas.adopted) this.host.context.bus.send(associationChanged, this.view());
    if (!this.initiation) { for (const callback of this.#waiting.splice(0)) callback(); }
  }

  #stopDialling(): void {
    this.initiation?.dispose();
    this.initiation = undefined;
  }

  #endSession(handedOver = false): void {
    if (!this.session) return;
    this.session.dispose();
    this.session = undefined;
    if (!handedOver) this.host.registrations.sessionEnded(this);
  }

  #refuseHeld(): void {
    if (!this.live) this.host.context.bus.send(refuseHeld, { ...this.key, prohibited: this.#refused });
  }
}
