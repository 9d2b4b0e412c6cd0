import type { Command } from "commander";
import * as directory from "../../shared/bus/contract/directory.ts";
import { PeerList } from "../../shared/config/peer_list.ts";
import { connectToNode } from "../client/running_node.ts";
import { configOption } from "../console/config_option.ts";
import { note, print } from "../console/output.ts";
import { parseMember } from "../network/arguments.ts";
import { networkOption, type NetworkOptions, ownNetwork } from "../network/chosen_network.ts";

async function revoke(member: string, options: NetworkOptions): Promise<void> {
  await using node = await connectToNode(options.config);
  const { network, name } = await ownNetwork(node, options.network);
  const revoked = await node.bus.ask(directory.revoke, { network, query: parseMember(member, name) });
  print(`Revoked ${revoked.name} (${revoked.hit}) from ${name}.`);
  if (PeerList.of(node.settings).admits(revoked.hit)) note(`${options.config} still lets it connect to this host`);
  const { invitations } = await node.bus.ask(directory.listInvitations, { network });
  const open = invitations.filter(({ state, used }) => state === "open" && used > 0).map(({ id }) => id);
  if (open.length > 0) {
    note(`if it has kept an invitation, a new key can join with that; still open: ${open.join(" ")}`);
  }
}

export function define(command: Command): void {
  command.argument("<member>", "its name, IPv4 address or HIT").addOption(networkOption()).addOption(configOption())
    .action(revoke);
}
