import type { AssociationKey } from "../../shared/bus/contract/association_key.ts";
import type { Locator } from "../../shared/bus/contract/mobility.ts";
import { type Path, pathId, sameEndpoint } from "../../shared/net/path.ts";
import { type Millis, seconds, type Timer } from "../../shared/runtime/clock.ts";
import { Announcer } from "./announcer.ts";
import { Balancer } from "./balancer.ts";
import { type CandidatePath, NEVER } from "./candidate_path.ts";
import { Checker } from "./checker.ts";
import { fingerprint } from "./own_locators.ts";
import { choosePath, DIRECT_HEAD_START } from "./path_choice.ts";
import { Prober } from "./prober.ts";
import { Publisher } from "./publisher.ts";
import { Recovery } from "./recovery.ts";
import { Session, type SessionView } from "./session.ts";
import { Steering } from "./steering.ts";
import type { Surroundings } from "./surroundings.ts";

/** The peer's UPDATE brings its own echo request, and follows its first packets from a new address within this time. */
const UPDATE_LAG: Millis = 20;
const ECHO_WAIT: Millis = 250;

/** Mobility for one association. Each event changes what is known, and `step` then does whatever follows from it. */
export class Association {
  readonly session: Session;
  readonly announcer: Announcer;
  readonly steering: Steering;
  readonly publisher: Publisher;
  readonly #prober: Prober;
  readonly #checker: Checker;
  readonly #recovery: Recovery;
  readonly #balancer: Balancer;
  #timer?: Timer;
  #wakeAt = Infinity;
  #peerSet = "";

