import type { Command } from "commander";
import { listMembers } from "../../shared/bus/contract/network.ts";
import type { Millis } from "../../shared/runtime/clock.ts";
import { findPeer, type FoundPeer, PEER_HELP, type PeerOptions, withPeerOptions } from "../client/find_peer.ts";
import { connectToNode, listedPeer, type RunningNode, settingsInForce } from "../client/running_node.ts";
import { print, printJson } from "../console/output.ts";
import { networksOf } from "../network/chosen_network.ts";
import { devicesOf, type MemberLists } from "../status/devices.ts";
import { exposedKeys, unreloaded } from "../status/files.ts";
import { membershipStatus } from "../status/networks.ts";
import { peerLines } from "../status/peer_text.ts";
import { gatherStatus, type Status } from "../status/report.ts";
import { misroutedPeers } from "../status/routes.ts";
import { withExitNotice } from "../status/subnets.ts";
import { callerLines, statusLines } from "../status/text.ts";

/** What this host knows itself is shown whether or not a hub answers. */
const HUB_WITHIN: Millis = 1500;

/** One page of each network's members: the first, or the one that starts at a member that was asked for. */
async function askHubs(
  { bus }: RunningNode,
  { networks }: Status,
  about?: FoundPeer,
): Promise<{ lists: MemberLists; areMore: boolean }> {
  const pages = await Promise.all(networks.map(async ({ id: network, hubs }) => {
    const member = about?.memberships.find((member) => member.network === network);
    if ((about && !member) || hubs.every(({ round_trip_ms }) => round_trip_ms === null)) return [];
    // The name less its last letter sorts just before it.
    const after = member?.name.slice(0, -1) ?? "";
    return await bus.ask(listMembers, { network, after }, HUB_WITHIN).then((page) => [{ network, ...page }], () => []);
  }));
  return {
    lists: new Map(pages.flat().map(({ network, members }) => [network, members])),
    areMore: pages.flat().some(({ next }) => next !== undefined),
  };
}

async function detail(node: RunningNode, status: Status, found: FoundPeer): Promise<string[]> {
  const { hit, name } = found;
  if (status.hits.includes(hit)) return [`${name} is this host, which "hipnet status" describes.`];
  const networks = status.networks.length > 0 ? await networksOf(node) : [];
  const devices = devicesOf(status, (await askHubs(node, status, found)).lists).filter((device) => device.hit === hit);
  const certified = found.memberships.map((member) => membershipStatus(member, networks));
  if (devices.length === 0) {
    const { dns_name = name, ipv4 = null, groups = [] } = certified.at(0) ?? {};
    devices.push({ name: dns_name, hit, ipv4, groups, isHub: false, presence: "not connected", silence: null });
  }
  const entry = listedPeer(node.settings, hit);
  const blocks = devices.map((device) =>
    peerLines(device, {
      entry,
      networks,
      memberships: certified.length > 0 ? certified : device.peer?.memberships ?? [],
    })
  );
  return [...blocks, callerLines(status.callers)].filter((lines) => lines.length > 0).map((lines) => lines.join("\n"));
}

async function show(peer: string | undefined, { config, network, json }: PeerOptions & { json?: true }): Promise<void> {
  await using connected = await connectToNode(config).catch(withExitNotice);
  const node = { ...connected, settings: settingsInForce(connected.settings) };
  const found = peer === undefined ? undefined : await findPeer(node, peer, network);
  const status = await gatherStatus(node.bus, node.settings);
  status.problems.push(
    ...misroutedPeers(status),
    ...unreloaded(connected.settings, node.settings),
    ...exposedKeys(node.settings),
  );
  if (found) {
    status.peers = status.peers.filter(({ hit }) => hit === found.hit);
    status.callers = status.callers.filter(({ hit }) => hit === found.hit);
  }
  if (json) return printJson(status);
  if (found) return print((await detail(node, status, found)).join("\n\n"));
  const { lists, areMore } = await askHubs(node, status);
  print(statusLines(status, devicesOf(status, lists), areMore).join("\n"));
}

export function define(command: Command): void {
  withPeerOptions(command.argument("[peer]", `the detail of ${PEER_HELP}`).option("--json", "print JSON")).action(show);
}
