import type { Answer } from "../../../shared/bus/bus.ts";
import type { AssociationKey } from "../../../shared/bus/contract/association_key.ts";
import { refuseHeld } from "../../../shared/bus/contract/forwarder.ts";
import type { MemberRights } from "../../../shared/bus/contract/member_rights.ts";
import { type Destination, locate, located } from "../../../shared/bus/contract/resolver.ts";
import {
  associationChanged,
  type AssociationState,
  type AssociationView,
} from "../../../shared/bus/contract/signaling.ts";
import type { Fallback } from "../../../shared/bus/contract/websocket.ts";
import type { BodyOf } from "../../../shared/bus/declare.ts";
import type { Hit } from "../../../shared/net/hit.ts";
import { formatEndpoint, type Path } from "../../../shared/net/path.ts";
import { type Millis, minutes, seconds, Timers } from "../../../shared/runtime/clock.ts";
import type { Identity } from "../core/identities.ts";
import { onTick } from "../core/on_tick.ts";
import { distinct, isAllowed, literalDestinations, pathsTo } from "../core/paths.ts";
import { type Policy, policyFor } from "../core/policy.ts";
import type { Replica } from "../core/replica.ts";
import { notPostQuantum } from "../core/terms.ts";
import type { ExchangeHooks } from "../exchange/hooks.ts";
import { I2Credit } from "../exchange/i2_credit.ts";
import { Initiation, type InitiationOwner } from "../exchange/initiation.ts";
import type { Session } from "../session/session.ts";
import { Doubt } from "./doubt.ts";
import { DuplicateIdentity } from "./duplicate_identity.ts";
import { SaTable } from "./sa_table.ts";
import type { Server, ServerChecks, Via } from "./server_checks.ts";
import type { Sightings } from "./sightings.ts";

/** E-FAILED lasts twice as long after each failure. */
const backoff = { first: seconds(1), longest: seconds(8) };
/** How long a failure, and the last path to a peer, are remembered without a session. */
const REMEMBER = minutes(5);
/** Work that can wait leaves this long to the exchange and the first packets. */
const QUIET_START: Millis = 80;
/** How long after a base exchange its first packets, and the answers to them, have the processor to themselves. */
const FIRST_PACKETS: Millis = 20;
const MAX_PROBLEM_LENGTH = 1024;

/** Addresses or host names at which a peer or its servers may be. */
export type Leads = NonNullable<BodyOf<typeof locate>["leads"]>;

/** Where an extension, as registration is, takes part in an association. */
export interface AssociationHooks extends ExchangeHooks {
  /** What is known of a peer that the settings do not describe. */
  nameOf(peer: Hit): string | undefined;
  leadsTo(key: AssociationKey): Leads | undefined;
  hubsOf(peer: Hit): Server[];
  exchangeFailed(peer: Hit, problem: string): void;
  /** The peer is known to be reachable on this path. */
  peerMoved(key: AssociationKey, path: Path): void;
  /** Either host has sent CLOSE. */
  sessionClosing(key: AssociationKey): void;
  /** The session is gone, closed or not, and no other has taken its place. */
  sessionEnded(key: AssociationKey): void;
}

/** What an association needs of the table that holds it. */
export interface AssociationOwner {
  readonly hooks: AssociationHooks;
  readonly serverChecks: ServerChecks;
  readonly sightings: Sightings;
  /** Bounds how many associations a second may start an exchange on a mere hint. */
  mayActOnDoubt(): boolean;
  remove(key: AssociationKey): void;
}

/**
 * All that this host has to do with one pair of HITs. A new base exchange runs beside the session that it is to
 * replace, so that traffic goes on meanwhile.
 */
export class Association implements InitiationOwner {
  readonly key: AssociationKey;
  readonly sas: SaTable;
  readonly i2Credit = new I2Credit();
  session?: Session;
  initiation?: Initiation;
  /** The peer's rendezvous servers, as the resolver last gave them. */
  servers: readonly Path[] = [];
  /** Where the peer was last reached. */
  lastPath?: Path;
  /** DNS or the user led this host to the peer, which may therefore come back although it is not listed. */
  dialled = false;
  /** What the peer's certificates let it do here, if it has shown any or is a guest or a hub. */
  rights?: MemberRights;
  problem?: string;
  /** Present once a session has been replaced from another address. */
  duplicateIdentity?: DuplicateIdentity;
  readonly #replica: Replica;
  readonly #owner: AssociationOwner;
  readonly #doubt = new Doubt();
  readonly #timers: Timers<"backoff" | "forget" | "publish" | "first-packets" | "locate">;
  #dnsName?: string;
  #fallback?: Fallback;
  #failures = 0;
  #refused = false;
  #waiting: (() => void)[] = [];

