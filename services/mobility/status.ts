import type { MobilityView } from "../../shared/bus/contract/mobility.ts";
import type { Association } from "./association.ts";
import type { CandidatePath } from "./candidate_path.ts";
import { ranked } from "./ranking.ts";

function problemOf({ state, echoedAt, failedAt }: CandidatePath): string | undefined {
  if (state !== "dead") return undefined;
  return echoedAt > failedAt ? "signaling gets through, but ESP does not" : "nothing gets through";
}

export function viewOf({ session, steering: { handovers, last: lastHandover } }: Association): MobilityView {
  const { now, current, unreachableSince } = session;
  const inUse = (candidate: CandidatePath): boolean => session.pairOn(candidate) !== undefined;
  const paths = session.paths.all.filter(({ remote, carriesData }) => carriesData && remote.state !== "DEPRECATED");
  return {
    ...session.key,
    relayed: current?.relayed ?? false,
    locators: ranked(session.locators.all, (locator) => [locator !== current?.remote]).map((locator) => ({
      ...locator.endpoint,
      state: locator.state,
      preferred: locator === current?.remote,
      lifetime: locator.expiresAt === Infinity ? undefined : Math.max(0, Math.round((locator.expiresAt - now) / 1000)),
    })),
    paths: ranked([...new Set([...current ? [current] : [], ...paths])], (path) => [!inUse(path)]).map((candidate) => ({
      path: candidate.path,
      interface: candidate.exit.local.link.name,
      state: candidate.state,
      inUse: inUse(candidate),
      relayed: candidate.relayed,
      roundTrip: candidate.roundTrip && Math.round(100 * candidate.roundTrip) / 100,
      problem: problemOf(candidate),
    })),
    unreachableFor: unreachableSince === undefined ? undefined : Math.round(now - unreachableSince),
    handovers,
    lastHandover: lastHandover && { ...lastHandover, age: Math.round(now - lastHandover.at) },
  };
}
