import { type Millis, seconds } from "../../../shared/runtime/clock.ts";
import { type CandidatePath, NEVER } from "./candidate_path.ts";
import type { HostLoad, TrafficReport } from "./host_load.ts";
import { challengers, isMeasured, isReady, outranks } from "./path_choice.ts";
import type { TrackedPeer } from "./tracked_peer.ts";

const intervals = {
  /** A decision waits for the result. */
  urgent: 25,
  /** Traffic returns to the path once it has proved good. */
  healing: 100,
  routine: 250,
  /** Traffic is so dense that its own gaps show loss. */
  witnessed: 500,
  /** The host has no probes to spare. */
  refused: seconds(1),
};

/** A path is measured at once until it has this many samples, so that its first failure is already timed by them. */
const FIRST_SAMPLES = 8;
/** Traffic is reported a second late, so an association counts as busy for this long after its base exchange. */
const OPENING = seconds(1.5);
const REPORT_OVERDUE = seconds(1.2);
/** The peer's probes on a dead path leave gaps too, so fewer missing packets in a second are no sign of loss. */
const LEAST_MISSING = 3;

/**
 * Measures the loss and delay of the paths that work. Its probes do not wait for each other's answers, and it sends none
 * on an idle association, nor on a standby path while the one in use is good and preferred.
 */
export class Surveyor {
  #judgedAt = NEVER;

  constructor(
    private readonly peer: TrackedPeer,
    private readonly load: HostLoad,
    private readonly prober: { survey(candidate: CandidatePath): void },
  ) {}

  /** Judges each path, now that the last second's traffic is known. */
  traffic({ missing = 0 }: TrafficReport): void {
    const { now, current, inbound = current } = this.peer;
    if (inbound && missing >= LEAST_MISSING) inbound.quality.lossSeenAt = now;
    // A standby path may share a bottleneck with the one in use, at the peer's end.
    this.#judge(({ exit }) => this.load.isHeavy(exit.ifindex) || this.load.isHeavy(current?.exit.ifindex));
  }

  /** Judges them when a report is overdue. Loss makes TCP pause, and a second without traffic is not reported. */
  catchUp(): void {
    const { now, active, current, trafficAt, receivedAt } = this.peer;
    if (!active || now < this.#judgedAt + REPORT_OVERDUE) return;
    this.#judge(() => false);
    // The peer's data may have ended because the path has, and a host that only receives has no other sign of that.
    if (current && receivedAt > trafficAt - REPORT_OVERDUE && current.answeredAt < trafficAt) current.suspect = true;
  }

  /** When `catchUp` next has work. */
  get overdueAt(): Millis {
    return this.peer.active && !this.peer.lost ? this.#judgedAt + REPORT_OVERDUE : Infinity;
  }

  /** Sends the probes that are due, and returns when it next has work. */
  run(): Millis {
    const { now, paths, active, lost, startedAt, host } = this.peer;
    if (lost || (!active && now > startedAt + OPENING)) return Infinity;
    let next = Infinity;
    for (const candidate of paths.all) {
      const interval = Math.max(this.#interval(candidate), host.lateness.leastWait);
      if (interval === Infinity) continue;
      if (now >= candidate.surveyedAt + interval) {
        const allowed = this.load.mayProbe(now, interval < intervals.routine);
        candidate.surveyedAt = allowed ? now : now + intervals.refused;
        if (allowed) this.prober.survey(candidate);
      }
      next = Math.min(next, candidate.surveyedAt + interval);
    }
    return next;
  }

  #judge(isLoaded: (candidate: CandidatePath) => boolean): void {
    const { now, paths } = this.peer;
    this.#judgedAt = now;
    for (const candidate of paths.all) candidate.quality.judge(now, isLoaded(candidate));
  }

  #interval(candidate: CandidatePath): Millis {
    const { peer } = this;
    if (!candidate.carriesData || candidate.state === "dead" || !peer.isVerified(candidate)) return Infinity;
    if (peer.pairOn(candidate) !== undefined) return this.#intervalInUse(candidate);
    if (!peer.active || candidate.state !== "working") return Infinity;
    const isChallenger = challengers(peer).includes(candidate);
    if (isChallenger && !isMeasured(peer, candidate)) return intervals.urgent;
    const wanted = peer.balances || outranks(peer, candidate);
    if (wanted && !isReady(peer, candidate)) return intervals.healing;
    return isChallenger ? intervals.routine : Infinity;
  }

  #intervalInUse({ quality, misses, state, exit }: CandidatePath): Millis {
    const { now, active, hasStandby, id, host, nominated, current } = this.peer;
    const inDoubt = active && quality.isInDoubt(now);
    // A server gets no traffic, yet its round trip is needed when it has to be found again in a hurry.
    const unknownServer = quality.sampleCount === 0 && host.servers.has(id);
    if (!hasStandby) return inDoubt || unknownServer ? intervals.routine : Infinity;
    if (misses > 0) return intervals.urgent;
    // Until a first answer, more probes would tell nothing more.
    if (quality.sampleCount < FIRST_SAMPLES) return state === "working" ? intervals.urgent : intervals.routine;
    // The controlling host chooses, so this one measures only for `status`.
    if (nominated === current) return inDoubt ? intervals.routine : Infinity;
    if (inDoubt) return quality.poor === "lossy" ? intervals.routine : intervals.urgent;
    return !active ? Infinity : this.load.isHeavy(exit.ifindex) ? intervals.witnessed : intervals.routine;
  }
}
