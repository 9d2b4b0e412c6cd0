/** What the forwarder needs of the kernel, as data. No I/O. docs/internals/host.md gives the reasons. */
import { MIN_MTU } from "../../../../shared/config/sections/forwarder.ts";
import { INTERNET } from "../../../../shared/config/sections/routing.ts";
import { hitPrefixes } from "../../../../shared/net/hit.ts";
import { type IpAddress, ipFamily } from "../../../../shared/net/ip.ts";
import {
  covers,
  hostPrefix,
  overlaps,
  type Prefix,
  prefixFamily,
  splitPrefix,
  subtract,
} from "../../../../shared/net/prefix.ts";
import type { DevicePlan } from "../../control/machine.ts";
import { IPV4_HEADER_BYTES, IPV6_HEADER_BYTES } from "../../packet/headers.ts";
import { exitTable } from "./exit_table.ts";
import { type GatewayWishes, planGateway } from "./gateway_plan.ts";
import { type Guarded, guardTables, overlapsTable } from "./guard.ts";
import type { NftTable } from "./nft_expressions.ts";
import { PrefixSet } from "./prefix_set.ts";
import { type HostRoute, type PolicyRule, RouteTable, type Routing, type RoutingPlan, unreachable } from "./routing.ts";
import type { LinkSettings } from "./rtnetlink.ts";
import { inFront } from "./rule_order.ts";
import { planSubnets, type Shadowed } from "./subnet_plan.ts";
import { type Surroundings, surroundingsOf } from "./surroundings.ts";

export interface LinkPlan extends Pick<LinkSettings, "name" | "mtu" | "queuePackets" | "maxGsoSegments"> {
  /** Values by their path under /proc/sys. */
  readonly sysctls: Readonly<Record<string, string>>;
}

export interface HostPlan extends RoutingPlan {
  /** The prefixes that lead into the device and nowhere else. */
  readonly claimed: readonly Prefix[];
  /** The real networks to which LSIs have been given up. */
  readonly conflicts: readonly Prefix[];
  /** The same for subnets, and for the prefixes of networks. */
  readonly shadowed: readonly Shadowed[];
  /** The parts of the networks' prefixes that are lost in that way. */
  readonly displaced: readonly Prefix[];
  readonly addresses: readonly IpAddress[];
  /** The guard comes first. */
  readonly tables: readonly NftTable[];
  /** The host's own settings that have to differ while hipnet runs, by their path under /proc/sys. */
  readonly borrowed: Readonly<Record<string, string>>;
}

export interface Wishes extends DevicePlan {
  readonly link: { readonly name: string; readonly index: number; readonly mtu: number };
  /** The IPv4 prefixes that belong in the device unless a real network uses them. */
  readonly lsiPrefixes: readonly Prefix[];
  /** Absent on a host that has no subnet, no exit and no offer. */
  readonly routing?: Pick<GatewayWishes, "masquerade" | "links" | "sysctl"> & {
    readonly port: number;
    readonly servedPorts: readonly number[];
  };
}

const QUEUE_PACKETS = 2000;
/** As many segments as still make one UDP GSO message once they are sealed. */
const MAX_GSO_SEGMENTS = 44;
/** A forwarded frame was sized elsewhere, and the kernel cuts one that exceeds the device's bound into single packets. */
const MAX_FORWARDED_SEGMENTS = 0xffff;
/** Not 0, or the kernel would refuse another program's plain IPv4 route to the same prefix as a duplicate. */
const DEVICE_METRIC = 1024;
/** If real networks cut the LSIs or a network's prefix into more pieces than this, all of it is given up. */
const MAX_PIECES = 64;
/** Of the prefixes that one list of nftables rules names. */
const MAX_LISTED = 64;
const ReversePathFilter = { STRICT: 1, LOOSE: "2" } as const;

const HIT_PREFIXES: readonly Prefix[] = Object.values(hitPrefixes);

export function planLink(name: string, mtu: number, forwards: boolean): LinkPlan {
  const sysctls = { [`net/ipv6/conf/${name}/disable_ipv6`]: "0" };
  const maxGsoSegments = forwards ? MAX_FORWARDED_SEGMENTS : MAX_GSO_SEGMENTS;
  return { name, mtu, queuePackets: QUEUE_PACKETS, maxGsoSegments, sysctls };
}

