import type { AssociationKey } from "../../../shared/bus/contract/association_key.ts";
import type { Locator } from "../../../shared/bus/contract/mobility.ts";
import { type Path, pathId } from "../../../shared/net/path.ts";
import { type Millis, seconds } from "../../../shared/runtime/clock.ts";
import { Alarm } from "./alarm.ts";
import { Announcer } from "./announcer.ts";
import { Balancer } from "./balancer.ts";
import { Fallback } from "./fallback.ts";
import { type CandidatePath, NEVER } from "../paths/candidate_path.ts";
import { Checker } from "../paths/checker.ts";
import { fingerprint } from "../host/own_locators.ts";
import { choosePath, DIRECT_HEAD_START } from "../paths/path_choice.ts";
import { Prober } from "../paths/prober.ts";
import { Publisher } from "./publisher.ts";
import { PathSearch } from "./path_search.ts";
import { type SessionView, TrackedPeer } from "../paths/tracked_peer.ts";
import { Steering } from "../paths/steering.ts";
import { Surveyor } from "../paths/surveyor.ts";
import type { HostLoad, TrafficReport } from "../paths/host_load.ts";
import type { HostView } from "../host/host_view.ts";

/** The peer's UPDATE brings its own echo request, and follows its first packets from a new address within this time. */
const UPDATE_LAG: Millis = 20;
/** How long the answer to signaling's own echo request is awaited before the checker sends another. */
const ECHO_WAIT: Millis = 250;

export interface PathManagerOwner {
  readonly load: HostLoad;
  /** Has the manager's announcer send when its turn comes among all peers. */
  queueAnnouncement(manager: PathManager): void;
  /** Asks the servers how they see this host now, since a NAT may have given it another outer address. */
  recheckServers(): void;
}

/** Mobility for one association. Each event changes what is known, and `step` then does whatever follows from it. */
export class PathManager {
  readonly peer: TrackedPeer;
  readonly announcer: Announcer;
  readonly steering: Steering;
  readonly publisher: Publisher;
  readonly fallback: Fallback;
  readonly #prober: Prober;
  readonly #surveyor: Surveyor;
  readonly #checker: Checker;
  readonly #search: PathSearch;
  readonly #balancer: Balancer;
  readonly #nextStep: Alarm;
  /** Surveys are most of the work on a busy association, and decide nothing, so they need no step. */
  readonly #nextSurvey: Alarm;
  #peerSet = "";

