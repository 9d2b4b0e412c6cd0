import type { AssociationKey } from "../../shared/bus/contract/association_key.ts";
import {
  type Handover,
  handover,
  type Locator,
  MAX_LOCATORS,
  pathsChosen,
  permitPeer,
} from "../../shared/bus/contract/mobility.ts";
import { formatEndpoint, type Path, pathId, sameEndpoint } from "../../shared/net/path.ts";
import { type Millis, seconds, type Timer } from "../../shared/runtime/clock.ts";
import { Announcer } from "./announcer.ts";
import { Balancer } from "./balancer.ts";
import { type CandidatePath, NEVER } from "./candidate_path.ts";
import { Checker } from "./checker.ts";
import { fingerprint } from "./own_locators.ts";
import { choosePath, DIRECT_HEAD_START } from "./path_choice.ts";
import { isOuter } from "./path_table.ts";
import { Prober } from "./prober.ts";
import { Recovery } from "./recovery.ts";
import { Session, type SessionView } from "./session.ts";
import type { Surroundings } from "./surroundings.ts";

/** The peer's UPDATE brings its own echo request, and follows its first packets from a new address within this time. */
const UPDATE_LAG: Millis = 20;
const ECHO_WAIT: Millis = 250;

/** Two hosts that prefer different paths would follow each other back and forth, so one wrong turn ends that. */
const FOLLOW_PAUSE = seconds(30);
/** A peer that arrives on a path which this host has only just left is still following it there. */
const FOLLOW_LAG = seconds(1);

