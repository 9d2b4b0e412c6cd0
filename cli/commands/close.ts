import type { Command } from "commander";
import { close } from "../../shared/bus/contract/signaling.ts";
import { findPeer, PEER_HELP, type PeerOptions, withPeerOptions } from "../client/find_peer.ts";
import { connectToNode, EXCHANGE_WITHIN } from "../client/running_node.ts";
import { note } from "../console/output.ts";

export function define(command: Command): void {
  command.argument("<peer>", PEER_HELP);
  withPeerOptions(command).action(async (peer: string, { config, network }: PeerOptions) => {
    await using node = await connectToNode(config);
    const { hit, name } = await findPeer(node, peer, network);
    const { closed, acknowledged } = await node.bus.ask(close, { peer: hit }, EXCHANGE_WITHIN);
    if (closed === 0) note(`there was no association with ${name}`);
    else if (!acknowledged) note(`closed here, but ${name} did not acknowledge it`);
  });
}
