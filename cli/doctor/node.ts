import type { Settings } from "../../shared/config/settings.ts";
import { causeOf, UserError } from "../../shared/runtime/user_error.ts";
import { connectBus, NotRunning } from "../client/running_node.ts";
import { gatherStatus, type PeerStatus, type Status } from "../status/report.ts";
import { explained, fail, type Finding, ok, warn } from "./finding.ts";

const MAX_PEERS_REPORTED = 16;

export interface NodeState {
  readonly finding: Finding;
  readonly status?: Status;
  /** It is known not to run. */
  readonly stopped: boolean;
}

export async function checkBus(settings: Settings): Promise<NodeState> {
  try {
    await using bus = await connectBus(settings);
    const status = await gatherStatus(bus, settings);
    const { missing, services } = status;
    const finding = missing.length > 0
      ? fail("bus", `no answer from ${missing.join(", ")}`, "the node's log says why; restart what has stopped")
      : ok("bus", `${[...new Set(services.map(({ name }) => name))].join(", ")} answer`);
    return { finding, status, stopped: false };
  } catch (error) {
    if (!(error instanceof UserError)) throw error;
    const stopped = error instanceof NotRunning && !settings.bus.url;
    const otherwise = "check url under [bus], and that the NATS server runs";
    return { finding: explained(stopped ? warn : fail, "bus", causeOf(error), otherwise), stopped };
  }
}

function troubleWith({ name, hit, problem, mtu }: PeerStatus, status: Status): Finding[] {
  const who = name ?? hit;
  if (problem) return [explained(warn, "peers", `${who}: ${problem}`, `"hipnet ping ${who}" tries again`)];
  if (mtu === null || !status.forwarder || mtu >= status.forwarder.mtu) return [];
  const text = `the path to ${who} carries inner packets of only ${mtu} bytes, and hipnet has adapted to that`;
  return [warn("mtu", text, "raise the MTU of the narrow link for full speed")];
}

export function checkPeers(status: Status): Finding[] {
  return status.peers.flatMap((peer) => troubleWith(peer, status)).slice(0, MAX_PEERS_REPORTED);
}
