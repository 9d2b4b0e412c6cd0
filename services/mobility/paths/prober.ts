import { sendProbe } from "../../../shared/bus/contract/forwarder.ts";
import { type Millis, seconds } from "../../../shared/runtime/clock.ts";
import { AT_ONCE, type CandidatePath, NEVER } from "./candidate_path.ts";
import { compareCosts } from "../host/ranking.ts";
import type { TrackedPeer } from "./tracked_peer.ts";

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
  /** The path is in use, but the peer's data arrives by another, and so says nothing of this one. */
  unconfirmed: 250,
  /** The path may take over from the one in use. */
  contender: 500,
  /** The path is dead, but has worked before. */
  dead: seconds(1),
  /** The longest interval for a path that has never worked. */
  hopeless: seconds(30),
};

/** How long data may go unanswered on a path. It grows in steps, so that the forwarder is not told of each small change of the round trip. */
export function silenceAfter({ roundTrip = 0 }: CandidatePath, patience: Millis): Millis {
  return LEAST_SILENCE *
    2 ** Math.max(0, Math.min(4, Math.ceil(Math.log2(Math.max(2 * roundTrip, patience) / LEAST_SILENCE))));
}

/** Finds out which paths carry ESP, by sending echoes through the SA. It leaves an idle association alone. */
export class Prober {
  readonly #peer: TrackedPeer;
  #sent?: Map<number, { candidate: CandidatePath; at: Millis }>;
  #nextId: number;
  /** The peer has answered a probe at least once, so its firewall does not filter them. */
  everAnswered = false;

  constructor(peer: TrackedPeer) {
    this.#peer = peer;
    this.#nextId = new DataView(peer.host.context.random(4).buffer).getUint32(0);
  }

  timeout(candidate: CandidatePath | undefined): Millis {
    const roundTrip = candidate?.roundTrip ?? this.#peer.current?.roundTrip;
    const usual = roundTrip === undefined ? LEAST_SILENCE : Math.max(LEAST_TIMEOUT, 3 * roundTrip);
    return Math.min(LONGEST_TIMEOUT, Math.max(usual, this.#peer.patience));
  }

  answered(id: number): void {
    const { now } = this.#peer;
    const probe = this.#sent?.get(id);
    if (!probe) return this.#peer.host.context.counters.drop("unknown-probe");
    this.#sent?.delete(id);
    const { candidate, at } = probe;
    if (now - at > this.timeout(candidate)) this.#peer.answeredLate(now - at);
    const [sample, before] = [now - at, candidate.roundTrip ?? now - at];
    // The estimate falls faster than it rises, so that one stall does not slow the detection of failures for long.
    candidate.roundTrip = before + (sample - before) * (sample < before ? 0.75 : 0.25);
    Object.assign(candidate, { state: "working", misses: 0, suspect: false, awaitingProbe: false, answeredAt: now });
    candidate.damper.recovered(now);
    this.#peer.heardAt = now;
    this.everAnswered = true;
  }

  /** Counts the probes whose time is up. */
  expire(): void {
    for (const candidate of this.#peer.paths.all) {
      if (candidate.awaitingProbe && this.#peer.now >= this.#dueAt(candidate)) this.#missed(candidate);
    }
  }

  /** Sends the probes that are due, and returns when it next has work. */
  run(): Millis {
    let next = Infinity;
    for (const candidate of this.#peer.paths.all) {
      if (!candidate.awaitingProbe && this.#peer.now >= this.#dueAt(candidate)) this.#send(candidate);
      next = Math.min(next, this.#dueAt(candidate));
    }
    return next;
  }

  #missed(candidate: CandidatePath): void {
    const peer = this.#peer;
    candidate.awaitingProbe = false;
    if (this.#mayFilterPings()) return void (candidate.suspect = false);
    candidate.misses++;
    candidate.suspect = candidate.state !== "dead" && candidate.misses < MISSES_UNTIL_DEAD;
    if (candidate.state === "dead") return;
    const inUse = peer.pairOn(candidate) !== undefined;
    if (candidate === peer.current && candidate.misses === 1) peer.retestAllPaths();
    // An echo request tells a dead path from one that only drops ESP, and from a peer that has lost its state.
    if (inUse && candidate.misses === MISSES_UNTIL_DEAD - 1) candidate.triggered = true;
    if (candidate.suspect) return;
    candidate.state = "dead";
    candidate.failedAt = candidate.probedAt - (MISSES_UNTIL_DEAD - 1) * this.timeout(candidate);
    if (inUse || candidate.answeredAt !== NEVER) candidate.damper.failed(peer.now);
  }

  /** Some peers answer no probe. With no other path to hurry to, only data that keeps going unanswered counts then. */
  #mayFilterPings(): boolean {
    const { paths, silences, id, host } = this.#peer;
    return !this.everAnswered && silences < SILENCES_UNTIL_DOUBT && paths.all.length === 1 && !host.servers.has(id);
  }

  #dueAt(candidate: CandidatePath): Millis {
    const peer = this.#peer;
    if (candidate.awaitingProbe) return candidate.probedAt + this.timeout(candidate);
    if (!candidate.carriesData || !(peer.isVerified(candidate) || candidate === peer.current)) return Infinity;
    if (candidate.suspect) return AT_ONCE;
    const interval = peer.active ? this.#interval(candidate) : Infinity;
    return interval === Infinity ? Infinity : candidate.probedAt + interval;
  }

  #interval(candidate: CandidatePath): Millis {
    const { current, inbound, lost, host } = this.#peer;
    if (lost) return intervals.contender;
    if (candidate === current) return inbound && inbound !== current ? intervals.unconfirmed : intervals.inUse;
    if (candidate.state !== "dead" && this.#peer.pairOn(candidate) !== undefined) return intervals.inUse;
    const wanted = host.context.settings.mobility.load_balancing && !this.#peer.ice;
    const rival = this.#outranks(candidate, current!);
    if (candidate.state !== "dead") {
      if (rival || (wanted && !candidate.isSettled(this.#peer.now))) return intervals.contender;
      return wanted ? intervals.inUse : Infinity;
    }
    if (candidate.answeredAt !== NEVER || candidate.learned) {
      return rival || wanted || candidate.remote.listed ? intervals.dead : Infinity;
    }
    const backoff = intervals.dead * 2 ** Math.min(5, candidate.misses - MISSES_UNTIL_DEAD);
    return rival || wanted ? Math.min(intervals.hopeless, backoff) : Infinity;
  }

  #outranks(candidate: CandidatePath, current: CandidatePath): boolean {
    const { paths, ice, nominated, initiator } = this.#peer;
    if (ice && !initiator && nominated) return candidate === nominated;
    return compareCosts(paths.cost(candidate), paths.cost(current)) < 0 ||
      (!ice && compareCosts(paths.localCost(candidate), paths.localCost(current)) < 0);
  }

  #send(candidate: CandidatePath): void {
    const peer = this.#peer;
    const id = this.#nextId = (this.#nextId + 1) >>> 0;
    candidate.awaitingProbe = true;
    candidate.probedAt = peer.now;
    this.#sent ??= new Map();
    this.#sent.set(id, { candidate, at: peer.now });
    if (this.#sent.size > MAX_REMEMBERED) this.#sent.delete(this.#sent.keys().next().value!);
    const pair = peer.pairOn(candidate) ?? peer.firstPair;
    const verified = peer.isVerified(candidate);
    peer.host.context.bus.send(sendProbe, { ...peer.key, id, pair, path: candidate.path, verified });
    peer.host.context.counters.count("probes");
  }
}