  /** `held` is the path that the forwarder uses, where the association is older than this process. */
  constructor(around: Surroundings, key: AssociationKey, view: SessionView, held?: Path) {
    const session = this.session = new Session(around, key, view);
    const inherited = held && (!view.path || pathId(held) !== pathId(view.path));
    const first = inherited ? held : view.path;
    if (first?.localPort) session.paths.sparePort = around.sparePort.take(session, first.localPort);
    if (first) {
      const remote = session.locators.observe(first.relayTo ?? first.remote, session.now);
      // The locators of the base exchange are ACTIVE and preferred (RFC 8046 §5.1).
      Object.assign(remote, { state: "ACTIVE", preferred: true });
      session.current = session.paths.learn(first, session.now);
      if (session.current) session.current.echoedAt = session.now;
      session.chosenAt = session.now;
      session.unmanaged = !session.current && !session.ice;
    }
    this.steering = new Steering(session);
    this.publisher = new Publisher(session);
    this.#prober = new Prober(session);
    this.#checker = new Checker(session);
    this.announcer = new Announcer(session, view.announced, (moved) => this.#announced(moved));
    this.#recovery = new Recovery(session, this.announcer, this.#prober);
    this.#balancer = new Balancer(session, this.announcer);
    if (inherited) {
      this.announcer.repeat();
      // Whether that path had been verified went with the last process; if the echo fails, so will the probes.
      if (session.current) session.current.triggered = session.current.suspect = true;
    }
  }

  close(): void {
    this.#timer?.cancel();
    this.session.around.announcements.delete(this.announcer);
    this.session.around.sparePort.release(this.session);
  }

  /** This host's addresses, routes, settings or registrations have changed. */
  surroundingsChanged(): void {
    this.session.paths.rebuild();
    this.step();
  }

  /** RFC 8046 §5.3. */
  locatorsReceived(offered: readonly Locator[], path: Path | undefined): void {
    const session = this.session;
    const { now, locators, paths, current, ice, around: { locals, context } } = session;
    const usable = offered.filter(({ address }) => locals.isLocator(address) && !locals.isOwn(address));
    if (usable.length < offered.length) context.counters.drop("unfit-locator", offered.length - usable.length);
    const relayed = path && (path.relayTo || locators.find(path.remote)?.kind === "relayed");
    const sender = relayed || (usable.length === 0 && offered.length > 0) ? undefined : path?.remote;
    const changed = this.#peerSet !== "" && this.#peerSet !== fingerprint(offered);
    this.#peerSet = fingerprint(offered);
    locators.replace(usable, ice ? undefined : sender, now);
    const arrival = path && offered.length > 0 ? this.#learn(path) : void paths.rebuild();
    if (arrival) this.#checker.expect(arrival, ECHO_WAIT);
    if (path) session.heardAt = now;
    if (ice) {
      this.#checker.restart(changed);
      session.nominated = changed ? undefined : session.nominated;
    }
    // The set cannot speak for an address that the peer does not know it has, as behind a NAT.
    if (current && (!current.remote.listed || ice) && (changed || (arrival && arrival !== current))) {
      if (!ice && arrival && !arrival.remote.listed && arrival !== current) this.steering.follow(arrival);
      else this.steering.retestCurrent();
    }
    if (session.lost && path) session.doubtAllPaths();
    this.step();
  }

  /** Authentic data has come by another path. */
  sourceChanged(pair: number, path: Path): void {
    const session = this.session;
    const { current, ice, now } = session;
    session.heardAt = session.trafficAt = now;
    // The forwarder may have followed already, and needs to be told even if the answer is to stay.
    if (!ice) this.publisher.forget();
    // ESP from a relay does not say who is behind it.
    const relayed = (other: CandidatePath): boolean => other.relayed && sameEndpoint(other.path.remote, path.remote);
    const byRelay = current && relayed(current) ? current : session.paths.all.find(relayed);
    const candidate = byRelay ?? this.#learn(path);
    if (candidate && !ice) this.#checker.expect(candidate, UPDATE_LAG);
    if (pair !== session.firstPair) this.#balancer.follow(pair, path);
    else {
      session.inbound = candidate;
      if (candidate && candidate !== current) this.steering.peerArrivedOn(candidate);
    }
    this.step();
  }

  /** A packet that may be a replay has come by another path. */
  pathSeen(path: Path): void {
    const candidate = this.#learn(path);
    if (candidate && candidate !== this.session.current) this.steering.compare(candidate);
    this.step();
  }

  /** RFC 8445 §7.3.1.4. */
  checkReceived(path: Path, priority: number, nominate: boolean): void {
    const session = this.session;
    const candidate = session.ice && this.#learn(path);
    session.heardAt = session.now;
    if (!candidate) return;
    if (!candidate.remote.listed) candidate.remote.priority = priority;
    if (!session.isVerified(candidate)) candidate.triggered = true;
    else if (candidate.state === "dead") candidate.suspect = true;
    if (nominate && !session.initiator) {
      session.nominated = candidate;
      if (candidate !== session.current && !candidate.proven) candidate.forgetProbes();
    }
    this.step();
  }

  pathVerified(path: Path, nominated: boolean): void {
    const session = this.session;
    const candidate = session.paths.find(path);
    if (!candidate) return;
    const { current, paths } = session;
    const isNew = !session.isVerified(candidate);
    this.#checker.verified(candidate, nominated);
    if (isNew && current && paths.all.indexOf(candidate) < paths.all.indexOf(current)) candidate.suspect = true;
    this.step();
  }

  probeAnswered(id: number): void {
    this.#prober.answered(id);
    this.step();
  }

  pathSilent(pair: number): void {
    const session = this.session;
    const candidate = session.balanced.find(([inUse]) => inUse === pair)?.[1] ?? session.current;
    session.trafficAt = session.now;
    session.silences++;
    if (candidate) candidate.suspect = true;
    this.step();
  }

  traffic(received: number): void {
    const session = this.session;
    session.trafficAt = session.now;
    if (received > 0) {
      session.receivedAt = session.now - seconds(1);
      session.heardAt = Math.max(session.heardAt, session.receivedAt);
      session.silences = 0;
    }
    this.step();
  }

  step(): void {
    const session = this.session;
    const { now, locators, paths } = session;
    if (locators.expire(now)) paths.rebuild();
    this.#prober.expire();
    const choice = choosePath(session);
    // The same address may now be on another network, behind another NAT.
    if (choice?.candidate && !session.current && session.chosenAt !== NEVER && !session.ice) this.announcer.repeat();
    if (choice) this.steering.moveTo(choice.candidate, choice.reason);
    this.#balancer.assign();
    this.publisher.publish();
    // The bus sends when this handler returns, and the new path must not wait for the rest. Peers wait for servers.
    if (choice?.candidate && !session.around.servers.has(session.id)) return this.#wakeBy(now);
    this.steering.report();
    const headStart = session.startedAt + DIRECT_HEAD_START;
    this.#wakeBy(Math.min(
      this.#recovery.run(),
      this.announcer.run(),
      this.#balancer.run(),
      this.#prober.run(),
      this.#checker.run(),
      locators.nextExpiry,
      session.ice && now < headStart ? headStart : Infinity,
    ));
  }

  #wakeBy(at: Millis): void {
    const { clock } = this.session.around.context;
    if (at >= this.#wakeAt) return;
    this.#timer?.cancel();
    this.#wakeAt = at;
    this.#timer = clock.after(Math.max(0.01, at - clock.now()), () => {
      this.#wakeAt = Infinity;
      this.step();
    });
  }

  #learn(path: Path): CandidatePath | undefined {
    return this.session.paths.learn(path, this.session.now);
  }

  #announced(moved: boolean): void {
    const { current, now, ice, paths } = this.session;
    if (ice) this.#checker.restart(moved);
    if (moved) this.#recovery.movedAt = now;
    // Even an idle association makes sure of its new path, since the peer may be the next to speak.
    if (moved && current && !current.proven) current.suspect = true;
    // With another uplink at hand, make sure that the announcement did not leave by one that has died unnoticed.
    if (current && paths.all.some(({ exit }) => exit.ifindex !== current.exit.ifindex)) current.suspect = true;
    this.#wakeBy(now);
  }
}
