import type { Command } from "commander";
import { rekey } from "../../shared/bus/contract/signaling.ts";
import { findPeer, PEER_HELP, type PeerOptions, withPeerOptions } from "../client/find_peer.ts";
import { connectToNode, EXCHANGE_WITHIN } from "../client/running_node.ts";

export function define(command: Command): void {
  command.argument("<peer>", PEER_HELP).option("--dh", "with a new Diffie-Hellman exchange", false);
  withPeerOptions(command).action(async (peer: string, { config, network, dh }: PeerOptions & { dh: boolean }) => {
    await using node = await connectToNode(config);
    const { hit } = await findPeer(node, peer, network);
    await node.bus.ask(rekey, { peer: hit, dh }, EXCHANGE_WITHIN);
  });
}
