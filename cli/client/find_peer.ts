/** What a PEER argument means: a listed peer, a member of one of this host's networks, or a name in DNS. */
import type { Command } from "commander";
import {
  type KnownMember,
  lookUpMember,
  type NetworkStatus,
  networkStatus,
} from "../../shared/bus/contract/network.ts";
import { resolveName } from "../../shared/bus/contract/resolver.ts";
import { parseHostName } from "../../shared/config/address.ts";
import { suggestion } from "../../shared/config/problems.ts";
import { withoutInternalDomain } from "../../shared/dns/directory.ts";
import { type Hit, parseHit } from "../../shared/net/hit.ts";
import { parseIp } from "../../shared/net/ip.ts";
import { LsiPool } from "../../shared/net/lsi.ts";
import type { MemberQuery } from "../../shared/network/letters.ts";
import { Name } from "../../shared/network/member.ts";
import { UserError } from "../../shared/runtime/user_error.ts";
import { configOption, type NodeOptions } from "../console/config_option.ts";
import { networkOption } from "../network/chosen_network.ts";
import { EXCHANGE_WITHIN, listedPeer, type NodeAccess } from "./running_node.ts";

export interface PeerOptions extends NodeOptions {
  readonly network?: string;
}

export const PEER_HELP = "a peer or a member: its name, NAME.NETWORK, domain name, IPv4 address or HIT";

/** Adds `--network` and `-c`, for every command that takes a PEER. */
export function withPeerOptions(command: Command): Command {
  return command.addOption(networkOption()).addOption(configOption());
}

export interface FoundPeer {
  readonly hit: Hit;
  /** What to call it in messages. For a host that has no name, this is its HIT. */
  readonly name: string;
  /** Its certificates, if it was found as a member. A listed peer is not looked up unless a network is named. */
  readonly memberships: readonly KnownMember[];
}

/** Nobody has that name or address, as opposed to its not being known just now. */
export class NoSuchPeer extends UserError {
  constructor(message: string) {
    super(message, 2);
  }
}

/** Throws a UserError that says why `text` leads to no single host. */
export async function findPeer(node: NodeAccess, text: string, network?: string): Promise<FoundPeer> {
  const [peer, { settings }] = [text.trim(), node];
  const listed = network === undefined && listedPeer(settings, peer);
  if (listed) return { hit: listed.hit, name: listed.name, memberships: [] };
  const networks = (await node.bus.ask(networkStatus, {})).networks;
  const member = await asMember(node, networks, peer, network);
  if (member) return member;

  const [hit, address, name] = [parseHit(peer), parseIp(peer), withoutInternalDomain(peer)];
  if (hit) return { hit, name: hit, memberships: [] };
  if (address && !new LsiPool(settings.lsi_prefix).contains(address)) {
    throw new NoSuchPeer(
      `${peer} is not the address that hipnet has given to a peer or a member; give a name or a HIT`,
    );
  }
  if (address || (name.includes(".") && parseHostName(peer))) return resolve(node, peer);
  const [kinds, otherwise] = networks.length > 0
    ? ["a peer or a member", '; "hipnet members" lists the members']
    : ["a peer", '; "hipnet add" lists a peer'];
  const hint = suggestion(name, settings.peers.map(({ name }) => name)) || otherwise;
  throw new NoSuchPeer(`${JSON.stringify(peer)} is not a HIT or the name of ${kinds}${hint}`);
}

