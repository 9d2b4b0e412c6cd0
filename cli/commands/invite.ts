import { type Command, Option } from "commander";
import * as directory from "../../shared/bus/contract/directory.ts";
import { UserError } from "../../shared/runtime/user_error.ts";
import { connectToNode } from "../client/running_node.ts";
import { configOption } from "../console/config_option.ts";
import { numberBetween, repeatable } from "../console/option_values.ts";
import { asDate, note, print, printJson, table } from "../console/output.ts";
import { parseDuration, parseGroups, parseName } from "../network/arguments.ts";
import { networkOption, type NetworkOptions, ownNetwork } from "../network/chosen_network.ts";
import { formatInvitation, parseInvitation } from "../network/invitation_text.ts";
import { hashOfSecret } from "../../shared/network/invitation.ts";

interface InviteOptions extends NetworkOptions {
  readonly name?: string;
  readonly group?: string[];
  readonly uses: number;
  readonly valid: string;
  readonly ephemeral?: boolean;
  readonly hub?: boolean;
  readonly list?: boolean;
  readonly json?: boolean;
  readonly withdraw?: string;
}

const TERMS = ["name", "group", "uses", "valid", "ephemeral", "hub"];

async function create(options: InviteOptions): Promise<void> {
  const { uses, ephemeral = false, hub: forHub = false } = options;
  const name = options.name === undefined ? undefined : parseName(options.name);
  const [groups, valid] = [parseGroups(options.group), parseDuration(options.valid)];
  if (!Number.isInteger(uses)) throw new UserError("--uses must be a whole number", 2);
  if (name && uses > 1) throw new UserError("a name fits one host, so --name cannot go with --uses above 1", 2);
  await using node = await connectToNode(options.config);
  const { network } = await ownNetwork(node, options.network);
  const terms = { name, groups, uses, ephemeral, forHub };
  const { invitation, view } = await node.bus.ask(directory.invite, { network, terms, valid });
  print(formatInvitation(invitation));
  const command = `hipnet join INVITATION${forHub ? " --address ITS_ADDRESS" : ""}`;
  note(`good ${uses > 1 ? `${uses} times` : "once"}, until ${asDate(view.expires)}; on the new host, run: ${command}`);
}

async function list(options: InviteOptions): Promise<void> {
  await using node = await connectToNode(options.config);
  const { network } = await ownNetwork(node, options.network);
  const { invitations } = await node.bus.ask(directory.listInvitations, { network });
  if (options.json) return printJson(invitations);
  const rows = invitations.map(({ id, state, used, uses, expires, name = "", groups, forHub, ephemeral }) => [
    ...[id, state, `${used} of ${uses}`, asDate(expires), name, groups.join()],
    forHub ? "hub" : ephemeral ? "ephemeral" : "",
  ]);
  table([["ID", "STATE", "USED", "UNTIL", "NAME", "GROUPS"], ...rows]).forEach(print);
}

async function withdraw(which: string, options: InviteOptions): Promise<void> {
  const id = /hipnet1/i.test(which) ? hashOfSecret(parseInvitation(which).secret) : which.trim().toLowerCase();
  if (!/^[0-9a-f]{1,32}$/.test(id)) {
    throw new UserError(`${JSON.stringify(which)} is neither an invitation nor an ID from "hipnet invite --list"`, 2);
  }
  await using node = await connectToNode(options.config);
  const { network } = await ownNetwork(node, options.network);
  const view = await node.bus.ask(directory.withdrawInvitation, { network, id });
  print(`Withdrew ${view.id}.${view.used > 0 ? ' Those who joined with it stay until "hipnet revoke".' : ""}`);
}

export function define(command: Command): void {
  command
    .option("--name <name>", "what to call the host (default: its host name, made unique)")
    .option("--group <group>", "a group to put it in (repeatable)", repeatable)
    .option("--uses <n>", "how many hosts may join with it", numberBetween(1, 1e6), 1)
    .option("--valid <duration>", "for how long, such as 30m, 12h or 7d", "1d")
    .addOption(new Option("--ephemeral", "the member goes after 30 minutes offline").conflicts("hub"))
    .option("--hub", "the host becomes another hub")
    .addOption(new Option("--list", "list the invitations instead").conflicts([...TERMS, "withdraw"]))
    .addOption(new Option("--json", "list them as JSON").implies({ list: true }).conflicts(TERMS))
    .addOption(
      new Option("--withdraw <id>", "end an invitation, given whole or by its ID in the list").conflicts(TERMS),
    )
    .addOption(networkOption()).addOption(configOption())
    .action((options: InviteOptions) => {
      if (options.withdraw !== undefined) return withdraw(options.withdraw, options);
      return options.list ? list(options) : create(options);
    });
}