  /** `held` is the path that the forwarder uses, where the association is older than this process. */
  constructor(host: HostView, owner: PathManagerOwner, key: AssociationKey, view: SessionView, held?: Path) {
    const peer = this.peer = new TrackedPeer(host, key, view);
    this.#nextStep = new Alarm(host.lateness, () => this.step());
    this.#nextSurvey = new Alarm(host.lateness, () => this.#survey());
    const inherited = held && (!view.path || pathId(held) !== pathId(view.path));
    const first = inherited ? held : view.path;
    if (first?.localPort) peer.paths.sparePort = host.sparePort.take(peer, first.localPort);
    if (first) {
      const remote = peer.locators.observe(first.relayTo ?? first.remote, peer.now);
      // The locators of the base exchange are ACTIVE and preferred (RFC 8046 §5.1).
      Object.assign(remote, { state: "ACTIVE", preferred: true });
      peer.paths.current = peer.paths.learn(first, peer.now);
      if (peer.current) peer.current.echoedAt = peer.now;
      peer.chosenAt = peer.now;
      peer.unmanaged = !peer.current && !peer.ice;
    }
    this.steering = new Steering(peer, owner);
    this.publisher = new Publisher(peer);
    this.fallback = new Fallback(peer);
    this.#prober = new Prober(peer, view.roundTrip);
    this.#surveyor = new Surveyor(peer, owner.load, this.#prober);
    this.#checker = new Checker(peer);
    this.announcer = new Announcer(peer, view.announced, {
      queueAnnouncement: () => owner.queueAnnouncement(this),
      announced: (moved) => this.#announced(moved),
    });
    this.#search = new PathSearch(peer, {
      announcer: this.announcer,
      prober: this.#prober,
      recheckServers: () => owner.recheckServers(),
    });
    this.#balancer = new Balancer(peer, (pair, path) => this.announcer.locators([pair, path]));
    if (inherited) {
      this.announcer.repeat();
      // Whether that path had been verified went with the last process; if the echo fails, so will the probes.
      if (peer.current) peer.current.triggered = peer.current.suspect = true;
    }
  }

  close(): void {
    this.#nextStep.cancel();
    this.#nextSurvey.cancel();
    this.peer.host.sparePort.release(this.peer);
  }

  /** A service has started or reconnected, so what was sent to it may be lost. */
  messagesLost(): void {
    this.publisher.resendAll();
    this.#prober.forgetUnsent();
  }

  /** This host's addresses, routes, settings or registrations have changed. */
  hostChanged(): void {
    const { paths, current } = this.peer;
    const before = paths.all;
    paths.rebuild();
    if (current?.state === "dead" && paths.all.some((path) => !before.includes(path))) this.#search.restart();
    this.step();
  }

  /** The peer's LOCATOR_SET has arrived (RFC 8046 §5.3). */
  locatorsReceived(offered: readonly Locator[], path: Path | undefined): void {
    const peer = this.peer;
    const { now, locators, paths, current, ice, host: { locals, context } } = peer;
    const usable = offered.filter(({ address }) => locals.isLocator(address) && !locals.isOwn(address));
    if (usable.length < offered.length) context.counters.drop("unfit-locator", offered.length - usable.length);
    const relayed = path && (path.relayTo || locators.find(path.remote)?.kind === "relayed");
    const sender = relayed || (usable.length === 0 && offered.length > 0) ? undefined : path?.remote;
    const changed = this.#peerSet !== "" && this.#peerSet !== fingerprint(offered);
    this.#peerSet = fingerprint(offered);
    if (changed) peer.movedAt = now;
    const wasPreferred = current?.remote.preferred;
    locators.replace(usable, ice ? undefined : sender, now);
    const arrival = path && offered.length > 0 ? this.#learn(path) : void paths.rebuild();
    if (arrival) this.#checker.expect(arrival, ECHO_WAIT);
    if (path) peer.heardAt = now;
    if (ice) {
      this.#checker.restart(changed);
      peer.nominated = changed ? undefined : peer.nominated;
    }
    // The set cannot speak for an address that the peer does not know it has, as behind a NAT.
    if (current && (!current.remote.listed || ice) && (changed || (arrival && arrival !== current))) {
      if (!ice && arrival && !arrival.remote.listed && arrival !== current) this.steering.follow(arrival);
      else this.steering.retestCurrent();
    }
    // The peer's reason may be that its old address is dead, which an idle association has no other way to learn.
    if (wasPreferred && current.remote.listed && !current.remote.preferred && !peer.active) {
      for (const other of paths.all) if (other.remote.preferred) this.steering.compare(other);
    }
    if (peer.lost && path) peer.retestAllPaths();
    this.step();
  }

  /** Authentic data has come by another path. */
  sourceChanged(pair: number, path: Path): void {
    const peer = this.peer;
    const { current, ice, now } = peer;
    peer.heardAt = peer.trafficAt = now;
    // The forwarder may have followed already, and needs to be told even if the answer is to stay.
    if (!ice) this.publisher.resendAll();
    // ESP from a relay does not say who is behind it.
    const byRelay = [current, ...peer.paths.all].find((other) => other?.passesRelay(path.remote));
    const candidate = byRelay ?? this.#learn(path);
    if (candidate && !ice) this.#checker.expect(candidate, UPDATE_LAG);
    if (pair !== peer.firstPair) this.#balancer.follow(pair, path);
    else {
      peer.inbound = candidate;
      if (candidate && candidate !== current) this.steering.peerArrivedOn(candidate);
    }
    this.step();
  }

  /** A packet that may be a replay has come by another path. */
  pathSeen(path: Path): void {
    const candidate = this.#learn(path);
    if (candidate && candidate !== this.peer.current) this.steering.compare(candidate);
    this.step();
  }

  /** The peer's connectivity check has arrived, and triggers one of this host's (RFC 8445 §7.3.1.4). */
  checkReceived(path: Path, priority: number, nominate: boolean): void {
    const peer = this.peer;
    const candidate = peer.ice && this.#learn(path);
    peer.heardAt = peer.now;
    if (!candidate) return;
    if (!candidate.remote.listed) candidate.remote.priority = priority;
    if (!peer.isVerified(candidate)) candidate.triggered = true;
    else if (candidate.state === "dead") candidate.suspect = true;
    if (nominate && !peer.initiator) {
      peer.nominated = candidate;
      if (candidate !== peer.current && !candidate.proven) candidate.forgetProbes();
    }
    this.step();
  }

  pathVerified(path: Path, nominated: boolean): void {
    const peer = this.peer;
    const candidate = peer.paths.find(path);
    if (!candidate) return;
    const { current, paths } = peer;
    const isNew = !peer.isVerified(candidate);
    this.#checker.verified(candidate, nominated);
    if (isNew && current && paths.all.indexOf(candidate) < paths.all.indexOf(current)) candidate.suspect = true;
    this.step();
  }

  probeSent(id: number): void {
    this.#prober.sent(id);
    this.#nextStep.ringBy(this.#prober.run());
  }

  probeAnswered(id: number): void {
    if (this.#prober.answered(id)) this.step();
  }

  pathSilent(pair: number): void {
    const peer = this.peer;
    const candidate = peer.balanced.find(([inUse]) => inUse === pair)?.[1] ?? peer.current;
    peer.trafficAt = peer.now;
    peer.silences++;
    if (candidate) candidate.suspect = true;
    this.step();
  }

  traffic(report: TrafficReport): void {
    const peer = this.peer;
    peer.trafficAt = peer.now;
    this.#surveyor.traffic(report);
    peer.unanswered = report.received === 0;
    if (report.received > 0) {
      peer.receivedAt = peer.now - seconds(1);
      peer.heardAt = Math.max(peer.heardAt, peer.receivedAt);
      peer.silences = 0;
    }
    this.step();
  }

  step(): void {
    const peer = this.peer;
    const { now, locators, paths } = peer;
    if (locators.expire(now)) paths.rebuild();
    this.#prober.expire();
    this.#surveyor.catchUp();
    const choice = choosePath(peer);
    // The same address may now be on another network, behind another NAT.
    if (choice?.candidate && !peer.current && peer.chosenAt !== NEVER && !peer.ice) this.announcer.repeat();
    if (choice) this.steering.moveTo(choice.candidate, choice.reason);
    if (choice?.reason === "path-failed" || choice?.reason === "path-degraded") this.#prober.lead(choice.candidate!);
    this.#balancer.assign();
    this.publisher.publish();
    // The bus sends when this handler returns, and the new path must not wait for the rest. Peers wait for servers.
    if (choice?.candidate && !peer.host.servers.has(peer.id)) return this.#nextStep.ringBy(now);
    this.steering.report();
    const choiceHolds = [peer.ice ? peer.startedAt + DIRECT_HEAD_START : NEVER, peer.current?.lastChanceUntil ?? NEVER];
    this.#nextStep.ringBy(Math.min(
      this.fallback.run(),
      this.#search.run(),
      this.announcer.run(),
      this.#balancer.run(),
      this.#prober.run(),
      this.#surveyor.overdueAt,
      this.#checker.run(),
      locators.nextExpiry,
      ...[...choiceHolds, peer.stalledUntil].filter((until) => now < until),
    ));
    this.#survey();
  }

  #survey(): void {
    this.#nextSurvey.ringBy(this.#surveyor.run());
  }

  #learn(path: Path): CandidatePath | undefined {
    return this.peer.paths.learn(path, this.peer.now);
  }

  #announced(moved: boolean): void {
    const { current, now, ice, paths } = this.peer;
    if (ice) this.#checker.restart(moved);
    if (moved) this.#search.hostMovedAt = now;
    // Even an idle association makes sure of its new path, since the peer may be the next to speak.
    if (moved && current && !current.proven) current.suspect = true;
    // With another uplink at hand, make sure that the announcement did not leave by one that has died unnoticed.
    if (current && paths.all.some(({ exit }) => exit.ifindex !== current.exit.ifindex)) current.suspect = true;
    this.#nextStep.ringBy(now);
  }
}
