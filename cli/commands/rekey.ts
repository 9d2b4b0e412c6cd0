import type { Command } from "commander";
import { rekey } from "../../shared/bus/contract/signaling.ts";
import { configOption, type NodeOptions } from "../config_option.ts";
import { connectToNode, EXCHANGE_WITHIN, hitOfPeer } from "../running_node.ts";

export function define(command: Command): void {
  command
    .argument("<peer>", "its name or HIT")
    .option("--dh", "with a new Diffie-Hellman exchange", false)
    .addOption(configOption())
    .action(async (peer: string, { config, dh }: NodeOptions & { dh: boolean }) => {
      await using node = await connectToNode(config);
      await node.bus.ask(rekey, { peer: hitOfPeer(node.settings, peer), dh }, EXCHANGE_WITHIN);
    });
}