export function planHost(wishes: Wishes, routing: Routing): HostPlan {
  const { link, lsiPrefixes, networks = [] } = wishes;
  const around = surroundingsOf(routing, link.index, [...HIT_PREFIXES, ...lsiPrefixes]);
  const conflicts = realNetworks(lsiPrefixes, around);
  const shadowed = networks.flatMap(({ prefix }) =>
    realNetworks([prefix], around).map((by) => ({ subnet: prefix, by }))
  );
  const lostToOthers = [...conflicts, ...shadowed.map(({ by }) => by)];
  const yielding = [...lsiPrefixes, ...networks.map(({ prefix }) => prefix)];
  const remainder = (prefix: Prefix): Prefix[] =>
    yielding.some((outer) => covers(outer, prefix)) ? subtract(prefix, lostToOthers) : [prefix];
  const claimed = [...HIT_PREFIXES, ...yielding.flatMap(remainder)];
  const wanted = [...new Set([...wishes.addresses, ...networks.map(({ address }) => address)])];
  const addresses = wanted.filter((address) => remainder(hostPrefix(address)).length > 0);
  const into = (prefix: Prefix, table: number, source?: IpAddress, mtu = ipInIpMtu(prefix, link.mtu)): HostRoute => ({
    prefix,
    table,
    metric: DEVICE_METRIC,
    type: "unicast",
    ifindex: link.index,
    source: source && addresses.includes(source) ? source : undefined,
    mtu: mtu || undefined,
  });
  // ESP carries the same payload for both versions, behind IPv4's shorter header.
  const lsiMtu = link.mtu - IPV6_HEADER_BYTES + IPV4_HEADER_BYTES;
  const intoDevice = [
    ...wishes.routes.flatMap(({ prefix, source }) =>
      remainder(prefix).map((piece) => into(piece, RouteTable.MAIN, source, prefixFamily(piece) === 4 ? lsiMtu : 0))
    ),
    ...networks.flatMap(({ prefix, address }) => remainder(prefix).map((it) => into(it, RouteTable.MAIN, address))),
  ];
  const routed = planRouted(wishes, { claimed, addresses, into }, around, routing);
  const overlapOf = ({ subnet, by }: Shadowed): Prefix => covers(by, subnet) ? subnet : by;
  const displaced = shadowed.map(overlapOf);
  const notPeers = [...displaced, ...routed.shadowed.map(overlapOf), ...wishes.exit ? around.onUplinks : []];
  return {
    claimed,
    conflicts,
    shadowed: [...shadowed, ...routed.shadowed],
    displaced,
    addresses,
    routes: [...claimed.map((prefix) => unreachable(prefix)), ...intoDevice, ...routed.routes],
    rules: [...claimed.flatMap((prefix) => rulesFor(prefix, routing)), ...routed.rules],
    tables: [
      ...guardTables(link.name, link.index, {
        prefixes: claimed,
        lost: wanted.filter((address) => !addresses.includes(address)).map(hostPrefix),
        admitted: routed.admitted,
        uplinks: around.uplinks,
      }),
      ...notPeers.length > 0 ? [overlapsTable(link.index, new PrefixSet(notPeers).prefixes.slice(0, MAX_LISTED))] : [],
      ...routed.tables,
    ],
    borrowed: routed.borrowed,
  };
}

/** The device's MTU allows for an IPv6 header that ESP does not carry. Here the header is carried. */
function ipInIpMtu(prefix: Prefix, deviceMtu: number): number {
  return Math.max(prefixFamily(prefix) === 6 ? MIN_MTU : 0, deviceMtu - IPV6_HEADER_BYTES);
}

interface Claims extends Pick<HostPlan, "claimed" | "addresses"> {
  into(prefix: Prefix, table: number, source?: IpAddress): HostRoute;
}

type RoutedPlan = Pick<HostPlan, "routes" | "rules" | "shadowed" | "tables" | "borrowed"> & Pick<Guarded, "admitted">;

