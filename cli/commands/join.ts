import type { Command } from "commander";
import { UserError } from "../../shared/runtime/user_error.ts";
import { connectToNode } from "../client/running_node.ts";
import { configOption, type NodeOptions } from "../console/config_option.ts";
import { print } from "../console/output.ts";
import { nameOfHost, parseHubAddresses, parseName } from "../network/arguments.ts";
import { hubWebSocket } from "../network/hub_web_socket.ts";
import { parseInvitation } from "../network/invitation_text.ts";
import { becomeHub, describeSelf, joinWith } from "../network/joining.ts";
import { hintAtNames } from "../system/names.ts";

interface JoinOptions extends NodeOptions {
  readonly name?: string;
  readonly address?: string[];
}

async function join(words: string[], { config, name, address }: JoinOptions): Promise<void> {
  const written = words.join(" ");
  const invitation = parseInvitation(written === "-" ? await new Response(Deno.stdin.readable).text() : written);
  if (invitation.forHub && !address) {
    throw new UserError("this invitation makes a hub; say where members reach this host, with --address", 2);
  }
  if (address && !invitation.forHub) {
    throw new UserError('only a hub has an --address; "hipnet invite --hub" makes one', 2);
  }
  const [wish, addresses] = [
    name === undefined ? nameOfHost() : parseName(name),
    address && parseHubAddresses(address),
  ];

  await using node = await connectToNode(config);
  const hub = addresses && hubWebSocket(node.settings, config, addresses);
  const view = await joinWith(node, invitation, wish, hub?.addresses);
  // A refused invitation leaves the configuration as it was.
  if (view.role !== "member") await becomeHub(node, config, hub?.listen);
  const how = `${view.role === "member" ? "" : "the hub "}${describeSelf(view)}`;
  print(view.already ? `This host is in ${view.name} already, as ${how}.` : `Joined ${view.name} as ${how}.`);
  hintAtNames(node.settings);
}

export function define(command: Command): void {
  command
    .argument("<invitation...>", 'what "hipnet invite" printed, or - to read it from standard input')
    .option("--name <name>", "what to call this host, unless the invitation says (default: its host name)")
    .option("--address <address...>", "with a hub's invitation: where members reach this host")
    .addOption(configOption())
    .action(join);
}
