/** What the forwarder needs of the kernel, as data. No I/O. docs/internals/host.md gives the reasons. */
import { hitPrefixes } from "../../../../shared/net/hit.ts";
import { type IpAddress, ipFamily } from "../../../../shared/net/ip.ts";
import type { DevicePlan } from "../../control/machine.ts";
import { IPV4_HEADER_BYTES, IPV6_HEADER_BYTES } from "../../packet/headers.ts";
import { guardTables } from "./guard.ts";
import type { NftTable } from "./nft_expressions.ts";
import {
  covers,
  hostPrefix,
  overlaps,
  type Prefix,
  prefixFamily,
  splitPrefix,
  subtract,
} from "../../../../shared/net/prefix.ts";
import { type HostRoute, type Listed, type PolicyRule, RouteTable } from "./routing.ts";
import type { LinkSettings } from "./rtnetlink.ts";

export interface LinkPlan extends Pick<LinkSettings, "name" | "mtu" | "queuePackets" | "maxGsoSegments"> {
  /** Values by their path under /proc/sys. */
  readonly sysctls: Readonly<Record<string, string>>;
}

export interface RoutingPlan {
  readonly routes: readonly HostRoute[];
  readonly rules: readonly PolicyRule[];
}

export interface HostPlan extends RoutingPlan {
  /** The prefixes that lead into the device and nowhere else. */
  readonly claimed: readonly Prefix[];
  /** The real networks to which LSIs have been given up. */
  readonly conflicts: readonly Prefix[];
  readonly addresses: readonly IpAddress[];
  /** The guard comes first. */
  readonly tables: readonly NftTable[];
}

/** The routes and rules that the kernel has now. */
export interface Routing {
  readonly routes: readonly Listed<HostRoute>[];
  readonly rules: readonly Listed<PolicyRule>[];
}

export interface Wishes extends DevicePlan {
  readonly link: { readonly name: string; readonly index: number; readonly mtu: number };
  /** The IPv4 prefixes that belong in the device unless a real network uses them. */
  readonly lsiPrefixes: readonly Prefix[];
}

const QUEUE_PACKETS = 2000;
/** As many segments as still make one UDP GSO message once they are sealed. */
const MAX_GSO_SEGMENTS = 44;
/** Not 0, or the kernel would refuse another program's plain IPv4 route to the same prefix as a duplicate. */
const DEVICE_METRIC = 1024;
const UNREACHABLE_METRIC = 1_000_000;
/** Of the last of hipnet's policy rules for a prefix, unless another program's rule comes earlier. */
const RULE_PRIORITY = 200;
/** A wider route, such as a VPN's 128.0.0.0/1, is a way to the internet and does not say that a network is in use. */
const SHORTEST_REAL_NETWORK = 8;
/** If real networks cut the LSIs into more prefixes than this, all LSIs are given up. */
const MAX_LSI_PIECES = 64;

const HIT_PREFIXES: readonly Prefix[] = Object.values(hitPrefixes);

export function planLink(name: string, mtu: number): LinkPlan {
  const sysctls = { [`net/ipv6/conf/${name}/disable_ipv6`]: "0" };
  return { name, mtu, queuePackets: QUEUE_PACKETS, maxGsoSegments: MAX_GSO_SEGMENTS, sysctls };
}

export function planHost(wishes: Wishes, routing: Routing): HostPlan {
  const { link, lsiPrefixes } = wishes;
  const conflicts = realNetworks(wishes, routing);
  const remainder = (prefix: Prefix): Prefix[] =>
    lsiPrefixes.some((lsis) => covers(lsis, prefix)) ? subtract(prefix, conflicts) : [prefix];
  const isKept = (address?: IpAddress): boolean => address !== undefined && remainder(hostPrefix(address)).length > 0;
  const claimed = [...HIT_PREFIXES, ...lsiPrefixes.flatMap(remainder)];
  const intoDevice = wishes.routes.flatMap(({ prefix: whole, source }) =>
    remainder(whole).map((prefix): HostRoute => ({
      prefix,
      table: RouteTable.MAIN,
      metric: DEVICE_METRIC,
      type: "unicast",
      ifindex: link.index,
      source: isKept(source) ? source : undefined,
      // ESP carries the same payload for both versions, behind IPv4's shorter header.
      mtu: prefixFamily(prefix) === 4 ? link.mtu - IPV6_HEADER_BYTES + IPV4_HEADER_BYTES : undefined,
    }))
  );
  return {
    claimed,
    conflicts,
    addresses: wishes.addresses.filter(isKept),
    routes: [...claimed.map(unreachable), ...intoDevice],
    rules: claimed.flatMap((prefix) => rulesFor(prefix, routing)),
    tables: guardTables(link.name, link.index, {
      prefixes: claimed,
      lostLsis: wishes.addresses.filter((address) => !isKept(address)).map(hostPrefix),
      uplinks: uplinks(wishes, routing),
    }),
  };
}