/** The part of the plan that is about subnets, the exit and this host's offers. */
function planRouted(
  wishes: Wishes,
  { claimed, addresses, into }: Claims,
  around: Surroundings,
  routing: Routing,
): RoutedPlan {
  if (!wishes.routing) return { routes: [], rules: [], shadowed: [], tables: [], borrowed: {}, admitted: [] };
  const { link: { name: device, index: tun }, subnets, exit, offers = [], lsiPrefixes } = wishes;
  const [{ port, servedPorts }, { uplinks, onUplinks }] = [wishes.routing, around];
  const offered = offers.filter((offer) => offer !== INTERNET);
  const plan = planSubnets({ subnets, exit, claimed, offered, device, port, into }, around, routing);
  const isKept = (address?: IpAddress): address is IpAddress => addresses.includes(address!);
  const resolver = [4, 6].map((family) => wishes.addresses.find((it) => ipFamily(it) === family)).filter(isKept);
  const overlay = [...HIT_PREFIXES, ...lsiPrefixes];
  const gateway = offers.length > 0
    ? planGateway({ ...wishes.routing, tun, offers, overlay, addresses, resolver }, around)
    : undefined;
  const tables = gateway ? [gateway.table] : [];
  if (exit) {
    const viaPeers = [...claimed, ...plan.routed.coarsened(MAX_LISTED)];
    const sources = [exit.ipv4, exit.ipv6].filter(isKept);
    tables.push(exitTable({ tun, sources, local: plan.local, uplinks, onUplinks, viaPeers, servedPorts }));
  }
  const borrowed = { ...gateway?.sysctls, ...pastStrictFilters(wishes.routing, device, exit ? uplinks : []) };
  return { ...plan, tables, borrowed, admitted: gateway?.admitted ?? [] };
}

/**
 * A strict rp_filter would drop two things. On the device: a router's ICMP error, and the answer to a socket with a real
 * address, since neither source has a route back there. On the uplinks of a host with an exit: what is for a container.
 */
function pastStrictFilters(
  { links, sysctl }: Pick<GatewayWishes, "links" | "sysctl">,
  device: string,
  uplinks: readonly number[],
): HostPlan["borrowed"] {
  const pathOf = (name: string, setting = "rp_filter"): string => `net/ipv4/conf/${name}/${setting}`;
  const isStrict = (name: string): boolean =>
    Math.max(Number(sysctl(pathOf("all"))), Number(sysctl(pathOf(name)))) === ReversePathFilter.STRICT;
  return Object.fromEntries([
    ...isStrict(device) ? [[pathOf(device), ReversePathFilter.LOOSE]] : [],
    ...links.filter(({ index, name }) => uplinks.includes(index) && isStrict(name))
      .map(({ name }) => [pathOf(name, "src_valid_mark"), "1"]),
  ]);
}

/** What stays after a clean stop. The rules are for a VPN, which may start when nothing is left to notice it. */
export function planStopped(routing: Routing, alsoUnreachable: readonly Prefix[] = []): RoutingPlan {
  const prefixes = [...HIT_PREFIXES, ...alsoUnreachable];
  return {
    routes: prefixes.map((prefix) => unreachable(prefix)),
    rules: prefixes.flatMap((prefix) => rulesFor(prefix, routing)),
  };
}

/** Keeps the LSIs of an earlier plan until a new one has its own: the resolver speaks a moment after signaling. */
export function keepLsis(plan: DevicePlan, earlier: DevicePlan): DevicePlan {
  const isIpv4 = (address: IpAddress): boolean => ipFamily(address) === 4;
  if (plan.addresses.some(isIpv4)) return plan;
  const source = earlier.routes.find(({ source }) => source && isIpv4(source))?.source;
  return {
    ...plan,
    addresses: [...plan.addresses, ...earlier.addresses.filter(isIpv4)],
    routes: plan.routes.map((route) => prefixFamily(route.prefix) === 4 ? { ...route, source } : route),
  };
}

/** The other programs' networks, addresses and gateways that overlap these prefixes. */
function realNetworks(own: readonly Prefix[], { attached, beyondRouters }: Surroundings): Prefix[] {
  const used = [...attached, ...beyondRouters].filter((prefix) => own.some((each) => overlaps(each, prefix)));
  if (own.flatMap((each) => subtract(each, used)).length > MAX_PIECES) return [...own];
  return new PrefixSet(used).prefixes.toSorted();
}

/** Ahead of every other program's rule: use the main table's route for the prefix, and otherwise refuse the packet. */
function rulesFor(to: Prefix, routing: Routing): PolicyRule[] {
  const steps = [[{ table: RouteTable.MAIN, suppressPrefixLength: splitPrefix(to).length - 1 }], [{}]];
  return inFront(prefixFamily(to), steps, routing, { to });
}
