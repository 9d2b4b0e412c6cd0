/** Which path an association should send on. One rule serves mobility, multihoming and NAT traversal. */
import type { Handover } from "../../../shared/bus/contract/mobility.ts";
import { type Millis, seconds } from "../../../shared/runtime/clock.ts";
import type { CandidatePath } from "./candidate_path.ts";
import { compareCosts, ranked } from "../host/ranking.ts";
import type { TrackedPeer } from "./tracked_peer.ts";

/** A new association gives direct paths this long before it settles for a relay. */
export const DIRECT_HEAD_START: Millis = 250;

/** An answer older than this is no ground to leave a path that works. */
const FRESH_FOR = seconds(1.5);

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
    const since = Math.max(current.answeredAt, peer.chosenAt);
    const candidate = proven.find(({ answeredAt }) => answeredAt > since);
    return candidate && { candidate, reason: "path-failed" };
  }

  if (nominated === current) return undefined;
  const candidate = proven.find((path) => isReady(path, now));
  const better = candidate && compareCosts(paths.cost(candidate), paths.cost(current)) < 0;
  return better ? { candidate, reason: "better-path" } : undefined;
}

/** Whether a path works now, and has for long enough that moving to it is not flapping. */
export function isReady(candidate: CandidatePath, now: Millis): boolean {
  return candidate.proven && !candidate.suspect && now - candidate.answeredAt < FRESH_FOR && candidate.isSettled(now);
}

/** RFC 8046 §5.5: an ACTIVE locator, else an UNVERIFIED one on credit, and a DEPRECATED one only if nothing is left. */
function bestGuess(peer: TrackedPeer, open: CandidatePath[]): CandidatePath | undefined {
  return ranked(open, (path) => {
    const verified = peer.isVerified(path);
    const deprecated = path.remote.state === "DEPRECATED";
    const stays = deprecated && path === peer.current;
    return [deprecated, !stays, path.state === "dead", !verified, verified ? 0 : -path.remote.seenAt];
  })[0];
}