/** What stays after a clean stop. The rules are for a VPN, which may start when nothing is left to notice it. */
export function planStopped(routing: Routing, alsoUnreachable: readonly Prefix[] = []): RoutingPlan {
  const prefixes = [...HIT_PREFIXES, ...alsoUnreachable];
  return { routes: prefixes.map(unreachable), rules: prefixes.flatMap((prefix) => rulesFor(prefix, routing)) };
}

/** Keeps the LSIs of an earlier plan until a new one has its own: the resolver speaks a moment after signaling. */
export function keepLsis(plan: DevicePlan, earlier: DevicePlan): DevicePlan {
  const isIpv4 = (address: IpAddress): boolean => ipFamily(address) === 4;
  if (plan.addresses.some(isIpv4)) return plan;
  const source = earlier.routes.find(({ source }) => source && isIpv4(source))?.source;
  return {
    addresses: [...plan.addresses, ...earlier.addresses.filter(isIpv4)],
    routes: plan.routes.map((route) => prefixFamily(route.prefix) === 4 ? { ...route, source } : route),
  };
}

/** The other programs' networks, addresses and gateways that overlap the LSIs. */
function realNetworks({ link, lsiPrefixes }: Wishes, { routes }: Routing): Prefix[] {
  const used = routes
    .filter(({ isOwn, type, ifindex }) => !isOwn && ifindex !== link.index && (type === "unicast" || type === "local"))
    .flatMap(({ prefix, gateway }) => gateway ? [prefix, hostPrefix(gateway)] : [prefix])
    .filter((prefix) => lsiPrefixes.some((lsis) => overlaps(lsis, prefix)))
    .filter((prefix) => splitPrefix(prefix).length >= SHORTEST_REAL_NETWORK);
  const networks = [...new Set(used)];
  if (lsiPrefixes.flatMap((lsis) => subtract(lsis, networks)).length > MAX_LSI_PIECES) return [...lsiPrefixes];
  return networks.filter((inner) => !networks.some((outer) => outer !== inner && covers(outer, inner))).sort();
}

/** The interfaces with a default route in any table, or with one that stands for it, such as 128.0.0.0/1 or 2000::/3. */
function uplinks({ link, lsiPrefixes }: Wishes, { routes }: Routing): number[] {
  const indexes = routes
    .filter(({ type, prefix }) => type === "unicast" && splitPrefix(prefix).length < SHORTEST_REAL_NETWORK)
    .filter(({ prefix }) => [...HIT_PREFIXES, ...lsiPrefixes].some((own) => covers(prefix, own)))
    .flatMap(({ ifindex, multipath }) => multipath ?? ifindex ?? []);
  return [...new Set(indexes)].filter((index) => index !== link.index).sort((a, b) => a - b);
}

/** Takes over whenever the route into the device is missing, so that the default route does not. */
function unreachable(prefix: Prefix): HostRoute {
  return { prefix, table: RouteTable.MAIN, metric: UNREACHABLE_METRIC, type: "unreachable" };
}

/** Ahead of every other program's rule: use the main table's route for the prefix, and otherwise refuse the packet. */
function rulesFor(to: Prefix, { rules }: Routing): PolicyRule[] {
  const family = prefixFamily(to);
  const others = rules.filter((rule) => !rule.isOwn && rule.family === family);
  const localComesFirst = others.some(({ priority, table }) => priority === 0 && table === RouteTable.LOCAL);
  const steps = [
    // Hosts with VRFs move the rule for local addresses to the end, where this host's own HITs would never reach it.
    ...localComesFirst ? [] : [{ table: RouteTable.LOCAL }],
    { table: RouteTable.MAIN, suppressPrefixLength: splitPrefix(to).length - 1 },
    {},
  ];
  const last = others.reduce((last, { priority }) => priority > 0 ? Math.min(last, priority - 1) : last, RULE_PRIORITY);
  return steps.map((step, i) => ({ family, to, priority: Math.max(0, last - steps.length + 1) + i, ...step }));
}
