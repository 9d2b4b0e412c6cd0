import type { Command } from "commander";
import * as directory from "../../shared/bus/contract/directory.ts";
import { webSocketUrls } from "../../shared/config/address.ts";
import { UserError } from "../../shared/runtime/user_error.ts";
import { connectToNode } from "../client/running_node.ts";
import { configOption } from "../console/config_option.ts";
import { repeatable } from "../console/option_values.ts";
import { note, print } from "../console/output.ts";
import { parseGroups, parseHubAddresses, parseMember, parseName } from "../network/arguments.ts";
import { networkOption, type NetworkOptions, ownNetwork } from "../network/chosen_network.ts";

interface AmendOptions extends NetworkOptions {
  readonly name?: string;
  /** False after `--no-group`. */
  readonly group?: string[] | false;
  readonly address?: string[];
}

async function amend(member: string, { name, group, address, ...options }: AmendOptions): Promise<void> {
  if (name === undefined && group === undefined && !address) {
    throw new UserError("say what to change, with --name, --group, --no-group or --address", 2);
  }
  const changes = {
    name: name === undefined ? undefined : parseName(name),
    groups: group === undefined ? undefined : parseGroups(group || []),
    addresses: address && parseHubAddresses(address),
  };
  await using node = await connectToNode(options.config);
  const { network, name: label, charter } = await ownNetwork(node, options.network);
  const now = await node.bus.ask(directory.amend, { network, query: parseMember(member, label), ...changes });
  const where = changes.addresses ? `, at ${changes.addresses.join(", ")}` : "";
  print(`${now.ipv4} is ${now.name}, in ${now.groups.join(", ") || "no group"}${where}.`);
  const earlier = webSocketUrls(charter.hubs.find(({ hit }) => hit === now.hit)?.addresses ?? []);
  if (changes.addresses && earlier.length > 0 && webSocketUrls(changes.addresses).length === 0) {
    note(
      `${now.name} is no longer at ${earlier.join(" or ")}, so members need UDP. ` +
        "To keep a WebSocket, name its wss:// address after --address too.",
    );
  }
}

export function define(command: Command): void {
  command
    .argument("<member>", "its name, IPv4 address or HIT")
    .option("--name <name>", "its new name")
    .option(
      "--group <group>",
      "its groups from now on (repeatable)",
      (value: string, earlier?: string[]) => repeatable(value, earlier || []),
    )
    .option("--no-group", "take it out of all groups")
    .option("--address <address...>", "for a hub: where members reach it from now on")
    .addOption(networkOption()).addOption(configOption())
    .action(amend);
}
