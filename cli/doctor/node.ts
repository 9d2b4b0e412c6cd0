import type { Settings } from "../../shared/config/settings.ts";
import { causeOf, UserError } from "../../shared/runtime/user_error.ts";
import { connectBus, NotRunning, settingsInForce } from "../client/running_node.ts";
import { ago } from "../status/devices.ts";
import { unreloaded } from "../status/files.ts";
import { duplicateProblem } from "../status/problems.ts";
import { gatherStatus, type PeerStatus, type Status } from "../status/report.ts";
import { explained, fail, type Finding, ok, warn } from "./finding.ts";

const MAX_PEERS_REPORTED = 16;

export interface NodeState {
  readonly finding: Finding;
  readonly status?: Status;
  /** The node is known not to run, as opposed to being out of reach. */
  readonly stopped: boolean;
}

function checkServices({ missing, services }: Status): Finding {
  const names = (replicas: typeof services): string => [...new Set(replicas.map(({ name }) => name))].join(", ");
  if (missing.length > 0) {
    return fail("bus", `no answer from ${missing.join(", ")}`, "the node's log says why; restart what has stopped");
  }
  const starting = names(services.filter(({ ready }) => !ready));
  if (starting) return warn("bus", `not yet ready: ${starting}`, "if that lasts, the node's log says why");
  return ok("bus", `${names(services)} answer`);
}

export async function checkBus(settings: Settings): Promise<NodeState> {
  try {
    await using bus = await connectBus(settings);
    const status = await gatherStatus(bus, settingsInForce(settings));
    return { finding: checkServices(status), status, stopped: false };
  } catch (error) {
    if (!(error instanceof UserError)) throw error;
    const stopped = error instanceof NotRunning && !settings.bus.url;
    const otherwise = "check url under [bus], and that the NATS server runs";
    return { finding: explained(stopped ? warn : fail, "bus", causeOf(error), otherwise), stopped };
  }
}

/** The other checks go by the file, which the running node may not have been given. */
export function checkInForce(settings: Settings): Finding[] {
  return unreloaded(settings, settingsInForce(settings)).map((text) => explained(warn, "configuration", text, ""));
}

export function checkCallers({ callers }: Status): Finding[] {
  return callers.slice(0, MAX_PEERS_REPORTED)
    .map(({ text, seconds_ago, fix }) => warn("callers", `${text} (${ago(seconds_ago)})`, fix));
}

function troubleWith({ name, hit, problem, mtu }: PeerStatus, status: Status): Finding[] {
  const who = name ?? hit;
  if (problem) return [explained(warn, "peers", `${who}: ${problem}`, `"hipnet ping ${who}" tries again`)];
  if (mtu === null || !status.forwarder || mtu >= status.forwarder.mtu) return [];
  const text = `the path to ${who} carries inner packets of only ${mtu} bytes, and hipnet has adapted to that`;
  return [warn("mtu", text, "raise the MTU of the narrow link for full speed")];
}

export function checkPeers(status: Status): Finding[] {
  const duplicates = status.peers.flatMap(({ name, hit, duplicate_identity: seen }) =>
    seen ? explained(fail, "identity", duplicateProblem(name ?? hit, seen), "") : []
  );
  return [...duplicates, ...status.peers.flatMap((peer) => troubleWith(peer, status))].slice(0, MAX_PEERS_REPORTED);
}

export function checkAddresses({ addresses, missing }: Status): Finding[] {
  if (addresses.length === 0 && !missing.includes("mobility")) {
    return [warn("addresses", "this host has no address that peers could reach", "connect it to a network")];
  }
  const problems = new Set(addresses.flatMap(({ problem }) => problem ?? []));
  return [...problems].map((problem) => explained(warn, "addresses", problem, "change that setting"));
}
