import type { Command } from "commander";
import type { AssociationKey } from "../../shared/bus/contract/association_key.ts";
import { forwarderStatus, ping } from "../../shared/bus/contract/forwarder.ts";
import { mobilityStatus } from "../../shared/bus/contract/mobility.ts";
import { type AssociationView, connect, discover } from "../../shared/bus/contract/signaling.ts";
import { parseAddress } from "../../shared/config/address.ts";
import { type Hit, isHit } from "../../shared/net/hit.ts";
import { formatEndpoint, HIP_UDP_PORT, type Path, PLAIN_IP } from "../../shared/net/path.ts";
import { isStandIn } from "../../shared/net/stand_in.ts";
import { type Millis, seconds } from "../../shared/runtime/clock.ts";
import { printable } from "../../shared/runtime/printable.ts";
import { UserError } from "../../shared/runtime/user_error.ts";
import { numberBetween, portRule } from "../console/option_values.ts";
import { note, print } from "../console/output.ts";
import { connectToNode, EXCHANGE_WITHIN, type RunningNode } from "../client/running_node.ts";
import {
  findPeer,
  type FoundPeer,
  membershipsOf,
  NoSuchPeer,
  PEER_HELP,
  type PeerOptions,
  withPeerOptions,
} from "../client/find_peer.ts";
import { WebSocketEnds } from "../client/web_sockets.ts";
import { networksOf } from "../network/chosen_network.ts";
import { isMissing } from "../node/keys.ts";
import { kernelEcho } from "../ping/kernel_echo.ts";
import { judgeCall, type Verdict } from "../status/policy.ts";
import { deviceProblem, forwarderProblems, hostStatus } from "../status/problems.ts";

interface PingOptions extends PeerOptions {
  readonly port?: string;
  readonly count: number;
  readonly interval: number;
  readonly timeout: number;
}

/** Makes sure of an association, so that a failure comes with signaling's reason. */
async function reach(
  node: RunningNode,
  peer: string,
  network?: string,
): Promise<FoundPeer & { view: AssociationView }> {
  const { bus, settings } = node;
  const target = parseAddress(peer);
  const isAddress = "address" in target && !isHit(target.address);
  const found = !(isAddress && target.port) && await findPeer(node, peer, network).catch((error) => {
    if (!isAddress || network !== undefined || !(error instanceof NoSuchPeer)) throw error;
  });
  if (found) return { ...found, view: await bus.ask(connect, { peer: found.hit }, EXCHANGE_WITHIN) };
  if (!isAddress || !settings.access.opportunistic) {
    const cause = `${peer} is not an address that hipnet has given to a peer or a member`;
    throw new UserError(`${cause}; give a name or a HIT, or set opportunistic = true under [access] to call it`, 2);
  }
  const port = target.port ?? (settings.transport === "ip" ? PLAIN_IP : HIP_UDP_PORT);
  const view = await bus.ask(discover, { endpoint: { address: target.address, port } }, EXCHANGE_WITHIN);
  return { hit: view.peer, name: peer, memberships: [], view };
}

/** What the policies that this host shares with the peer say of a call there. Any one that allows it lets it in. */
async function askPolicy(node: RunningNode, peer: FoundPeer): Promise<(port?: string) => Verdict | undefined> {
  const places = await membershipsOf(node, await networksOf(node), peer);
  return (port) => {
    const verdicts = places.map(({ network, member }) => judgeCall(network, network.member, member, port));
    return verdicts.find(({ allowed }) => allowed) ?? verdicts.at(0);
  };
}

/** The path itself shows this host's relay; that it ends at the peer's relay, only mobility knows. */
async function isRelayed({ bus }: RunningNode, peer: Hit, { relayTo }: Path): Promise<boolean> {
  const [known] = await bus.askAll(mobilityStatus, { offset: 0, peer }, { patience: () => 0 }).catch(() => []);
  return relayTo !== undefined || known?.associations[0]?.relayed === true;
}

async function describePath({ bus }: RunningNode, { remote, local }: Path): Promise<string> {
  if (isStandIn(remote)) return `${(await WebSocketEnds.ask(bus)).format(remote)} over a WebSocket`;
  const transport = remote.port === PLAIN_IP ? "IP" : "UDP";
  return `${formatEndpoint(remote)} over ${transport}${local ? ` from ${local}` : ""}`;
}