/** Gives undefined if `peer` is no member but may be something else, and throws if it could only have been one. */
export async function asMember(
  node: Pick<NodeAccess, "bus">,
  networks: readonly NetworkStatus[],
  peer: string,
  network?: string,
): Promise<FoundPeer | undefined> {
  let chosen = network === undefined ? undefined : networkNamed(networks, network);
  const [hit, address] = [parseHit(peer), parseIp(peer)];
  const short = withoutInternalDomain(peer).toLowerCase();
  const [name, label, ...more] = address ? [peer] : short.split(".");
  const isQualified = short !== peer.toLowerCase() || (more.length === 0 && namesOf(networks).includes(label));
  if (label !== undefined && !isQualified && !chosen) return undefined;
  if (label !== undefined && label !== chosen?.name) {
    const named = networkNamed(networks, [label, ...more].join("."));
    if (chosen) throw new UserError(`${peer} names the network ${named.name}, but --network names ${chosen.name}`, 2);
    chosen = named;
  }
  const query = hit ? { hit } : address ? { ipv4: address } : Name.safeParse(name).success && { name };
  const member = query && await findMember(node, peer, query, chosen ? [chosen] : networks).catch((error) => {
    // A HIT is good enough to call, whatever the hubs can say of it.
    if (!hit || chosen || !(error instanceof UserError)) throw error;
  });
  if (!member && chosen) throw new NoSuchPeer(`${chosen.name} has no member ${name}; "hipnet members" lists them`);
  return member || undefined;
}

/** Each network that the peer shares with this host, with its certificate there. A listed peer may be a member too. */
export async function membershipsOf(
  node: NodeAccess,
  networks: readonly NetworkStatus[],
  { hit, memberships }: FoundPeer,
): Promise<{ network: NetworkStatus; member: KnownMember }[]> {
  const known = memberships.length > 0 ? memberships : (await asMember(node, networks, hit))?.memberships ?? [];
  return known.flatMap((member) =>
    networks.filter(({ network }) => network === member.network).map((network) => ({ network, member }))
  );
}

const namesOf = (networks: readonly NetworkStatus[]): string[] => networks.map(({ name }) => name);

function networkNamed(networks: readonly NetworkStatus[], text: string): NetworkStatus {
  const named = networks.filter(({ name, network }) => name === text.toLowerCase() || network === parseHit(text));
  if (named.length === 1) return named[0];
  if (named.length > 1) {
    const identities = named.map(({ network }) => network).join(" or ");
    throw new UserError(`this host is in several networks named ${text}; choose with --network ${identities}`, 2);
  }
  const own = networks.length > 0 ? `it is in ${namesOf(networks).join(", ")}` : '"hipnet join" joins one';
  throw new UserError(`this host is in no network named ${JSON.stringify(text)}; ${own}`, 2);
}

async function findMember(
  { bus }: Pick<NodeAccess, "bus">,
  peer: string,
  query: MemberQuery,
  searched: readonly NetworkStatus[],
): Promise<FoundPeer | undefined> {
  const findings = await Promise.all(searched.map(({ network }) => bus.ask(lookUpMember, { query, network })));
  const memberships = findings.flatMap(({ members }) => members);
  const problem = findings.find(({ problem }) => problem)?.problem;
  // While one network's hubs are silent, a member of another must not be taken for the host that a name was meant for.
  if (problem && (memberships.length === 0 || "name" in query)) {
    const fix = memberships.length > 0 ? "name its network with --network" : '"hipnet doctor" says more';
    throw new UserError(`cannot look ${peer} up, since ${problem}; ${fix}`);
  }
  if (memberships.length === 0) return undefined;
  const [{ hit, name }] = memberships;
  const homes = searched.filter((_, i) => findings[i].members.length > 0);
  if (memberships.some((other) => other.hit !== hit)) {
    const unique = new Set(namesOf(homes)).size === homes.length;
    const choices = homes.map((home, i) =>
      unique ? `${memberships[i].name}.${home.name}` : `--network ${home.network}`
    );
    throw new UserError(`${peer} is a different host in each of several networks; say ${choices.join(" or ")}`, 2);
  }
  return { hit, name, memberships };
}

/** A domain name or an LSI, which the node's resolver knows. */
async function resolve({ bus }: NodeAccess, peer: string): Promise<FoundPeer> {
  const { hosts, name } = await bus.ask(resolveName, { name: peer }, EXCHANGE_WITHIN);
  if (hosts.length === 0) throw new UserError(`${peer} has no HIP record; "hipnet resolve ${peer}" shows what it has`);
  return { hit: hosts[0].hit, name: parseIp(peer) ? withoutInternalDomain(name) : peer, memberships: [] };
}
