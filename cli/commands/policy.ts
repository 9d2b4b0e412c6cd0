import type { Command } from "commander";
import { policySource, publishPolicy } from "../../shared/bus/contract/directory.ts";
import { decodeText } from "../../shared/config/text_file.ts";
import { causeOf, UserError } from "../../shared/runtime/user_error.ts";
import { connectToNode, EXCHANGE_WITHIN } from "../client/running_node.ts";
import { configOption } from "../console/config_option.ts";
import { note, print } from "../console/output.ts";
import { chosenNetwork, networkOption, type NetworkOptions, ownNetwork } from "../network/chosen_network.ts";
import { allMembers } from "../network/member_list.ts";
import { formatPolicy, parsePolicy } from "../network/policy_file.ts";

/** The text and the rules cross the bus in one message, which may have 1 MiB. */
const MAX_FILE_BYTES = 400_000;

const counted = (count: number, noun: string): string => `${count} ${noun}${count === 1 ? "" : "s"}`;

async function read(path: string): Promise<string> {
  const bytes = await (path === "-" ? new Response(Deno.stdin.readable).bytes() : Deno.readFile(path)).catch(
    (error) => {
      throw new UserError(`cannot read ${path}: ${causeOf(error)}`, 2);
    },
  );
  const text = decodeText(path, bytes);
  if (new TextEncoder().encode(text).length <= MAX_FILE_BYTES) return text;
  throw new UserError(`${path} is larger than the limit of ${MAX_FILE_BYTES / 1000} kB`, 2);
}

async function show(options: NetworkOptions): Promise<void> {
  await using node = await connectToNode(options.config);
  const { network, role, charter } = await chosenNetwork(node, options.network);
  const { source } = role === "authority" ? await node.bus.ask(policySource, { network }) : { source: undefined };
  print(source?.trimEnd() || formatPolicy(charter.policy));
}

async function publish(path: string, options: NetworkOptions & { check?: boolean }): Promise<void> {
  const source = await read(path);
  await using node = await connectToNode(options.config);
  const { network, name } = await (options.check ? chosenNetwork : ownNetwork)(node, options.network);
  const { policy, tests } = parsePolicy(source, path, await allMembers(node.bus, network));
  const summary = `${counted(policy.allow.length, "rule")}, ${counted(policy.routes.length, "route")}, ` +
    `${counted(tests, "test")} passed`;
  if (policy.allow.length === 0) note("there are no rules, so no member can reach another");
  if (options.check) return print(`${path} is valid: ${summary}.`);
  const { unknown } = await node.bus.ask(publishPolicy, { network, policy, source }, EXCHANGE_WITHIN);
  print(`Published the policy of ${name}: ${summary}.`);
  if (unknown.length > 0) note(`no member is ${unknown.slice(0, 20).join(" or ")} yet`);
}

export function define(command: Command): void {
  command
    .argument("[file]", "a policy to check and publish, or - for standard input")
    .option("--check", "only check the file, and run its tests")
    .addOption(networkOption()).addOption(configOption())
    .action((path: string | undefined, options: NetworkOptions & { check?: boolean }) => {
      if (path === undefined && options.check) throw new UserError("--check needs a file", 2);
      return path === undefined ? show(options) : publish(path, options);
    });
}