/** Mobility for one association. Each event changes what is known, and `step` then does whatever follows from it. */
export class Association {
  readonly session: Session;
  readonly announcer: Announcer;
  readonly #prober: Prober;
  readonly #checker: Checker;
  readonly #recovery: Recovery;
  readonly #balancer: Balancer;
  #timer?: Timer;
  #wakeAt = Infinity;
  #published = "";
  #permitted = "";
  #peerSet = "";
  /** The path that was left to follow the peer's packets. */
  #leftToFollow?: CandidatePath;
  #followFrom = NEVER;
  #lastPath?: Path;
  handovers = 0;
  lastHandover?: Handover & { at: Millis };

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
      this.#lastPath = first;
    }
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

  /** Another service may have missed what it was told. */
  forgetPublished(): void {
    this.#published = this.#permitted = "";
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
      this.#checker.restart();
      session.nominated = changed ? undefined : session.nominated;
    }
    // The set cannot speak for an address that the peer does not know it has, as behind a NAT.
    if (current && (!current.remote.listed || ice) && (changed || (arrival && arrival !== current))) {
      if (!ice && arrival && !arrival.remote.listed && arrival !== current) this.#follow(arrival);
      else this.#retest(current);
    }
    if (session.lost && path) session.doubtAllPaths();
    this.step();
  }

  /** Authentic data has come by another path. */
  sourceChanged(pair: number, path: Path): void {
    const session = this.session;
    const { current, ice, now } = session;
    session.heardAt = session.trafficAt = now;
    // ESP from a relay does not say who is behind it.
    const relayed = (other: CandidatePath): boolean => other.relayed && sameEndpoint(other.path.remote, path.remote);
    const byRelay = current && relayed(current) ? current : session.paths.all.find(relayed);
    const candidate = byRelay ?? this.#learn(path);
    if (candidate && !ice) this.#checker.expect(candidate, UPDATE_LAG);
    if (pair !== session.firstPair) this.#balancer.follow(pair, path);
    else if ((session.inbound = candidate) && candidate !== current) {
      const open = now >= Math.max(this.#followFrom, candidate.leftAt + FOLLOW_LAG) || session.lost;
      if (!ice && candidate.carriesData && open) this.#follow(candidate);
      else this.#compare(candidate);
    }
    this.step();
  }

  /** A packet that may be a replay has come by another path. */
  pathSeen(path: Path): void {
    const candidate = this.#learn(path);
    if (candidate && candidate !== this.session.current) this.#compare(candidate);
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
      session.heardAt = Math.max(session.heardAt, session.now - seconds(1));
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
    if (choice) this.#moveTo(choice.candidate, choice.reason);
    this.#balancer.assign();
    this.#publish();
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

  /** Sends where the peer's packets come from, on credit if need be, and probes the old path in case that was wrong. */
  #follow(candidate: CandidatePath): void {
    const old = this.session.current;
    if (candidate.state === "dead") candidate.forgetProbes();
    this.#moveTo(candidate, "peer-moved");
    this.#leftToFollow = old;
    if (old) old.suspect = true;
  }

  /** Has both this path and the one in use tested, so that the one that answers wins. */
  #compare(candidate: CandidatePath): void {
    const { current } = this.session;
    candidate.suspect = true;
    if (!this.session.isVerified(candidate)) candidate.triggered = true;
    if (current) this.#retest(current);
  }

  #retest(current: CandidatePath): void {
    if (current.proven && !current.awaitingProbe) current.forgetProbes();
    current.suspect = true;
  }

  #moveTo(candidate: CandidatePath | undefined, reason: Handover["reason"]): void {
    const session = this.session;
    const { now, key, ice, around: { context, servers, recheckServers } } = session;
    if (candidate && candidate === this.#leftToFollow && now < session.chosenAt + FOLLOW_PAUSE) {
      if (session.current?.state !== "dead") this.#followFrom = now + FOLLOW_PAUSE;
    }
    this.#leftToFollow = undefined;
    if (session.current) session.current.leftAt = now;
    session.current = candidate;
    session.chosenAt = now;
    if (!candidate) return;
    if (!candidate.proven && session.active && session.isVerified(candidate)) candidate.suspect = true;
    const from = this.#lastPath;
    this.#lastPath = candidate.path;
    if (!from || pathId(from) === candidate.id) return;
    // A path through NATs that fails may mean that this host's outer address has changed.
    if (ice && reason === "path-failed" && !servers.has(session.id)) recheckServers();
    this.handovers++;
    this.lastHandover = { from, to: candidate.path, reason, at: now };
    this.#balancer.assign();
    this.#publish();
    context.bus.send(handover, { ...key, from, to: candidate.path, reason });
    context.counters.count("handovers");
    const { local, remote } = candidate.path;
    const level = session.active ? "info" : "debug";
    context.log[level]("handover", {
      peer: key.peer,
      reason,
      local,
      remote: formatEndpoint(remote),
      relayed: candidate.relayed,
    });
  }

  #announced(moved: boolean): void {
    const { current, now, ice } = this.session;
    if (ice) this.#checker.restart();
    if (moved) this.#recovery.movedAt = now;
    // Even an idle association makes sure of its new path, since the peer may be the next to speak.
    if (moved && current && !current.proven) current.suspect = true;
    this.#wakeBy(now);
  }

  #publish(): void {
    const session = this.session;
    const { current, balanced, firstPair, ofExchange, signalingPath, around: { context, servers } } = session;
    if (session.ice && servers.dataRelays.length > 0) this.#permit();
    const paths = [...current ? [[firstPair, current] as const] : [], ...balanced].map(([pair, candidate]) => (
      {
        pair,
        path: candidate.path,
        verified: session.isVerified(candidate),
        silenceAfter: this.#prober.silenceAfter(candidate),
      }
    ));
    const body = { paths, signaling: signalingPath?.path };
    const text = JSON.stringify(body);
    if (text !== this.#published) context.bus.send(pathsChosen, { ...ofExchange, ...body });
    this.#published = text;
  }

  /** RFC 9028 §4.12.1. The relay sends this host's ESP to the first endpoint. */
  #permit(): void {
    const { current, paths, locators, ofExchange, around } = this.session;
    const throughRelay = [
      ...current ? [current] : [],
      ...paths.all.toSorted((a, b) => b.remote.seenAt - a.remote.seenAt),
    ]
      .filter(({ path }) => path.relayTo).map(({ remote }) => remote);
    const outer = locators.all.filter((locator) => isOuter(locator, locators.all));
    const endpoints = [...new Set([...throughRelay, ...outer])].slice(0, MAX_LOCATORS).map(({ endpoint }) => endpoint);
    const text = JSON.stringify(endpoints);
    if (text !== this.#permitted && endpoints.length > 0) {
      around.context.bus.send(permitPeer, { ...ofExchange, endpoints });
    }
    this.#permitted = text;
  }
}
