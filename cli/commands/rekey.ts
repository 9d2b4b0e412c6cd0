import type { Command } from "commander";
import { rekey } from "../../shared/bus/contract/signaling.ts";
import { configOption, type NodeOptions } from "../console/config_option.ts";
import { connectToNode, EXCHANGE_WITHIN, findPeer } from "../client/running_node.ts";

export function define(command: Command): void {
  command
    .argument("<peer>", "its name, domain name or HIT")
    .option("--dh", "with a new Diffie-Hellman exchange", false)
    .addOption(configOption())
    .action(async (peer: string, { config, dh }: NodeOptions & { dh: boolean }) => {
      await using node = await connectToNode(config);
      await node.bus.ask(rekey, { peer: await findPeer(node, peer), dh }, EXCHANGE_WITHIN);
    });
}
