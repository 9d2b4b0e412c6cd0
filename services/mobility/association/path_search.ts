import { stateDoubted } from "../../../shared/bus/contract/forwarder.ts";
import { checksFailed } from "../../../shared/bus/contract/mobility.ts";
import { type Millis, seconds } from "../../../shared/runtime/clock.ts";
import { type CandidatePath, NEVER } from "../paths/candidate_path.ts";
import type { TrackedPeer } from "../paths/tracked_peer.ts";
import { SparePortTrials } from "./spare_port_trials.ts";

const FIRST_INTERVAL = seconds(1);
const LONGEST_INTERVAL = { active: seconds(2), idle: seconds(30) };
/** On a host that is short of CPU time, a round lasts as long as this many answers take. */
const ANSWERS_PER_ROUND = 3;

/** The round in which each further remedy is first tried. */
const rounds = { sparePort: 2, checksFailed: 3, giveUpIdle: 4, doubtDespiteAnswers: 6 };

/** OpenHIP takes a second over a readdress. */
const SLOW_PEER_PATIENCE = seconds(3);

/** The parts of an association through which the search acts. */
export interface SearchMeans {
  readonly announcer: { readonly announcedAt: Millis; sparePort?: number; repeat(): void };
  readonly prober: { readonly everAnswered: boolean; timeout(path: CandidatePath | undefined): Millis };
  /** Asks the servers how they see this host now. */
  recheckServers(): void;
}

/** Tries one remedy after another while no path works, and a spare port while only a relayed one does. */
export class PathSearch {
  readonly #peer: TrackedPeer;
  readonly #means: SearchMeans;
  readonly #spare: SparePortTrials;
  #lost?: { readonly since: Millis; round: number; roundAt: Millis; doubtAt: Millis };
  /** When this host last lost an address that the peer knew. */
  hostMovedAt = NEVER;

  constructor(peer: TrackedPeer, means: SearchMeans) {
    this.#peer = peer;
    this.#means = means;
    this.#spare = new SparePortTrials(peer, means.announcer);
  }

  /** Applies the remedies that are due, and returns when it next has work. */
  run(): Millis {
    const { lost, now, current, host } = this.#peer;
    if (!lost || this.#peer.unmanaged || (host.locals.fit.length === 0 && !current)) {
      this.#lost = undefined;
      return this.#spare.run();
    }
    // Without any path, the checks or the announcement that are under way get the first interval.
    const state = this.#lost ??= { since: now, round: 0, roundAt: current ? NEVER : now, doubtAt: Infinity };
    if (now >= state.doubtAt) {
      state.doubtAt = Infinity;
      if (this.#peerMayHaveForgotten()) host.context.bus.send(stateDoubted, this.#peer.key);
    }
    if (now >= this.#nextRoundAt()) this.#startRound();
    return Math.min(state.doubtAt, this.#nextRoundAt());
  }

  /** There are new paths to try, which get every remedy afresh. */
  restart(): void {
    this.#lost = undefined;
  }

  #nextRoundAt(): Millis {
    const { active, current, heardAt, id, host } = this.#peer;
    const { round, roundAt } = this.#lost!;
    const peerCannotFindUs = !current || this.hostMovedAt > heardAt;
    // Other peers find this host through its server, however idle that association is.
    if (!active && !peerCannotFindUs && !host.servers.has(id) && round >= rounds.giveUpIdle) return Infinity;
    const backoff = FIRST_INTERVAL * 2 ** Math.min(5, Math.max(0, round - 2));
    const interval = Math.min(backoff, LONGEST_INTERVAL[active ? "active" : "idle"]);
    return roundAt + Math.max(interval, ANSWERS_PER_ROUND * host.lateness.leastWait, host.signaling.roundTrip);
  }

  #startRound(): void {
    const peer = this.#peer;
    const { now, current, ice, host, singleHomedOnly } = peer;
    const state = this.#lost!;
    const round = state.round++;
    state.roundAt = now;
    state.doubtAt = Math.min(state.doubtAt, now + 2 * this.#means.prober.timeout(current));
    if (round === 0 && current) host.context.log.warn("no path to the peer answers", { peer: peer.key.peer });
    if (round === rounds.sparePort && peer.udp && !singleHomedOnly) this.#spare.use();
    peer.retestAllPaths();
    if (current && round > 0) current.triggered = true;
    if (ice && round === rounds.checksFailed && !current) {
      host.context.bus.send(checksFailed, peer.exchangeKey);
      host.context.log.warn("no connectivity check succeeded; set relay = true on a server that both hosts reach", {
        peer: peer.key.peer,
      });
    }
    if (singleHomedOnly || (peer.active && round > 2 && round % 4 !== 0)) return;
    this.#means.announcer.repeat();
    if (!host.servers.has(peer.id)) this.#means.recheckServers();
  }

  #peerMayHaveForgotten(): boolean {
    const { now, heardAt, chosenAt, singleHomedOnly, current } = this.#peer;
    const { since, round } = this.#lost!;
    if (singleHomedOnly && now - Math.max(this.hostMovedAt, this.#means.announcer.announcedAt) < SLOW_PEER_PATIENCE) {
      return false;
    }
    const silent = chosenAt !== NEVER && heardAt < Math.min(since, now - FIRST_INTERVAL);
    // Signaling may get through while the two hosts disagree about the SAs. New ones cure that too.
    const longBroken = round % rounds.doubtDespiteAnswers === 0 && (this.#means.prober.everAnswered || !current);
    return silent || longBroken || (chosenAt !== NEVER && heardAt < now - 2 * LONGEST_INTERVAL.active);
  }
}
