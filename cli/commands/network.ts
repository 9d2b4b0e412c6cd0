import type { Command } from "commander";
import { createNetwork } from "../../shared/bus/contract/directory.ts";
import { LsiPool } from "../../shared/net/lsi.ts";
import { overlaps } from "../../shared/net/prefix.ts";
import { certificatePem } from "../../shared/network/authority.ts";
import { UserError } from "../../shared/runtime/user_error.ts";
import { connectToNode } from "../client/running_node.ts";
import { configOption, type NodeOptions } from "../console/config_option.ts";
import { note, print } from "../console/output.ts";
import { nameOfHost, parseHubAddresses, parseName } from "../network/arguments.ts";
import { backUp, restore } from "../network/backup.ts";
import { chosenNetwork, networkOption, type NetworkOptions, networksOf } from "../network/chosen_network.ts";
import { freePrefix, prefixesInUse } from "../network/free_prefix.ts";
import { describeWebSockets, hubWebSocket } from "../network/hub_web_socket.ts";
import { becomeHub, describeSelf, joinWith } from "../network/joining.ts";
import { hintAtNames } from "../system/names.ts";

interface CreateOptions extends NodeOptions {
  readonly address: string[];
  readonly ipv4?: string;
  readonly name?: string;
}

const ADDRESS_HELP = "where members reach this host: IP addresses or host names, each with an optional port";

async function create(written: string, options: CreateOptions): Promise<void> {
  const [name, given] = [parseName(written), parseHubAddresses(options.address)];
  const ownName = options.name ? parseName(options.name) : nameOfHost();
  const problem = options.ipv4 !== undefined && LsiPool.problemOf(options.ipv4);
  if (problem) throw new UserError(`--ipv4 ${JSON.stringify(options.ipv4)} ${problem}`, 2);

  await using node = await connectToNode(options.config);
  const own = [node.settings.lsi_prefix, ...(await networksOf(node)).map(({ ipv4 }) => ipv4)];
  const inUse = prefixesInUse();
  const ipv4 = options.ipv4 ?? freePrefix([...own, ...inUse]);
  const clash = own.find((prefix) => overlaps(prefix, ipv4));
  if (clash) throw new UserError(`--ipv4 ${ipv4} overlaps ${clash}, which hipnet uses on this host already`, 2);
  const real = inUse.find((prefix) => overlaps(prefix, ipv4));
  if (real) note(`${ipv4} overlaps ${real}, a real network of this host, which wins here`);

  const { listen, addresses } = hubWebSocket(node.settings, options.config, given);
  await becomeHub(node, options.config, listen);
  const invitation = await node.bus.ask(createNetwork, { name, addresses, ipv4 });
  const view = await joinWith(node, invitation, ownName, addresses);
  print(`Created ${name}, with addresses from ${ipv4}. This host is its hub, ${describeSelf(view)}.`);
  print(`UDP port ${node.settings.port} must be open to it. "hipnet invite" lets the next host in.`);
  print(describeWebSockets(addresses));
  hintAtNames(node.settings);
}

async function printCertificates(options: NetworkOptions & { root?: boolean }): Promise<void> {
  await using node = await connectToNode(options.config);
  const { root, certificate } = await chosenNetwork(node, options.network);
  print(certificatePem(options.root ? root : certificate).trimEnd());
}

export function define(command: Command): void {
  command.command("create").description("make this node the authority and first hub of a new network")
    .argument("<name>", "what to call the network")
    .requiredOption("--address <address...>", ADDRESS_HELP)
    .option("--ipv4 <prefix>", "the members' IPv4 addresses (default: a free /16 of 10.0.0.0/8)")
    .option("--name <name>", "what to call this host in it (default: its host name)")
    .addOption(configOption())
    .action(create);
  command.command("backup").description("write the authority, with its keys, to a file")
    .argument("<file>", "a new file, or an earlier backup to replace")
    .addOption(networkOption()).addOption(configOption())
    .action(backUp);
  command.command("restore").description("make this node the authority, from a backup")
    .argument("<file>", 'what "hipnet network backup" wrote')
    .option("--address <address...>", `${ADDRESS_HELP} (default: the old hub's)`)
    .addOption(configOption())
    .action(restore);
  command.command("certificate").description("print this host's certificate in PEM")
    .option("--root", "the authority's instead")
    .addOption(networkOption()).addOption(configOption())
    .action(printCertificates);
}
