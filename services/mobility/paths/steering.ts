import { type Handover, handover } from "../../../shared/bus/contract/mobility.ts";
import { formatEndpoint, type Path, pathId } from "../../../shared/net/path.ts";
import { type Millis, seconds } from "../../../shared/runtime/clock.ts";
import { type CandidatePath, NEVER } from "./candidate_path.ts";
import { PathQuality } from "./path_quality.ts";
import type { TrackedPeer } from "./tracked_peer.ts";

/** Two hosts that prefer different paths would follow each other back and forth, so one wrong turn ends that. */
const FOLLOW_PAUSE = seconds(30);

/** A peer that arrives on a path which this host has only just left is still following it there. */
const FOLLOW_LAG = seconds(1);

export interface SteeringOwner {
  /** Asks the servers how they see this host now, since a NAT may have given it another outer address. */
  recheckServers(): void;
}

/** Changes the path of an association, and keeps the record of that. */
export class Steering {
  readonly #peer: TrackedPeer;
  readonly #owner: SteeringOwner;
  /** The path that was left to follow the peer's packets. */
  #leftToFollow?: CandidatePath;
  #followFrom = NEVER;
  #lastPath?: Path;
  #unreported = false;
  handovers = 0;
  last?: Handover & { at: Millis };

  constructor(peer: TrackedPeer, owner: SteeringOwner) {
    this.#owner = owner;
    this.#peer = peer;
    this.#lastPath = peer.current?.path;
  }

  moveTo(candidate: CandidatePath | undefined, reason: Handover["reason"]): void {
    const peer = this.#peer;
    const { now, current } = peer;
    const turnsBack = candidate && candidate === this.#leftToFollow && now < peer.chosenAt + FOLLOW_PAUSE;
    if (turnsBack && current?.state !== "dead") this.#followFrom = now + FOLLOW_PAUSE;
    this.#leftToFollow = undefined;
    if (current) current.leftAt = now;
    if (reason === "path-degraded") current?.damper.failed(now);
    peer.paths.current = candidate;
    peer.chosenAt = now;
    if (!candidate) return;
    peer.unmanaged = false;
    if (!candidate.proven && peer.active && peer.isVerified(candidate)) candidate.suspect = true;
    const from = this.#lastPath;
    this.#lastPath = candidate.path;
    if (!from || pathId(from) === candidate.id) return;
    this.handovers++;
    this.last = { from, to: candidate.path, reason, at: now };
    this.#unreported = true;
  }

  /** The peer's data has begun to arrive on this path. With ICE, no data may go there before it has been checked. */
  peerArrivedOn(candidate: CandidatePath): void {
    const { now, ice, lost } = this.#peer;
    const stillLossy = candidate.quality.poor && candidate.quality.isInDoubt(now);
    const mayFollow = lost || (!stillLossy && now >= Math.max(this.#followFrom, candidate.leftAt + FOLLOW_LAG));
    if (!ice && candidate.carriesData && mayFollow) this.follow(candidate);
    else this.compare(candidate);
  }

  /** Sends where the peer's packets come from, on credit if need be, and probes the old path in case that was wrong. */
  follow(candidate: CandidatePath): void {
    const old = this.#peer.current;
    if (candidate.state === "dead") candidate.forgetProbes();
    // The peer has gone on measuring the path, which this host may not have.
    if (!candidate.quality.good) candidate.quality = new PathQuality();
    this.moveTo(candidate, "peer-moved");
    this.#leftToFollow = old;
    if (old) old.suspect = true;
  }

  /** Has both this path and the one in use tested, so that the one that answers wins. */
  compare(candidate: CandidatePath): void {
    candidate.suspect = true;
    if (!this.#peer.isVerified(candidate)) candidate.triggered = true;
    this.retestCurrent();
  }

  /** Has the path in use probed afresh, so that one missed probe is enough to leave it for a path that answers. */
  retestCurrent(): void {
    const { current } = this.#peer;
    if (!current) return;
    if (current.proven && !current.awaitingProbe) current.forgetProbes();
    current.suspect = true;
  }

  /** Logs and publishes the latest handover, once. */
  report(): void {
    if (!this.#unreported) return;
    this.#unreported = false;
    const { key, id, ice, active, current, host: { context, servers } } = this.#peer;
    const { from, to, reason } = this.last!;
    context.bus.send(handover, { ...key, from, to, reason });
    context.counters.count("handovers");
    const fields = { peer: key.peer, reason, local: to.local, remote: formatEndpoint(to.remote) };
    // A move of a host with many idle peers would flood the log.
    context.log[active ? "info" : "debug"]("handover", { ...fields, relayed: current?.relayed || undefined });
    // A path through NATs that fails may mean that this host's outer address has changed.
    if (ice && reason === "path-failed" && !servers.has(id)) this.#owner.recheckServers();
  }
}
