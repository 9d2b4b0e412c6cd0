import { sendProbe } from "../../../shared/bus/contract/forwarder.ts";
import { usesWebSocket } from "../../../shared/net/stand_in.ts";
import { type Millis, seconds } from "../../../shared/runtime/clock.ts";
import { AT_ONCE, type CandidatePath, NEVER } from "./candidate_path.ts";
import { challengers, outranks } from "./path_choice.ts";
import type { TrackedPeer } from "./tracked_peer.ts";

const MISSES_UNTIL_DEAD = 3;
/** A path is dead after a silence and three timeouts: 250 ms at the brisk pace, and 650 ms at the usual one. */
const paces = { brisk: { silence: 100, timeout: 50 }, usual: { silence: 200, timeout: 150 } };
const LONGEST_SILENCE = seconds(3.2);

const timeouts = {
  /** The most until a probe has been answered (RFC 6298 §2.1). */
  first: seconds(1),
  /** The peer's data arrives on the path, so the probe may only be waiting in a queue. */
  routine: seconds(2),
  longest: seconds(3),
  /** The forwarder has not yet sent the probe, so it is this host that is late. */
  unsent: seconds(5),
};

const SILENCES_UNTIL_DOUBT = 3;
/** Answers to this many probes still count, however late. */
const MAX_REMEMBERED = 256;
/** A probe is lost once a later one has been answered, and it is two round trips old and this old. */
const LEAST_REORDERING: Millis = 100;
/** A loss that comes to light later than this is no news. */
const STALE_AFTER = seconds(5);
/** Once another path has answered, a silent one gets its round trip and this long. */
const LAST_CHANCE: Millis = 10;

/** How long a path may go without an answer before it is probed, while the association carries traffic. */
const intervals = {
  inUse: seconds(3),
  /** The path has an SA pair of its own, which may carry no flow just now. */
  balanced: seconds(1),
  /** The path is in use, but the peer's data arrives by another, and so says nothing of this one. */
  unconfirmed: 250,
  /** The path may take over from the one in use. */
  contender: 500,
  /** The path is dead, but has worked before. */
  dead: seconds(1),
  /** The longest interval for a path that has never worked. */
  hopeless: seconds(30),
};

/** Haste pays only where there is another path to go to, and is safe only where answers come like clockwork. */
function paceOf(peer: TrackedPeer, candidate: CandidatePath | undefined): { silence: Millis; timeout: Millis } {
  // In a WebSocket, one lost segment holds up all answers until TCP has sent it again.
  const regular = candidate?.quality.isSteady(peer.now) && !usesWebSocket(candidate.path);
  return regular && peer.hasStandby ? paces.brisk : paces.usual;
}

/** How long data may go unanswered on a path. It grows in steps, so that the forwarder is not told of each small change of the round trip. */
export function silenceAfter(peer: TrackedPeer, candidate: CandidatePath): Millis {
  const { silence } = paceOf(peer, candidate);
  const needed = Math.max(silence, 2 * (candidate.roundTrip ?? 0), peer.patience);
  return Math.min(LONGEST_SILENCE, silence * 2 ** Math.ceil(Math.log2(needed / silence)));
}

interface Probe {
  readonly candidate: CandidatePath;
  readonly at: Millis;
  /** Whether it is lost says nothing of the path's quality, since the path did not work at all. */
  excused?: boolean;
}

/** Finds out which paths carry ESP, by sending echoes through the SA. It leaves an idle association alone. */
export class Prober {
  readonly #peer: TrackedPeer;
  readonly #firstTimeout: Millis;
  #sent?: Map<number, Probe>;
  #nextId: number;
  /** The latest round trip of the path in use, which stands in for that of a path that has not answered yet. */
  #roundTrip?: Millis;
  /** The forwarder says when it has sent a probe. */
  #getsReceipts = false;
  /** The peer has answered a probe at least once, so its firewall does not filter them. */
  everAnswered = false;

