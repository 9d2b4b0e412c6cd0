import type { Command } from "commander";
import { type Destination, type Resolution, resolveName } from "../../shared/bus/contract/resolver.ts";
import type { Settings } from "../../shared/config/settings.ts";
import { formatEndpoint, PLAIN_IP } from "../../shared/net/path.ts";
import { seconds } from "../../shared/runtime/clock.ts";
import { UserError } from "../../shared/runtime/user_error.ts";
import { configOption, type NodeOptions } from "../console/config_option.ts";
import { localDirectory, resolveIn } from "../client/local_directory.ts";
import { note, print, printJson, table } from "../console/output.ts";
import { connectBus, currentSettings } from "../client/running_node.ts";

/** Several queries may have to time out one after another. */
const RESOLVE_WITHIN = seconds(30);

const sources = {
  configuration: "listed peer",
  HIP: "HIP record",
  HIPHI: "HIPHI record",
  AAAA: "AAAA record",
} as const;

/** The node's resolver also assigns LSIs. Without a node, or without the right to ask it, DNS is asked from here. */
async function resolve(settings: Settings, name: string): Promise<Resolution> {
  await using bus = await connectBus(settings).catch((error) => {
    if (!(error instanceof UserError)) throw error;
  }) ?? undefined;
  return bus ? await bus.ask(resolveName, { name }, RESOLVE_WITHIN) : await resolveIn(localDirectory(settings), name);
}

const list = (destinations: Destination[]): string =>
  destinations.map(({ address, port = PLAIN_IP }) => formatEndpoint({ address, port })).join(", ") || "none";

function describe({ name, hosts, addresses, ttl, validated }: Resolution): string[][] {
  if (hosts.length === 0) {
    return [["name", name], ["HIT", "none: it has no HIP record"], ["addresses", list(addresses)]];
  }
  const validity = ttl === undefined ? "" : `, TTL ${ttl} s, ${validated ? "" : "not "}validated by DNSSEC`;
  return [
    ["name", name],
    ...hosts.flatMap(({ hit, lsi, source, addresses, servers, serverNames }) => [
      ["HIT", `${hit} (${sources[source]}${validity})`],
      ...lsi ? [["  LSI", lsi]] : [],
      ["  addresses", list(addresses)],
      ["  rendezvous", list(servers) + (serverNames.length > 0 ? ` (${serverNames.join(", ")})` : "")],
    ]),
  ];
}

export function define(command: Command): void {
  command
    .argument("<name>", "a domain name, a peer's name, a HIT or an LSI")
    .option("--json", "print JSON")
    .addOption(configOption())
    .action(async (name: string, { config, json }: NodeOptions & { json?: true }) => {
      const resolution = await resolve(currentSettings(config), name.trim());
      if (json) printJson(resolution);
      else print(table(describe(resolution)).join("\n"));
      for (const { hit, claimed } of resolution.hosts) {
        if (claimed) note(`the HIT field of the record for ${hit} does not derive from its key, and is ignored`);
      }
      for (const problem of resolution.problems) note(problem);
    });
}
