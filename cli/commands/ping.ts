import type { Command } from "commander";
import { forwarderStatus, ping } from "../../shared/bus/contract/forwarder.ts";
import { mobilityStatus } from "../../shared/bus/contract/mobility.ts";
import { connect, discover } from "../../shared/bus/contract/signaling.ts";
import { parseAddress } from "../../shared/config/address.ts";
import { type Hit, isHit } from "../../shared/net/hit.ts";
import { formatEndpoint, HIP_UDP_PORT, type Path, PLAIN_IP } from "../../shared/net/path.ts";
import { isStandIn } from "../../shared/net/stand_in.ts";
import { type Millis, seconds } from "../../shared/runtime/clock.ts";
import { printable } from "../../shared/runtime/printable.ts";
import { UserError } from "../../shared/runtime/user_error.ts";
import { configOption, type NodeOptions } from "../console/config_option.ts";
import { numberBetween } from "../console/option_values.ts";
import { note, print } from "../console/output.ts";
import { connectToNode, EXCHANGE_WITHIN, type RunningNode } from "../client/running_node.ts";
import { findPeer } from "../client/find_peer.ts";
import { WebSocketEnds } from "../client/web_sockets.ts";
import { kernelEcho } from "../ping/kernel_echo.ts";
import { deviceProblem, forwarderProblems, hostStatus } from "../status/problems.ts";

interface PingOptions extends NodeOptions {
  readonly count: number;
  readonly interval: number;
  readonly timeout: number;
}

/** Makes sure of an association, so that a failure comes with signaling's reason. */
async function reach(node: RunningNode, peer: string): Promise<Hit> {
  const { bus, settings } = node;
  const target = parseAddress(peer);
  if (!("address" in target) || isHit(target.address)) {
    return (await bus.ask(connect, { peer: (await findPeer(node, peer)).hit }, EXCHANGE_WITHIN)).peer;
  }
  if (!settings.access.opportunistic) {
    throw new UserError("give a peer's name or HIT; pinging an address needs opportunistic = true under [access]", 2);
  }
  const port = target.port ?? (settings.transport === "ip" ? PLAIN_IP : HIP_UDP_PORT);
  return (await bus.ask(discover, { endpoint: { address: target.address, port } }, EXCHANGE_WITHIN)).peer;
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
async function tryAsProgram({ bus }: RunningNode, name: string, local: Hit, peer: Hit, timeout: Millis): Promise<void> {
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
  } else if (echo.outcome === "unanswered") {
    print(
      `the tunnel works, but ${name}'s kernel does not answer: its firewall drops the echo request, or the ports that ` +
        `it allows this host exclude icmp; run "hipnet doctor" there`,
    );
  } else note(`the tunnel works; no echo request was sent as a program would, since ${echo.cause}`);
}

async function run(peer: string, { config, count, interval, timeout }: PingOptions): Promise<void> {
  await using node = await connectToNode(config);
  const hit = await reach(node, peer);
  const who = peer === hit ? hit : `${printable(peer)} (${hit})`;
  const within = Math.ceil(seconds(timeout));
  let answeredTo: Hit | undefined;
  for (let sent = 0; sent < count; sent++) {
    if (sent > 0) await new Promise((resolve) => setTimeout(resolve, seconds(interval)));
    try {
      const { local, path, roundTrip } = await node.bus.ask(ping, { peer: hit, timeout: within }, within + seconds(2));
      const route = await isRelayed(node, hit, path) ? "relayed by" : "direct to";
      print(`reply from ${who}: ${roundTrip.toFixed(2)} ms, ${route} ${await describePath(node, path)}`);
      answeredTo = local;
    } catch (error) {
      if (!(error instanceof UserError)) throw error;
      note(error.message);
    }
  }
  if (!answeredTo) throw new UserError(`${peer} did not answer through ESP; "hipnet status" shows its paths`);
  await tryAsProgram(node, printable(peer), answeredTo, hit, within);
}

export function define(command: Command): void {
  command
    .argument("<peer>", "its name, domain name or HIT; in opportunistic mode also an IP address")
    .option("-n, --count <number>", "how many echo requests to send", numberBetween(1, 1e6), 3)
    .option("-i, --interval <seconds>", "the pause between them", numberBetween(0, 3600), 0.2)
    .option("-W, --timeout <seconds>", "how long to wait for each answer", numberBetween(0.001, 60), 2)
    .addOption(configOption())
    .action(run);
}
