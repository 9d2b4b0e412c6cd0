import type { MobilityView } from "../../shared/bus/contract/mobility.ts";
import type { PathManager } from "./association/path_manager.ts";
import { choiceInWords } from "./choice_in_words.ts";
import type { CandidatePath } from "./paths/candidate_path.ts";
import type { LocalAddresses } from "./host/local_addresses.ts";
import { ranked } from "./host/ranking.ts";

function problemOf({ state, echoedAt, failedAt, exit }: CandidatePath, locals: LocalAddresses): string | undefined {
  if (state !== "dead") return undefined;
  if (echoedAt > failedAt) return "signaling gets through, but ESP does not";
  const cause = !exit.kernelChoice && locals.problemOf(exit.local);
  return cause ? `nothing gets through: ${cause}` : "nothing gets through";
}

export function viewOf(manager: PathManager): MobilityView {
  const { peer, steering: { handovers, last: lastHandover } } = manager;
  const { now, current, unreachableSince } = peer;
  const inUse = (candidate: CandidatePath): boolean => peer.pairOn(candidate) !== undefined;
  const paths = peer.paths.all.filter(({ remote, carriesData }) => carriesData && remote.state !== "DEPRECATED");
  return {
    ...peer.key,
    relayed: current?.relayed ?? false,
    locators: ranked(peer.locators.all, (locator) => [locator !== current?.remote]).map((locator) => ({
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
      loss: candidate.quality.loss && Math.round(1000 * candidate.quality.loss) / 1000,
      poor: candidate.quality.poor,
      problem: problemOf(candidate, peer.host.locals),
    })),
    chosenBecause: choiceInWords(manager),
    unreachableFor: unreachableSince === undefined ? undefined : Math.round(now - unreachableSince),
    handovers,
    lastHandover: lastHandover && { ...lastHandover, age: Math.round(now - lastHandover.at) },
  };
}
