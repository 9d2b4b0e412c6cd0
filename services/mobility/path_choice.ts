/** Which path an association should send on. One rule serves mobility, multihoming and NAT traversal. */
import type { Handover } from "../../shared/bus/contract/mobility.ts";
import { type Millis, seconds } from "../../shared/runtime/clock.ts";
import type { CandidatePath } from "./candidate_path.ts";
import { compareCosts, ranked } from "./ranking.ts";
import type { Session } from "./session.ts";

/** A new association gives direct paths this long before it settles for a relay. */
export const DIRECT_HEAD_START: Millis = 250;

/** An answer older than this is no ground to leave a path that works. */
const FRESH_FOR = seconds(1.5);

export interface Choice {
  readonly candidate: CandidatePath | undefined;
  readonly reason: Handover["reason"];
}

/** Nothing if the association should stay as it is. */
export function choosePath(session: Session): Choice | undefined {
  const { current, paths, ice, now } = session;
  const open = paths.all.filter((path) => path.carriesData && (!ice || session.isVerified(path)));
  if (!current || !open.includes(current) || current.remote.state === "DEPRECATED") {
    const candidate = bestGuess(session, open);
    const tooSoon = candidate?.relayed && now < session.startedAt + DIRECT_HEAD_START;
    if (candidate === current || tooSoon) return undefined;
    return { candidate, reason: current?.remote.state === "DEPRECATED" ? "peer-moved" : "local-change" };
  }

  const { nominated } = session;
  if (nominated && nominated !== current && nominated.state !== "dead" && open.includes(nominated)) {
    if (nominated.misses === 0) return { candidate: nominated, reason: current.proven ? "better-path" : "path-failed" };
  }

  const proven = open.filter((path) => path !== current && path.proven && session.isVerified(path));
  if (
    current.state === "dead" || (current.state === "untested" && current.misses > 0) || !session.isVerified(current)
  ) {
    const since = Math.max(current.answeredAt, session.chosenAt);
    const candidate = proven.find(({ answeredAt }) => answeredAt > since);
    return candidate && { candidate, reason: "path-failed" };
  }

  if (nominated === current) return undefined;
  const candidate = proven.find((path) => isReady(path, now));
  const better = candidate && compareCosts(paths.cost(candidate), paths.cost(current)) < 0;
  return better ? { candidate, reason: "better-path" } : undefined;
}

/** It works now, and has for long enough that moving to it is not flapping. */
export function isReady(candidate: CandidatePath, now: Millis): boolean {
  return candidate.proven && !candidate.suspect && now - candidate.answeredAt < FRESH_FOR && candidate.isSettled(now);
}

/** RFC 8046 §5.5: an ACTIVE locator, else an UNVERIFIED one on credit, and a DEPRECATED one only if nothing is left. */
function bestGuess(session: Session, open: CandidatePath[]): CandidatePath | undefined {
  return ranked(open, (path) => {
    const verified = session.isVerified(path);
    const deprecated = path.remote.state === "DEPRECATED";
    const stays = deprecated && path === session.current;
    return [deprecated, !stays, path.state === "dead", !verified, verified ? 0 : -path.remote.seenAt];
  })[0];
}
