/** Words what the services have just observed to be wrong. Each problem reads "cause; fix". */
import type { forwarderStatus } from "../../shared/bus/contract/forwarder.ts";
import type { AssociationView } from "../../shared/bus/contract/signaling.ts";
import type { ReplyOf } from "../../shared/bus/declare.ts";
import { formatEndpoint } from "../../shared/net/path.ts";

type ForwarderReply = ReplyOf<typeof forwarderStatus>;

/** What the kernel has just told the forwarder, in the spelling of `hipnet status --json`. */
export interface HostStatus {
  up: boolean;
  addressed: boolean;
  routed: boolean;
  lsi_conflicts: string[];
  faults: string[];
  repairs: number;
}

export function hostStatus({ host }: ForwarderReply): HostStatus | null {
  if (!host) return null;
  const { up, addressed, routed, lsiConflicts, faults, repairs } = host;
  return { up, addressed, routed, lsi_conflicts: lsiConflicts, faults, repairs };
}

/** The first thing that keeps programs from using the device, since each brings the later ones with it. */
export function deviceProblem(device: string, { up, addressed, routed }: HostStatus): string | undefined {
  const fix = "hipnet repairs this unaided, so look in its log for why it cannot";
  if (!up) return `${device} is down or gone; ${fix}`;
  if (!addressed) return `${device} lacks one of this host's HITs or LSIs; ${fix}`;
  if (!routed) return `HITs or LSIs are not routed into ${device}; "ip rule" and "ip route" show what takes them`;
}

export const UNGUARDED = "the guard is not in place, so a clear-text packet that claims a HIT or an LSI can reach " +
  'programs; load nftables with "modprobe nf_tables"';

export function lsiConflict(network: string): string {
  return `the network ${network} overlaps lsi_prefix, so the LSIs in it lead to no peer; ` +
    "set lsi_prefix to a range that this host does not otherwise reach";
}

export function forwarderProblems(reply: ForwarderReply): string[] {
  const host = hostStatus(reply);
  return [
    host && deviceProblem(reply.device, host),
    !reply.guarded && UNGUARDED,
    ...host?.faults ?? [],
    ...host?.lsi_conflicts.map(lsiConflict) ?? [],
  ].filter((problem) => typeof problem === "string");
}

/** Two hosts have answered under one peer's key. */
export interface DuplicateIdentity {
  endpoints: string[];
  seconds_ago: number;
}

export function duplicateIdentity({ duplicateIdentity: seen }: AssociationView): DuplicateIdentity | null {
  return seen ? { endpoints: seen.endpoints.map(formatEndpoint), seconds_ago: seen.secondsAgo } : null;
}

export function duplicateProblem(peer: string, { endpoints, seconds_ago }: DuplicateIdentity): string {
  return `two hosts use the same identity as ${peer}, at ${endpoints.join(" and ")} ` +
    `(seen ${
      Math.round(seconds_ago)
    } s ago); on the copy, delete the key file and restart hipnet, then add its new HIT`;
}