  /** `ofExchange` is the round trip of the base exchange, which times the probes until one has been answered. */
  constructor(peer: TrackedPeer, ofExchange: Millis = Infinity) {
    this.#peer = peer;
    this.#firstTimeout = Math.min(timeouts.first, 3 * ofExchange);
    this.#nextId = new DataView(peer.host.context.random(4).buffer).getUint32(0);
  }

  timeout(candidate: CandidatePath | undefined): Millis {
    const roundTrip = candidate?.roundTrip ?? this.#roundTrip;
    const least = paceOf(this.#peer, candidate).timeout;
    const usual = Math.max(least, roundTrip === undefined ? this.#firstTimeout : 3 * roundTrip);
    return Math.min(timeouts.longest, Math.max(usual, this.#peer.patience));
  }

  /** The forwarder has sent a probe, whose time now begins to run. */
  sent(id: number): void {
    this.#getsReceipts = true;
    const candidate = this.#sent?.get(id)?.candidate;
    if (candidate?.awaitedProbe === id) candidate.probeLeftAt = this.#peer.now;
  }

  /** The probes that the forwarder has not said it has sent may never have reached it, and are no longer awaited. */
  forgetUnsent(): void {
    for (const candidate of this.#peer.paths.all) {
      if (candidate.probeLeftAt === undefined) candidate.awaitedProbe = undefined;
    }
  }

  /** Returns false if it only confirms that the path in use is well, so that nothing needs deciding. */
  answered(id: number): boolean {
    const peer = this.#peer;
    const { now, current } = peer;
    const probe = this.#sent?.get(id);
    if (!probe) {
      peer.host.context.counters.drop("unknown-probe");
      return false;
    }
    this.#sent?.delete(id);
    const { candidate, at } = probe;
    const wasWell = candidate === current && candidate.proven && !candidate.suspect && !candidate.awaitingProbe;
    const [silence, { lossSeenAt }] = [silenceAfter(peer, candidate), candidate.quality];
    const [sample, before] = [now - at, candidate.roundTrip ?? now - at];
    if (sample > before && sample > this.timeout(candidate)) peer.answeredLate(sample);
    // The estimate falls faster than it rises, so that one stall does not slow the detection of failures for long.
    candidate.roundTrip = before + (sample - before) * (sample < before ? 0.75 : 0.25);
    if (candidate === current || this.#roundTrip === undefined) this.#roundTrip = candidate.roundTrip;
    candidate.quality.answered(at, sample);
    this.#countLosses(probe);
    candidate.forgetProbes();
    Object.assign(candidate, { state: "working", suspect: false, answeredAt: now });
    candidate.damper.recovered(now);
    // If it was the peer that was late, or a link that both paths share, the answer on the path in use is just behind.
    if (current?.misses && current.roundTrip !== undefined && current.lastChanceUntil === NEVER) {
      current.lastChanceUntil = now + current.roundTrip + LAST_CHANCE;
    }
    peer.heardAt = now;
    this.everAnswered = true;
    return !wasWell || candidate.quality.lossSeenAt !== lossSeenAt || silenceAfter(peer, candidate) !== silence;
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
      if (!candidate.awaitingProbe && this.#peer.now >= this.#dueAt(candidate)) {
        candidate.awaitedProbe = this.#send(candidate, { receipt: true });
        candidate.probedAt = this.#peer.now;
        candidate.probeLeftAt = this.#getsReceipts ? undefined : candidate.probedAt;
      }
      next = Math.min(next, this.#dueAt(candidate));
    }
    return next;
  }

  /** Sends a probe that only measures: nothing waits for its answer. */
  survey(candidate: CandidatePath): void {
    this.#send(candidate, { receipt: !this.#getsReceipts });
  }

  /** Has the peer follow to a path now. The next data would do that too, but its answer would go by the old path. */
  lead(candidate: CandidatePath): void {
    this.#send(candidate, { leads: true });
  }

  /** Only a later answer shows that a probe is lost and not held up, since a stalled link keeps its packets in order. */
  #countLosses({ candidate, at }: Probe): void {
    const { now } = this.#peer;
    const wasOut = candidate.state === "dead" || candidate.answeredAt === NEVER;
    const overdue = now - Math.max(LEAST_REORDERING, 2 * candidate.roundTrip!);
    for (const [id, earlier] of this.#sent!) {
      if (earlier.candidate !== candidate || earlier.at >= at) continue;
      earlier.excused ||= wasOut || earlier.at < now - STALE_AFTER;
      if (!earlier.excused) candidate.quality.lossSeenAt = now;
      if (earlier.at > overdue) continue;
      this.#sent!.delete(id);
      if (!earlier.excused) candidate.quality.lost(earlier.at);
    }
  }

  #missed(candidate: CandidatePath): void {
    const peer = this.#peer;
    candidate.awaitedProbe = undefined;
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
    // A lossy path often misses three probes. Its loss keeps traffic away, so these need not count as relapses.
    if (inUse || (candidate.answeredAt !== NEVER && !candidate.quality.suspicious)) candidate.damper.failed(peer.now);
  }

  /** Some peers answer no probe. With no other path to hurry to, only data that keeps going unanswered counts then. */
  #mayFilterPings(): boolean {
    const { paths, silences, id, host } = this.#peer;
    return !this.everAnswered && silences < SILENCES_UNTIL_DOUBT && paths.all.length === 1 && !host.servers.has(id);
  }

  #dueAt(candidate: CandidatePath): Millis {
    const peer = this.#peer;
    if (candidate.awaitingProbe) return this.#missedAt(candidate);
    if (!candidate.carriesData || !(peer.isVerified(candidate) || candidate === peer.current)) return Infinity;
    if (candidate.suspect) return AT_ONCE;
    const interval = peer.active ? Math.max(this.#interval(candidate), peer.host.lateness.leastWait) : Infinity;
    return interval === Infinity ? Infinity : Math.max(candidate.probedAt, candidate.answeredAt) + interval;
  }

  #missedAt(candidate: CandidatePath): Millis {
    const { current, inbound = current } = this.#peer;
    if (candidate.probeLeftAt === undefined) return candidate.probedAt + timeouts.unsent;
    const routine = candidate === current && inbound === current && candidate.proven && !candidate.suspect;
    return candidate.probeLeftAt + Math.max(this.timeout(candidate), routine ? timeouts.routine : 0);
  }

  #interval(candidate: CandidatePath): Millis {
    const peer = this.#peer;
    const { current, inbound, lost, balances } = peer;
    if (lost) return intervals.contender;
    if (candidate === current) {
      return inbound && inbound !== current
        ? Math.min(intervals.unconfirmed, silenceAfter(peer, current))
        : intervals.inUse;
    }
    if (candidate.state !== "dead" && peer.pairOn(candidate) !== undefined) return intervals.balanced;
    const rival = outranks(peer, candidate);
    if (candidate.state !== "dead") {
      const contends = rival || (balances && !candidate.isSettled(peer.now)) || challengers(peer).includes(candidate);
      return contends ? intervals.contender : balances ? intervals.inUse : Infinity;
    }
    const wanted = rival || balances || current!.quality.poor;
    if (candidate.answeredAt !== NEVER || candidate.learned) {
      return wanted || candidate.remote.listed ? intervals.dead : Infinity;
    }
    const backoff = intervals.dead * 2 ** Math.min(5, candidate.misses - MISSES_UNTIL_DEAD);
    return wanted ? Math.min(intervals.hopeless, backoff) : Infinity;
  }

  /** Returns the probe's id. */
  #send(candidate: CandidatePath, options: { receipt?: boolean; leads?: boolean }): number {
    const peer = this.#peer;
    const id = this.#nextId = (this.#nextId + 1) >>> 0;
    this.#sent ??= new Map();
    this.#sent.set(id, { candidate, at: peer.now });
    if (this.#sent.size > MAX_REMEMBERED) this.#sent.delete(this.#sent.keys().next().value!);
    const pair = peer.pairOn(candidate) ?? peer.firstPair;
    const verified = peer.isVerified(candidate);
    peer.host.context.bus.send(sendProbe, { ...peer.key, id, pair, path: candidate.path, verified, ...options });
    peer.host.context.counters.count("probes");
    return id;
  }
}