/**
 * The forwarders answer each other's echoes themselves, which proves only the tunnel. This tries the rest of the way.
 * A peer that keeps silent may be doing so on purpose, so only a fault on this host is a failure.
 */
async function tryAsProgram(
  { bus }: RunningNode,
  name: string,
  { local, peer }: AssociationKey,
  timeout: Millis,
  icmp?: Verdict,
): Promise<void> {
  const forwarder = await bus.ask(forwarderStatus, { offset: 0 });
  const { device } = forwarder;
  const echo = await kernelEcho({ device, local, peer }, timeout);
  const host = hostStatus(forwarder);
  const broken = host && !(host.up && host.addressed) && echo.outcome !== "answered" && deviceProblem(device, host);
  const cause = broken || (echo.outcome === "stopped-here" && echo.cause);
  forwarderProblems(forwarder).filter((problem) => problem !== cause).forEach(note);
  if (cause) throw new UserError(`the tunnel to ${name} works, but programs here cannot use it: ${cause}`);
  if (echo.outcome === "answered") {
    print(`${name}'s kernel answers too, by way of ${device}: ${echo.roundTrip.toFixed(2)} ms`);
  } else if (echo.outcome === "unanswered" && icmp?.allowed === false) {
    print(`the tunnel works, but ${name}'s kernel does not answer: ${printable(icmp.text)}`);
  } else if (echo.outcome === "unanswered") {
    print(
      `the tunnel works, but ${name}'s kernel does not answer: its firewall drops the echo request, or the ports that ` +
        `it allows this host exclude icmp; run "hipnet doctor" there`,
    );
  } else note(`the tunnel works; no echo request was sent as a program would, since ${echo.cause}`);
}

async function run(peer: string, options: PingOptions): Promise<void> {
  const { config, network, port, count, interval, timeout } = options;
  await using node = await connectToNode(config);
  const found = await reach(node, peer, network);
  const [{ hit, view }, name] = [found, printable(found.name)];
  const who = name === hit ? hit : `${name} (${hit})`;
  const keys = view.session?.postQuantum ? ", post-quantum" : "";
  const within = Math.ceil(seconds(timeout));
  let answeredTo: Hit | undefined;
  for (let sent = 0; sent < count; sent++) {
    if (sent > 0) await new Promise((resolve) => setTimeout(resolve, seconds(interval)));
    try {
      const { local, path, roundTrip } = await node.bus.ask(ping, { peer: hit, timeout: within }, within + seconds(2));
      const route = await isRelayed(node, hit, path) ? "relayed by" : "direct to";
      print(`reply from ${who}: ${roundTrip.toFixed(2)} ms, ${route} ${await describePath(node, path)}${keys}`);
      answeredTo = local;
    } catch (error) {
      if (!(error instanceof UserError)) throw error;
      note(error.message);
    }
  }
  if (!answeredTo) throw new UserError(`${name} did not answer through ESP; "hipnet status ${name}" shows its paths`);
  const policy = await askPolicy(node, found);
  await tryAsProgram(node, name, { local: answeredTo, peer: hit }, within, policy("icmp"));
  const verdict = policy(port);
  if (port && !verdict) note(`${name} is no member, so only its own settings say whether ${port} is open`);
  if (port && verdict?.allowed === false) throw new UserError(verdict.text);
  if (verdict) print(printable(verdict.allowed ? verdict.text : verdict.text.split("; ")[0]));
}

export function define(command: Command): void {
  command
    .argument("<peer>", `${PEER_HELP}; in opportunistic mode any IP address`)
    .option("-n, --count <number>", "how many echo requests to send", numberBetween(1, 1e6), 3)
    .option("-i, --interval <seconds>", "the pause between them", numberBetween(0, 3600), 0.2)
    .option("-W, --timeout <seconds>", "how long to wait for each answer", numberBetween(0.001, 60), 2)
    .option("--port <rule>", "say which rule of the policy lets this host reach that port, such as tcp/22", portRule);
  // Each -c is looked at, since a later one that names the file would hide the mistake.
  withPeerOptions(command).action(run).on("option:config", (file: string) => {
    if (!/^\d+$/.test(file) || !isMissing(file)) return;
    throw new UserError(`-c names the configuration file, and -n the count: hipnet ping -n ${file} PEER`, 2);
  });
}
