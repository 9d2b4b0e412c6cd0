import type { Command } from "commander";
import { leave } from "../../shared/bus/contract/network.ts";
import { connectToNode, EXCHANGE_WITHIN } from "../client/running_node.ts";
import { configOption } from "../console/config_option.ts";
import { note, print } from "../console/output.ts";
import { chosenNetwork, networkOption, type NetworkOptions } from "../network/chosen_network.ts";

export function define(command: Command): void {
  command.addOption(networkOption()).addOption(configOption()).action(async (options: NetworkOptions) => {
    await using node = await connectToNode(options.config);
    const { network, name, member, role, charter } = await chosenNetwork(node, options.network);
    const { told } = await node.bus.ask(leave, { network }, EXCHANGE_WITHIN);
    print(role === "authority" ? `Dissolved ${name}, whose last member this host was.` : `Left ${name}.`);
    const isListed = !told && !charter.revoked[member.enrolment];
    if (isListed) {
      note(`${charter.hubs[0].name} has not confirmed it; there, "hipnet revoke ${member.name}" frees the name`);
    }
    if (role !== "member") note(`[rendezvous] in ${options.config} still makes this host a server`);
  });
}