  constructor(replica: Replica, owner: AssociationOwner, readonly local: Identity, readonly peer: Hit) {
    this.#replica = replica;
    this.#owner = owner;
    this.key = { local: local.hit, peer };
    this.sas = new SaTable(replica, this);
    this.#timers = new Timers(replica.context.clock);
  }

  get name(): string {
    return (this.#replica.peers.byHit(this.peer) ?? this.rights?.memberships.at(0))?.name ??
      this.#owner.hooks.nameOf(this.peer) ?? this.#dnsName ?? this.peer;
  }

  get policy(): Policy {
    return policyFor(this.#replica.context.settings, this.local.version, this.peer);
  }

  /** The session, unless it is closing. */
  get live(): Session | undefined {
    return this.session?.isOpen ? this.session : undefined;
  }

  /** Traffic can flow, on the SAs of the session or on adopted ones. */
  get hasSas(): boolean {
    return !!this.live || this.sas.adopted;
  }

  get needsCredentials(): boolean {
    return !this.dialled && !this.#replica.peers.admits(this.peer);
  }

  get state(): AssociationState {
    return this.session?.state ?? this.initiation?.state ?? (this.problem ? "E-FAILED" : "UNASSOCIATED");
  }

  /** Starts a base exchange, unless one is under way or the last has only just failed. */
  dial(): void {
    if (this.initiation || this.#replica.leaving) return;
    if (this.#timers.has("backoff")) return this.#refuseHeld();
    if (!this.live) this.#endSession();
    this.#timers.cancel("forget");
    this.initiation = new Initiation(this.#replica, this.#owner.hooks, this);
    const { addresses, servers } = this.#listedPaths();
    this.#found(addresses, servers, false);
    const listed = this.#replica.peers.byHit(this.peer);
    const needsNoLookUp = listed?.via.length === 0 && addresses.length > 0 &&
      literalDestinations(listed.addresses).length === listed.addresses.length;
    if (needsNoLookUp) this.#timers.set("locate", QUIET_START, () => this.locate());
    else this.locate();
    this.publishSoon();
  }

  /** The settings or the network have changed, so the last failure says nothing about the next attempt. */
  resetBackoff(): void {
    this.#timers.cancel("backoff");
    this.#failures = 0;
  }

  /** Starts a base exchange at once, and says whether a new session came of it. */
  replaceSession(done: (ok: boolean) => void): void {
    const former = this.session;
    this.resetBackoff();
    this.dial();
    this.#waiting.push(() => done(!!this.live && this.live !== former));
  }

  /** Starts a base exchange at once if there is no session, and answers a request with the outcome. */
  connect(answer: Answer<AssociationView>): void {
    if (this.live) return answer.ok(this.view());
    this.replaceSession(() => {
      if (this.live) answer.ok(this.view());
      else answer.fail(this.problem ?? `the connection to ${this.name} was closed`);
    });
  }

  /** Where the peer was last reached, by the same interface and by any, and where its session says that it may be. */
  knownPaths(): Path[] {
    const { lastPath, live, policy } = this;
    if (!lastPath || !(this.dialled || this.#isAdmitted)) return [];
    const { remote, relayTo } = lastPath;
    const ofSession = live ? [...live.link.routes.otherPaths(), ...live.link.routes.serverPaths()] : [];
    const paths = distinct([lastPath, { remote, relayTo }, ...ofSession]);
    return paths.filter((path) => isAllowed(path, this.#replica.context.settings, policy));
  }

  /** Asks the resolver where the peer and its servers are. Servers that are listed by IP address are known meanwhile. */
  locate(): void {
    if (this.servers.length === 0) this.servers = this.#listedPaths().servers;
    this.#replica.context.bus.send(locate, { peer: this.peer, leads: this.#leads() });
  }

  located(answer: BodyOf<typeof located>): void {
    const [addresses, servers] = [this.#pathsTo(answer.addresses), this.#pathsTo(answer.servers)];
    const listed = this.#replica.peers.byHit(this.peer);
    if (!listed && !answer.fromLeads && this.initiation && addresses.length + servers.length > 0) this.dialled = true;
    this.#dnsName = answer.name;
    this.servers = servers;
    this.#found(addresses, servers, answer.complete);
  }

  checkServers(): void {
    this.#owner.serverChecks.ask(this.#via());
  }

  explainSilence(tried: readonly Path[]): string {
    return this.#owner.serverChecks.explain(this.name, tried, this.#via());
  }

  /** Mobility has found the peer to be reachable on this path. */
  reachedAt(path: Path): void {
    this.lastPath = path;
    this.#owner.hooks.peerMoved(this.key, path);
  }

  /** A base exchange has succeeded, in either role. Its session takes the place of any other. */
  establish(session: Session, rights?: MemberRights): void {
    const { context } = this.#replica;
    const { controlPath, exchangePath } = session.link.routes;
    // Mobility has to know at once of a session that replaces another, and the resolver of a peer that has no LSI.
    if (!this.hasSas && this.#replica.peers.byHit(this.peer) && this.#waiting.length === 0) {
      this.#timers.set("first-packets", FIRST_PACKETS, () => this.publish());
    }
    this.#stopDialling();
    if (this.live) this.sas.retire(...this.live.pairs.inbound);
    if (this.live && this.lastPath && DuplicateIdentity.suspects(this.lastPath, controlPath)) {
      (this.duplicateIdentity ??= new DuplicateIdentity(context)).check(this.live, this.lastPath, session);
    }
    this.session?.dispose();
    this.sas.dropAdopted();
    this.session = session;
    this.rights = rights;
    this.lastPath = controlPath;
    this.i2Credit.reset();
    this.problem = undefined;
    this.#owner.sightings.heard(this.peer);
    this.#doubt.clear();
    this.resetBackoff();
    this.#timers.cancel("forget");
    this.sas.install();
    // A responder needs the peer's servers only when the peer moves, and any host the way back from a WebSocket later.
    if (!session.link.keys.initiator || this.#fallback) {
      this.#timers.set("locate", onTick(context.clock, QUIET_START), () => this.locate());
    }
    context.counters.count("base-exchanges");
    const path = formatEndpoint(controlPath.remote);
    context.log.info("connected", { peer: this.name, path, relayed: !exchangePath || undefined });
  }

  /** The base exchange has failed. SAs that it was to replace stay for as long as `Doubt` says. */
  fail(cause: string, refused = false): void {
    const { clock, counters } = this.#replica.context;
    this.#stopDialling();
    this.report(cause);
    this.#refused = refused;
    counters.count("failed-exchanges");
    this.#owner.hooks.exchangeFailed(this.peer, this.problem!);
    if (this.hasSas && this.#doubt.keepsSas(clock.now(), this.live)) {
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
    if (problem !== this.problem) this.#replica.context.log.warn(problem);
    this.problem = problem;
  }

  /** The peer may have lost its state (RFC 7401 §4.5.4). Anyone can forge the hint, so nothing is torn down. */
  doubt(): void {
    if (!this.live || this.initiation || this.#timers.has("backoff")) return;
    if (!this.#doubt.heeds(this.#sessionAge) || !this.#owner.mayActOnDoubt()) return;
    this.#doubt.raise();
    this.dial();
  }

  /** An UPDATE has shown that the peer has the session and was only slow, so replacing it would add to the load. */
  confirmAlive(): void {
    if (this.#doubt.isRaised && this.initiation?.state === "I1-SENT") this.#stopDialling();
    // Mobility is about to be told what the UPDATE says.
    if (this.#timers.has("first-packets")) this.publish();
    this.heardFromPeer();
  }

  /** Something authentic and new has come from the peer. */
  heardFromPeer(): void {
    // Traffic must not keep alive the adopted SAs of a peer that was removed while signaling was down.
    if (!this.live && !this.dialled && !this.#isAdmitted) return;
    this.#owner.sightings.heard(this.peer);
    const wasDoubted = this.#doubt.isRaised;
    this.#doubt.disprove(this.#sessionAge);
    if (!wasDoubted || !this.live) return;
    this.problem = undefined;
    this.publish();
  }

  /** Either host has sent CLOSE. In I2-SENT the session is not the association's yet, and becomes so to be closed. */
  sessionClosing(session: Session): void {
    this.session = session;
    this.hangUp();
    this.#owner.hooks.sessionClosing(this.key);
    this.publish();
  }

  /** Drops the session and all SAs without telling the peer. An exchange under way goes on. */
  disconnect(): void {
    this.#endSession();
    this.#doubt.clear();
    if (this.rights?.ports === "nothing") this.rights = undefined;
    this.sas.clear();
    if (!this.initiation) this.#timers.set("forget", this.lastPath ? REMEMBER : seconds(30), () => this.forget());
    this.publish();
  }

  setRights(rights: MemberRights): void {
    this.rights = rights;
    this.sas.install();
  }

  /** The peer is no longer let in. Its traffic stops at once, and the session is closed. */
  cutOff(): void {
    if (this.rights) this.setRights({ ports: "nothing", memberships: [] });
    this.live?.close();
    this.hangUp();
    this.dialled = false;
    this.lastPath = undefined;
    if (!this.session) this.forget();
  }

  /** Hybrid keys have become required. Traffic under others stops, and the next packet starts a new exchange. */
  endUnlessHybrid(): void {
    if (this.initiation?.session?.link.keys.isHybrid === false) this.fail(notPostQuantum().problem!, true);
    if (this.sas.adoptedClassical) this.disconnect();
    if (this.live && !this.live.link.keys.isHybrid) this.live.close();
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
    this.duplicateIdentity?.stop();
    this.#owner.remove(this.key);
    this.problem = undefined;
    if (keepSas) return this.sas.release();
    this.sas.clear();
    this.publish();
  }

  view(): AssociationView {
    const name = this.name === this.peer ? undefined : this.name;
    const { key, state, problem } = this;
    return {
      ...key,
      name,
      state,
      problem,
      duplicateIdentity: this.duplicateIdentity?.view(),
      fallback: this.#fallback,
      session: this.live?.view(),
    };
  }

  /** The states of an exchange that goes well are not worth waking other services for, in the middle of it. */
  publishSoon(): void {
    if (!this.#timers.has("publish")) this.#timers.set("publish", QUIET_START, () => this.publish());
  }

  publishAfterFirstPackets(): void {
    if (!this.#timers.has("first-packets")) this.publish();
  }

  publish(): void {
    this.#timers.cancel("publish");
    this.#timers.cancel("first-packets");
    // Mobility would take a view without a session as the end of the SAs that an earlier replica left running.
    if (!this.sas.adopted) this.#replica.context.bus.send(associationChanged, this.view());
    if (!this.initiation) { for (const callback of this.#waiting.splice(0)) callback(); }
  }

  get #isAdmitted(): boolean {
    return this.#replica.peers.admits(this.peer) || (!!this.rights && this.rights.ports !== "nothing");
  }

  get #sessionAge(): Millis {
    return this.live ? this.#replica.context.clock.now() - this.live.startedAt : 0;
  }

  /** What this host's networks know, unless the settings say where the peer is. */
  #leads(): Leads | undefined {
    const { addresses = [], via = [] } = this.#replica.peers.byHit(this.peer) ?? {};
    return addresses.length + via.length === 0 ? this.#owner.hooks.leadsTo(this.key) : undefined;
  }

  #listed(): Record<"addresses" | "servers", readonly string[]> {
    const { peers } = this.#replica;
    const [listed, leads] = [peers.byHit(this.peer), this.#leads()];
    const addresses = leads?.addresses ?? listed?.addresses ?? [];
    const servers = leads?.via ?? listed?.via.flatMap((name) => peers.byName(name)?.addresses ?? []) ?? [];
    return { addresses, servers };
  }

  /** Gives an exchange under way these paths and the WebSockets, and mobility the WebSockets. */
  #found(addresses: readonly Path[], servers: readonly Path[], complete: boolean): void {
    const { webSockets } = this.#replica;
    const before = JSON.stringify(this.#fallback);
    this.#fallback = webSockets.fallbackFor(this.#listed(), addresses);
    // These are no peer's word, so checking them for the way back to UDP costs no credit.
    for (const remote of this.#fallback?.udp ?? []) this.live?.link.routes.verified.add({ remote });
    if (this.live && JSON.stringify(this.#fallback) !== before) this.publishSoon();
    // Mobility opens the WebSockets for a session with ICE or with a server, and knows better whether they can help.
    const isOwnServer = this.#owner.hooks.registersWith(this.peer) && !this.problem;
    const mayOpen = !this.live || !(this.live.link.usesIce || isOwnServer);
    const lastResorts = webSockets.pathsFor(this.#fallback, [...addresses, ...servers])
      .filter(({ remote }) => mayOpen || webSockets.isOpen(remote));
    this.initiation?.located([...addresses, ...lastResorts], servers, complete);
  }

  /** The paths to the peer and to its servers that the settings give as IP addresses, and so need no resolver. */
  #listedPaths(): Record<"addresses" | "servers", Path[]> {
    const { addresses, servers } = this.#listed();
    return {
      addresses: this.#pathsTo(literalDestinations(addresses)),
      servers: this.#pathsTo(literalDestinations(servers)),
    };
  }

  #via(): Via {
    const { peers } = this.#replica;
    const areHubs = !!this.#leads()?.via.length;
    const listed = peers.byHit(this.peer)?.via.flatMap((name) => peers.byName(name) ?? []) ?? [];
    return { servers: areHubs ? this.#owner.hooks.hubsOf(this.peer) : listed, paths: this.servers, areHubs };
  }

  #pathsTo(destinations: readonly Destination[]): Path[] {
    return pathsTo(destinations, this.#replica.context.settings, this.policy);
  }

  #stopDialling(): void {
    this.initiation?.dispose();
    this.initiation = undefined;
  }

  #endSession(handedOver = false): void {
    if (!this.session) return;
    this.session.dispose();
    this.session = undefined;
    if (!handedOver) this.#owner.hooks.sessionEnded(this.key);
  }

  #refuseHeld(): void {
    if (!this.live) this.#replica.context.bus.send(refuseHeld, { ...this.key, prohibited: this.#refused });
  }
}
