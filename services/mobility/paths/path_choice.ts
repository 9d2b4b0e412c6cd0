/** Which path an association should send on. One rule serves mobility, multihoming and NAT traversal. */
import type { Handover } from "../../../shared/bus/contract/mobility.ts";
import { usesWebSocket } from "../../../shared/net/stand_in.ts";
import { type Millis, seconds } from "../../../shared/runtime/clock.ts";
import type { CandidatePath } from "./candidate_path.ts";
import { compareCosts, ranked } from "../host/ranking.ts";
import type { TrackedPeer } from "./tracked_peer.ts";

/** A new association gives direct paths this long before it settles for a relay. */
export const DIRECT_HEAD_START: Millis = 250;

/** An answer older than this is no ground to leave a path that works. */
const FRESH_FOR = seconds(1.5);

/** If it was the peer that left a path, this host needs this long to see the reason for itself. */
const LEAST_ABSENCE = seconds(2);

/** Paths are compared by their probes of the last 10 s, and only by so many or more. */
const measurement = { within: seconds(10), probes: 40 };
/** A path is clearly better than a poor one if it has less than this share of its loss, or of its round trip. */
const clearly = { loss: 1 / 4, roundTrip: 1 / 2 };
const MAX_CHALLENGERS = 4;

export interface Choice {
  readonly candidate: CandidatePath | undefined;
  readonly reason: Handover["reason"];
}

/** Returns nothing if the association should stay as it is. */
export function choosePath(peer: TrackedPeer): Choice | undefined {
  const { current, paths, ice, now } = peer;
  const open = paths.all.filter((path) => path.carriesData && (!ice || peer.isVerified(path)));
  if (!current || !open.includes(current) || current.remote.state === "DEPRECATED") {
    const candidate = bestGuess(peer, open);
    const tooSoon = candidate?.relayed && now < peer.startedAt + DIRECT_HEAD_START;
    if (candidate === current || tooSoon) return undefined;
    return { candidate, reason: current?.remote.state === "DEPRECATED" ? "peer-moved" : "local-change" };
  }

  const { nominated } = peer;
  if (nominated && nominated !== current && nominated.state !== "dead" && open.includes(nominated)) {
    if (nominated.misses === 0) return { candidate: nominated, reason: current.proven ? "better-path" : "path-failed" };
  }

  const proven = open.filter((path) => path !== current && path.proven && peer.isVerified(path));
  if (
    current.state === "dead" || (current.state === "untested" && current.misses > 0) || !peer.isVerified(current)
  ) {
    if (now < current.lastChanceUntil) return undefined;
    const since = Math.max(current.answeredAt, peer.chosenAt);
    const answering = proven.filter(({ answeredAt }) => answeredAt > since);
    const candidate = answering.find(({ quality, path }) => !quality.poor && !usesWebSocket(path)) ?? answering[0];
    return candidate && { candidate, reason: "path-failed" };
  }

  if (nominated === current) return undefined;
  const relief = current.quality.poor && challengers(peer).find((path) => isClearlyBetter(peer, path, current));
  if (relief) return { candidate: relief, reason: "path-degraded" };
  const candidate = proven.find((path) => isReady(peer, path));
  const better = candidate && compareCosts(paths.cost(candidate), paths.cost(current)) < 0;
  return better ? { candidate, reason: "better-path" } : undefined;
}

/** Whether a path works now, and well enough and for long enough that moving to it is not flapping. */
export function isReady(peer: TrackedPeer, candidate: CandidatePath): boolean {
  const { now, current, paths } = peer;
  if (!isAnswering(candidate, now) || candidate.suspect || now < candidate.leftAt + LEAST_ABSENCE) return false;
  // TCP hides loss, so a WebSocket is never kept for its quality.
  if (current && usesWebSocket(current.path) && !usesWebSocket(candidate.path)) return true;
  const { quality } = candidate;
  if (quality.good && !quality.isInDoubt(now)) {
    // What ails one path may ail another, so a first answer is then not enough.
    return isMeasured(peer, candidate) || !paths.all.some((path) => path.quality.poor);
  }
  // Between two paths that are both bad, preference decides unless it would make things worse.
  if (!current?.quality.suspicious || !isMeasured(peer, candidate)) return false;
  const slower = quality.poor === "slow" && candidate.roundTrip! > current.roundTrip!;
  return !slower && quality.loss! <= current.quality.loss!;
}

/** Whether this host or the peer would rather use a path than the one in use, if both were good. */
export function outranks({ paths, ice, nominated, initiator, current }: TrackedPeer, path: CandidatePath): boolean {
  if (ice && !initiator && nominated) return path === nominated;
  return compareCosts(paths.cost(path), paths.cost(current!)) < 0 ||
    (!ice && compareCosts(paths.localCost(path), paths.localCost(current!)) < 0);
}

/** The few paths that may replace one in use whose quality is in doubt, the most preferred first. */
export function challengers(peer: TrackedPeer): CandidatePath[] {
  const { current, paths, nominated } = peer;
  if (!current?.quality.suspicious || nominated === current) return [];
  const others = paths.all.filter((path) => path !== current && peer.isUsable(path) && !usesWebSocket(path.path));
  const promising = ranked(others, ({ quality, exit }) => [!!quality.poor, exit.ifindex === current.exit.ifindex]);
  return others.filter((path) => promising.indexOf(path) < MAX_CHALLENGERS);
}

export function isMeasured(peer: TrackedPeer, { quality }: CandidatePath): boolean {
  return quality.since(measuredFrom(peer)).count >= measurement.probes;
}

/** A host that is short of CPU time probes more slowly, so it has to look further back for enough probes. */
function measuredFrom({ now, host }: TrackedPeer): Millis {
  return now - Math.max(measurement.within, 2 * measurement.probes * host.lateness.leastWait);
}

function isAnswering(candidate: CandidatePath, now: Millis): boolean {
  return candidate.proven && now - candidate.answeredAt < FRESH_FOR && candidate.isSettled(now);
}

function isClearlyBetter(peer: TrackedPeer, candidate: CandidatePath, current: CandidatePath): boolean {
  if (!isAnswering(candidate, peer.now) || !isMeasured(peer, candidate)) return false;
  const { quality, roundTrip } = candidate;
  if (current.quality.poor === "slow") return quality.good && roundTrip! < clearly.roundTrip * current.roundTrip!;
  return Math.max(quality.loss!, quality.since(measuredFrom(peer)).loss) < clearly.loss * current.quality.loss!;
}

/** RFC 8046 §5.5: an ACTIVE locator, else an UNVERIFIED one on credit, and a DEPRECATED one only if nothing is left. */
function bestGuess(peer: TrackedPeer, open: CandidatePath[]): CandidatePath | undefined {
  return ranked(open, (path) => {
    const verified = peer.isVerified(path);
    const deprecated = path.remote.state === "DEPRECATED";
    const stays = deprecated && path === peer.current;
    return [deprecated, !stays, path.state === "dead", !verified, verified ? !!path.quality.poor : -path.remote.seenAt];
  })[0];
}
