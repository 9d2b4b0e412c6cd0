import type { Command } from "commander";
import { close } from "../../shared/bus/contract/signaling.ts";
import { configOption, type NodeOptions } from "../console/config_option.ts";
import { note } from "../console/output.ts";
import { connectToNode, EXCHANGE_WITHIN, findPeer } from "../client/running_node.ts";

export function define(command: Command): void {
  command.argument("<peer>", "its name, domain name or HIT").addOption(configOption());
  command.action(async (peer: string, { config }: NodeOptions) => {
    await using node = await connectToNode(config);
    const { closed, acknowledged } = await node.bus.ask(
      close,
      { peer: await findPeer(node, peer) },
      EXCHANGE_WITHIN,
    );
    if (closed === 0) note(`there was no association with ${peer}`);
    else if (!acknowledged) note(`closed here, but ${peer} did not acknowledge it`);
  });
}
