import { formatEndpoint } from "../../shared/net/path.ts";
import { usesWebSocket } from "../../shared/net/stand_in.ts";
import type { PathManager } from "./association/path_manager.ts";
import type { CandidatePath } from "./paths/candidate_path.ts";

/** What may rank one path before another that is as good, the weightiest first. */
const preferences: [words: string, holds: (chosen: CandidatePath, other: CandidatePath) => boolean][] = [
  ["it is direct", (chosen, other) => !chosen.relayed && other.relayed],
  [
    "mobility.prefer puts its interface first",
    (chosen, other) => chosen.exit.local.userRank < other.exit.local.userRank,
  ],
  ["the routing table chooses its interface", (chosen, other) => chosen.exit.kernelChoice && !other.exit.kernelChoice],
  ["the peer prefers that address", (chosen, other) => chosen.remote.preferred && !other.remote.preferred],
];

/** Why an association uses the path that it does, in words that can follow "because". */
export function choiceInWords({ peer, steering }: PathManager): string | undefined {
  const { current, paths, nominated } = peer;
  if (!current) return undefined;
  if (current.state === "dead") return "no other path answers either";
  const open = paths.all.filter(({ carriesData, remote }) => carriesData && remote.state !== "DEPRECATED");
  const others = open.filter((other) => other !== current && !usesWebSocket(other.path));
  if (usesWebSocket(current.path)) return "no path over UDP has worked lately";
  if (others.length === 0) return "it is the only path";
  if (nominated === current) return "the peer has nominated it";

  const nameOf = ({ exit, path }: CandidatePath): string =>
    exit.ifindex === current.exit.ifindex ? `the path to ${formatEndpoint(path.remote)}` : exit.local.link.name;
  const ahead = open.slice(0, Math.max(0, open.indexOf(current)));
  const left = steering.last?.from && paths.find(steering.last.from);
  for (const path of [...others.filter((other) => other === left), ...ahead]) {
    if (path.state === "dead") return `${nameOf(path)} does not answer`;
    if (path.quality.poor === "lossy") {
      return `${nameOf(path)} loses ${Math.round(100 * path.quality.loss!)}% of probes`;
    }
    if (path.quality.poor === "slow") return `${nameOf(path)} has slowed to ${Math.round(path.roundTrip!)} ms`;
  }
  const recovering = ahead.find(({ proven }) => proven);
  if (recovering) return `${nameOf(recovering)} has not yet worked well for long enough`;
  if (ahead.length > 0) return current.relayed ? "no direct path has answered" : `${nameOf(ahead[0])} has not answered`;
  if (current.quality.poor) return "no other path is clearly better";
  return preferences.find(([, holds]) => holds(current, others[0]))?.[0] ?? "no other path ranks before it";
}
