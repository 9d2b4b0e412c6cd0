/** This host's memberships: its certificates, its hubs, and what the policies allow. */
import { type NetworkStatus, networkStatus } from "../../shared/bus/contract/network.ts";
import type { Settings } from "../../shared/config/settings.ts";
import { DAY, isDueForRenewal } from "../../shared/network/member.ts";
import { UserError } from "../../shared/runtime/user_error.ts";
import { findPeer, membershipsOf } from "../client/find_peer.ts";
import { connectBus, listedPeer, type NodeAccess } from "../client/running_node.ts";
import { duration } from "../console/output.ts";
import { portsText } from "../node/changes.ts";
import { describeMembership, ownNetwork } from "../status/networks.ts";
import { judgeCall, summarisePolicy, type Verdict } from "../status/policy.ts";
import { explained, fail, type Finding, ok, warn } from "./finding.ts";

/** The call that the user has asked about. `port` is a rule like "tcp/22". */
export interface Question {
  readonly peer?: string;
  readonly network?: string;
  readonly port?: string;
}

function checkCertificate(network: NetworkStatus): Finding {
  const { name, member, now, problem, charter } = network;
  const authority = `check that ${charter.hubs[0].name} runs, and that its UDP port is open`;
  const left = member.expires - now;
  if (problem) {
    const isFatal = left <= 0 || /revoked|no hub/.test(problem);
    const fix = problem.includes("overlaps") ? "reach its members by name or HIT" : authority;
    return explained(isFatal ? fail : warn, "network", problem.includes(name) ? problem : `${name}: ${problem}`, fix);
  }
  const lasts = `its certificate lasts another ${duration(1000 * left)}`;
  return isDueForRenewal(member, now - 60)
    ? warn("network", `this host's membership of ${name} has not been renewed, and ${lasts}`, authority)
    : ok("network", `this host is ${describeMembership(ownNetwork(network).membership)}, and ${lasts}`);
}

export function checkMembership(network: NetworkStatus, { rendezvous }: Settings, wallClock: number): Finding[] {
  const { name, role, now } = network;
  const findings = [checkCertificate(network)];
  if (role !== "member" && !(rendezvous.directory && rendezvous.serve && rendezvous.relay)) {
    const fix = 'set directory, serve and relay to true under [rendezvous], and run "hipnet reload"';
    findings.push(fail("network", `this host is a hub of ${name}, but does not do all that a hub must`, fix));
  }
  if (Math.abs(wallClock - now) > DAY) {
    const text = `this host's clock is ${duration(1000 * Math.abs(wallClock - now))} ${
      wallClock > now ? "ahead of" : "behind"
    } that of ${name}, which hipnet goes by`;
    findings.push(warn("network", text, "if it is this host's that is wrong, set it"));
  }
  return findings;
}

function finding({ allowed, text }: Verdict): Finding {
  return allowed ? ok("policy", text) : explained(warn, "policy", text, "");
}

async function checkCalls(node: NodeAccess, networks: NetworkStatus[], question: Question): Promise<Finding[]> {
  const { peer, network, port } = question;
  if (peer === undefined) return networks.flatMap(summarisePolicy).map((text) => ok("policy", text));
  const found = await findPeer(node, peer, network);
  const entry = listedPeer(node.settings, found.hit);
  const places = await membershipsOf(node, networks, found);
  if (!entry && places.length === 0) {
    return [ok("policy", `${found.name} is neither listed nor a member, so no policy is about it`)];
  }
  return [
    ...entry ? [ok("policy", `${entry.name} is listed, and may reach ${portsText(entry.ports)} here`)] : [],
    ...places.flatMap(({ network, member }) => [
      ...entry ? [] : [judgeCall(network, member, network.member, port)],
      judgeCall(network, network.member, member, port),
    ]).map(finding),
  ];
}

/** A question about a peer needs a running node. Without one, `checkBus` has said why there is nothing to examine. */
export async function checkNetworks(
  settings: Settings,
  question: Question,
): Promise<{ networks: NetworkStatus[]; findings: Finding[] }> {
  try {
    await using bus = await connectBus(settings);
    const node = { bus, settings };
    const networks = (await bus.ask(networkStatus, {})).networks;
    const own = networks.flatMap((network) => checkMembership(network, settings, Date.now() / 1000));
    return { networks, findings: [...own, ...await checkCalls(node, networks, question)] };
  } catch (error) {
    if (!(error instanceof UserError) || question.peer !== undefined) throw error;
    return { networks: [], findings: [] };
  }
}
