import { sendProbe } from "../../shared/bus/contract/forwarder.ts";
import { type Millis, seconds } from "../../shared/runtime/clock.ts";
import { AT_ONCE, type CandidatePath, NEVER } from "./candidate_path.ts";
import { compareCosts } from "./ranking.ts";
import type { Session } from "./session.ts";

/** A silent path is given up after LEAST_SILENCE and this many probes: 650 ms on a short one. */
const MISSES_UNTIL_DEAD = 3;
const LEAST_SILENCE: Millis = 200;
const LEAST_TIMEOUT: Millis = 150;
const LONGEST_TIMEOUT = seconds(3);
const SILENCES_UNTIL_DOUBT = 3;
/** Answers to this many probes still count, however late. */
const MAX_REMEMBERED = 32;

/** How often a path is probed while the association carries traffic. */
const intervals = {
  inUse: seconds(3),
  /** The peer's data arrives by another path, so it does not vouch for this one. */
  unconfirmed: 250,
  /** It may take over. */
  contender: 500,
  /** It has worked before. */
  dead: seconds(1),
  hopeless: seconds(30),
};

/** In steps, so that the forwarder is not told of each small change of the round trip. */
export function silenceAfter({ roundTrip = 0 }: CandidatePath, patience: Millis): Millis {
  return LEAST_SILENCE *
    2 ** Math.max(0, Math.min(4, Math.ceil(Math.log2(Math.max(2 * roundTrip, patience) / LEAST_SILENCE))));
}

/** Finds out which paths carry ESP, by sending echoes through the SA. It leaves an idle association alone. */
export class Prober {
  readonly #session: Session;
  #sent?: Map<number, { candidate: CandidatePath; at: Millis }>;
  #nextId: number;
  /** The peer has answered a probe at least once, so it is one that does. */
  everAnswered = false;

  constructor(session: Session) {
    this.#session = session;
    this.#nextId = new DataView(session.around.context.random(4).buffer).getUint32(0);
  }

