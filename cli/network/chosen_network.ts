import { Option } from "commander";
import { type NetworkStatus, networkStatus } from "../../shared/bus/contract/network.ts";
import { suggestion } from "../../shared/config/problems.ts";
import { UserError } from "../../shared/runtime/user_error.ts";
import type { RunningNode } from "../client/running_node.ts";
import type { NodeOptions } from "../console/config_option.ts";

export interface NetworkOptions extends NodeOptions {
  readonly network?: string;
}

export function networkOption(): Option {
  return new Option("--network <name>", "which network, where this host is in several");
}

export async function networksOf({ bus }: RunningNode): Promise<NetworkStatus[]> {
  return (await bus.ask(networkStatus, {})).networks;
}

function choose(all: readonly NetworkStatus[], wanted?: string): NetworkStatus {
  if (all.length === 0) {
    throw new UserError('this host is in no network; "hipnet join" joins one, and "hipnet network create" makes one');
  }
  const names = all.map(({ name }) => name);
  if (wanted === undefined && all.length > 1) {
    throw new UserError(`this host is in ${names.join(" and ")}; choose one with --network`, 2);
  }
  const chosen = all.find(({ name, network }) =>
    wanted === undefined || [name, network].includes(wanted.toLowerCase())
  );
  if (chosen) return chosen;
  const hint = suggestion(wanted!, names) || `, only in ${names.join(" and ")}`;
  throw new UserError(`this host is in no network called ${JSON.stringify(wanted)}${hint}`, 2);
}

/** The network of `--network`, or the only one. */
export async function chosenNetwork(node: RunningNode, wanted?: string): Promise<NetworkStatus> {
  return choose(await networksOf(node), wanted);
}

/** As `chosenNetwork`, for what only the authority can do. */
export async function ownNetwork(node: RunningNode, wanted?: string): Promise<NetworkStatus> {
  const all = await networksOf(node);
  const own = all.filter(({ role }) => role === "authority");
  const chosen = choose(wanted === undefined && own.length > 0 ? own : all, wanted);
  if (chosen.role === "authority") return chosen;
  throw new UserError(`the authority of ${chosen.name} is on ${chosen.charter.hubs[0].name}; run this there`);
}
