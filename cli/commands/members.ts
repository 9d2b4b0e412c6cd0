import type { Command } from "commander";
import type { ListedMember } from "../../shared/network/letters.ts";
import { connectToNode } from "../client/running_node.ts";
import { configOption } from "../console/config_option.ts";
import { asDate, print, printJson, table } from "../console/output.ts";
import { chosenNetwork, networkOption, type NetworkOptions } from "../network/chosen_network.ts";
import { allMembers } from "../network/member_list.ts";

function presenceOf({ online, seenAt }: ListedMember): string {
  if (online) return "online";
  return seenAt ? `seen ${asDate(seenAt)}` : "offline";
}

async function members(options: NetworkOptions & { json?: boolean }): Promise<void> {
  await using node = await connectToNode(options.config);
  const { network, member: self } = await chosenNetwork(node, options.network);
  const all = await allMembers(node.bus, network);
  if (options.json) return printJson(all.map(({ seenAt, ...member }) => ({ ...member, seen_at: seenAt || null })));
  const rows = all.map((member) => {
    const { name, ipv4, groups, hit, hub, ephemeral } = member;
    const notes = [hit === self.hit && "this host", hub && "hub", ephemeral && "ephemeral"].filter(Boolean);
    return [name, ipv4, [presenceOf(member), ...notes].join(", "), groups.join(), hit];
  });
  print(table([["NAME", "IPV4", "STATE", "GROUPS", "HIT"], ...rows]).join("\n"));
}

export function define(command: Command): void {
  command.option("--json", "print them as JSON").addOption(networkOption()).addOption(configOption()).action(members);
}