  timeout(candidate: CandidatePath | undefined): Millis {
    const roundTrip = candidate?.roundTrip ?? this.#session.current?.roundTrip;
    const usual = roundTrip === undefined ? LEAST_SILENCE : Math.max(LEAST_TIMEOUT, 3 * roundTrip);
    return Math.min(LONGEST_TIMEOUT, Math.max(usual, this.#session.patience));
  }

  answered(id: number): void {
    const { now } = this.#session;
    const probe = this.#sent?.get(id);
    if (!probe) return this.#session.around.context.counters.drop("unknown-probe");
    this.#sent?.delete(id);
    const { candidate, at } = probe;
    if (now - at > this.timeout(candidate)) this.#session.answeredLate(now - at);
    const [sample, before] = [now - at, candidate.roundTrip ?? now - at];
    // It falls faster than it rises, so that one stall does not slow the detection of failures for long.
    candidate.roundTrip = before + (sample - before) * (sample < before ? 0.75 : 0.25);
    Object.assign(candidate, { state: "working", misses: 0, suspect: false, awaitingProbe: false, answeredAt: now });
    candidate.damper.recovered(now);
    this.#session.heardAt = now;
    this.everAnswered = true;
  }

  /** Counts the probes whose time is up. */
  expire(): void {
    for (const candidate of this.#session.paths.all) {
      if (candidate.awaitingProbe && this.#session.now >= this.#dueAt(candidate)) this.#missed(candidate);
    }
  }

  /** Sends the probes that are due, and returns when it next has work. */
  run(): Millis {
    let next = Infinity;
    for (const candidate of this.#session.paths.all) {
      if (!candidate.awaitingProbe && this.#session.now >= this.#dueAt(candidate)) this.#send(candidate);
      next = Math.min(next, this.#dueAt(candidate));
    }
    return next;
  }

  #missed(candidate: CandidatePath): void {
    const session = this.#session;
    candidate.awaitingProbe = false;
    if (this.#mayFilterPings()) return void (candidate.suspect = false);
    candidate.misses++;
    candidate.suspect = candidate.state !== "dead" && candidate.misses < MISSES_UNTIL_DEAD;
    if (candidate.state === "dead") return;
    const inUse = session.pairOn(candidate) !== undefined;
    if (candidate === session.current && candidate.misses === 1) session.doubtAllPaths();
    // An echo request tells a dead path from one that only drops ESP, and from a peer that has lost its state.
    if (inUse && candidate.misses === MISSES_UNTIL_DEAD - 1) candidate.triggered = true;
    if (candidate.suspect) return;
    candidate.state = "dead";
    candidate.failedAt = candidate.probedAt - (MISSES_UNTIL_DEAD - 1) * this.timeout(candidate);
    if (inUse || candidate.answeredAt !== NEVER) candidate.damper.failed(session.now);
  }

  /** Some peers answer no probe. With no other path to hurry to, only data that keeps going unanswered counts then. */
  #mayFilterPings(): boolean {
    const { paths, silences, id, around } = this.#session;
    return !this.everAnswered && silences < SILENCES_UNTIL_DOUBT && paths.all.length === 1 && !around.servers.has(id);
  }

  #dueAt(candidate: CandidatePath): Millis {
    const session = this.#session;
    if (candidate.awaitingProbe) return candidate.probedAt + this.timeout(candidate);
    if (!candidate.carriesData || !(session.isVerified(candidate) || candidate === session.current)) return Infinity;
    if (candidate.suspect) return AT_ONCE;
    const interval = session.active ? this.#interval(candidate) : Infinity;
    return interval === Infinity ? Infinity : candidate.probedAt + interval;
  }

  #interval(candidate: CandidatePath): Millis {
    const { current, inbound, lost, around } = this.#session;
    if (lost) return intervals.contender;
    if (candidate === current) return inbound && inbound !== current ? intervals.unconfirmed : intervals.inUse;
    if (candidate.state !== "dead" && this.#session.pairOn(candidate) !== undefined) return intervals.inUse;
    const wanted = around.context.settings.mobility.load_balancing && !this.#session.ice;
    const rival = this.#outranks(candidate, current!);
    if (candidate.state !== "dead") {
      if (rival || (wanted && !candidate.isSettled(this.#session.now))) return intervals.contender;
      return wanted ? intervals.inUse : Infinity;
    }
    if (candidate.answeredAt !== NEVER || candidate.learned) {
      return rival || wanted || candidate.remote.listed ? intervals.dead : Infinity;
    }
    const backoff = intervals.dead * 2 ** Math.min(5, candidate.misses - MISSES_UNTIL_DEAD);
    return rival || wanted ? Math.min(intervals.hopeless, backoff) : Infinity;
  }

  #outranks(candidate: CandidatePath, current: CandidatePath): boolean {
    const { paths, ice, nominated, initiator } = this.#session;
    if (ice && !initiator && nominated) return candidate === nominated;
    return compareCosts(paths.cost(candidate), paths.cost(current)) < 0 ||
      (!ice && compareCosts(paths.localCost(candidate), paths.localCost(current)) < 0);
  }

  #send(candidate: CandidatePath): void {
    const session = this.#session;
    const id = this.#nextId = (this.#nextId + 1) >>> 0;
    candidate.awaitingProbe = true;
    candidate.probedAt = session.now;
    this.#sent ??= new Map();
    this.#sent.set(id, { candidate, at: session.now });
    if (this.#sent.size > MAX_REMEMBERED) this.#sent.delete(this.#sent.keys().next().value!);
    const pair = session.pairOn(candidate) ?? session.firstPair;
    const verified = session.isVerified(candidate);
    session.around.context.bus.send(sendProbe, { ...session.key, id, pair, path: candidate.path, verified });
    session.around.context.counters.count("probes");
  }
}
