import type { Command } from "commander";
import { type NetworkStatus, networkStatus } from "../../shared/bus/contract/network.ts";
import { type Destination, type Resolution, resolveName } from "../../shared/bus/contract/resolver.ts";
import type { Settings } from "../../shared/config/settings.ts";
import { formatEndpoint, PLAIN_IP } from "../../shared/net/path.ts";
import { seconds } from "../../shared/runtime/clock.ts";
import { UserError } from "../../shared/runtime/user_error.ts";
import { asMember, type FoundPeer, type PeerOptions, withPeerOptions } from "../client/find_peer.ts";
import { localDirectory, resolveIn } from "../client/local_directory.ts";
import { note, print, printJson, table } from "../console/output.ts";
import { connectBus, currentSettings, listedPeer } from "../client/running_node.ts";
import { describeMembership, type MembershipStatus, membershipStatus } from "../status/networks.ts";

/** Several queries may have to time out one after another. */
const RESOLVE_WITHIN = seconds(30);

const sources = {
  configuration: "listed peer",
  member: "member",
  HIP: "HIP record",
  HIPHI: "HIPHI record",
  AAAA: "AAAA record",
} as const;

/** A member is described as a listed peer is, and by its memberships too. */
interface Answer extends Omit<Resolution, "hosts"> {
  hosts: (Omit<Resolution["hosts"][number], "source"> & { source: keyof typeof sources })[];
  memberships?: MembershipStatus[];
}

function ofMember({ hit, memberships }: FoundPeer, networks: readonly NetworkStatus[]): Answer {
  const described = memberships.map((member) => membershipStatus(member, networks));
  const hubs = networks.filter(({ network }) => memberships.some((member) => member.network === network))
    .flatMap(({ charter }) => charter.hubs.filter((hub) => hub.hit !== hit).map(({ name }) => name));
  const addresses = memberships.flatMap(({ endpoint }) =>
    endpoint ? { ...endpoint, port: endpoint.port || undefined } : []
  );
  const host = { hit, lsi: memberships[0].ipv4, source: "member", addresses, serverNames: hubs } as const;
  return {
    name: described[0].dns_name,
    hosts: [{ ...host, servers: [] }],
    addresses: [],
    problems: [],
    memberships: described,
  };
}

/** The node's resolver also assigns LSIs. Without a node, or without the right to ask it, DNS is asked from here. */
async function resolve(settings: Settings, name: string, network?: string): Promise<Answer> {
  await using bus = await connectBus(settings).catch((error) => {
    if (!(error instanceof UserError) || network !== undefined) throw error;
  }) ?? undefined;
  if (!bus) return await resolveIn(localDirectory(settings), name);
  if (network !== undefined || !listedPeer(settings, name)) {
    // Names in DNS resolve while signaling is down.
    const { networks } = (await bus.askAll(networkStatus, {}, { patience: () => 0 })).at(0) ?? { networks: [] };
    const member = await asMember({ bus }, networks, name, network);
    if (member) return ofMember(member, networks);
  }
  return await bus.ask(resolveName, { name }, RESOLVE_WITHIN);
}

const list = (destinations: Destination[]): string =>
  destinations.map(({ address, port = PLAIN_IP }) => formatEndpoint({ address, port })).join(", ") || "none";

function describe({ name, hosts, addresses, ttl, validated, memberships }: Answer): string[][] {
  if (hosts.length === 0) {
    return [["name", name], ["HIT", "none: it has no HIP record"], ["addresses", list(addresses)]];
  }
  const validity = ttl === undefined ? "" : `, TTL ${ttl} s, ${validated ? "" : "not "}validated by DNSSEC`;
  return [
    ["name", name],
    ...hosts.flatMap(({ hit, lsi, source, addresses, servers, serverNames }) => [
      ["HIT", `${hit} (${sources[source]}${validity})`],
      ...memberships?.map((member) => ["  member", describeMembership(member)]) ?? (lsi ? [["  LSI", lsi]] : []),
      ["  addresses", list(addresses)],
      memberships
        ? ["  hubs", serverNames.join(", ") || "none"]
        : ["  rendezvous", list(servers) + (serverNames.length > 0 ? ` (${serverNames.join(", ")})` : "")],
    ]),
  ];
}

export function define(command: Command): void {
  withPeerOptions(command)
    .argument("<name>", "a domain name, or a peer's or a member's name, HIT or IPv4 address")
    .option("--json", "print JSON")
    .action(async (name: string, { config, network, json }: PeerOptions & { json?: true }) => {
      const resolution = await resolve(currentSettings(config), name.trim(), network);
      if (json) printJson(resolution);
      else print(table(describe(resolution)).join("\n"));
      for (const { hit, claimed } of resolution.hosts) {
        if (claimed) note(`the HIT field of the record for ${hit} does not derive from its key, and is ignored`);
      }
      for (const problem of resolution.problems) note(problem);
    });
}
