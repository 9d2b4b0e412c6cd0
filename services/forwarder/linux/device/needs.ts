/**
 * Compares a plan with the kernel, one need at a time and in the order in which they can be met. Each generator reads
 * the kernel only when it gets there, so it sees the effect of the needs that the caller has met meanwhile.
 */
import { isHit } from "../../../../shared/net/hit.ts";
import { ipFamily } from "../../../../shared/net/ip.ts";
import { EXIT_TABLE } from "./exit_table.ts";
import { GATEWAY_TABLE } from "./gateway_plan.ts";
import { OVERLAPS_TABLE } from "./guard.ts";
import type { HostPlan, LinkPlan } from "./host_plan.ts";
import type { Nftables } from "./nftables.ts";
import { encodeRule, type HostRoute, type PolicyRule, type Routing, type RoutingPlan } from "./routing.ts";
import type { LinkAddress, Rtnetlink } from "./rtnetlink.ts";
import { type BorrowedSysctls, readSysctl, writeSysctl } from "./sysctls.ts";
import type { TunDevice } from "./tun.ts";

export interface Need {
  /** What should be so, for the log and for `status`. */
  readonly name: string;
  /** Differs when the plan asks for something else under the same name. */
  readonly version?: string;
  readonly met: boolean;
  /** What the user can do if `meet` fails. */
  readonly advice?: string;
  meet(): void;
}

export function meetAll(needs: Iterable<Need>): void {
  for (const need of needs) if (!need.met) need.meet();
}

export function* linkNeeds(plan: LinkPlan, tun: TunDevice, kernel: Rtnetlink): Generator<Need> {
  const { name, mtu, queuePackets, maxGsoSegments } = plan;
  yield { name: `device ${name}`, met: tun.findLink(kernel) !== undefined, meet: () => tun.recreate() };
  const link = tun.findLink(kernel);
  if (!link) return;
  const { index } = link;
  yield {
    name: `name ${name}`,
    met: link.name === name,
    meet(): void {
      // Before Linux 6.2, a device that is up cannot be renamed.
      kernel.setLink(index, { up: false });
      kernel.setLink(index, { name });
    },
  };
  yield {
    name: `MTU ${mtu} on ${name}`,
    version: String(maxGsoSegments),
    met: link.mtu === mtu && link.maxGsoSegments === maxGsoSegments,
    meet: () => kernel.setLink(index, { mtu, queuePackets, maxGsoSegments }),
  };
  // An MTU below 1,280 bytes makes the kernel forget all IPv6 settings of the device, so it is read again.
  const { noLinkLocal, up } = kernel.link(name) ?? link;
  yield {
    name: `no link-local address on ${name}`,
    met: noLinkLocal,
    meet: () => kernel.setLink(index, { noLinkLocal: true }),
  };
  yield* Object.entries(plan.sysctls).map(([path, value]) => sysctlNeed(path, value));
  yield { name: `${name} up`, met: up, meet: () => kernel.setLink(index, { up: true }) };
}

/** A setting that cannot be read, as where /proc/sys is hidden, is taken to be right. */
function sysctlNeed(path: string, value: string, write = writeSysctl): Need {
  const setting = `${path.replaceAll("/", ".")}=${value}`;
  return {
    name: `sysctl ${setting}`,
    met: (readSysctl(path) ?? value) === value,
    advice: `run "sysctl ${setting}" where /proc/sys can be written`,
    meet: () => write(path, value),
  };
}

const NAT_MODULES = 'run "modprobe -a nft_ct nft_chain_nat nft_nat nft_masq nft_reject_inet"';
/** The tables that only some hosts have, each with what its absence means. */
const optionalTables: Readonly<Record<string, string>> = {
  [OVERLAPS_TABLE]: 'until it is there, a peer can pose as a neighbour; run "modprobe nf_tables"',
  [GATEWAY_TABLE]: `until it is there, hipnet turns no forwarding on; ${NAT_MODULES}`,
  [EXIT_TABLE]: `until it is there, DNS and sockets with a real address go round the exit; ${NAT_MODULES}`,
};

/** Forwarding is on only while the gateway's table confines it: it is turned off before that goes, and on after. */
export function* tableAndSysctlNeeds(
  { tables, borrowed }: Pick<HostPlan, "tables" | "borrowed">,
  nftables: Nftables,
  sysctls: BorrowedSysctls,
): Generator<Need> {
  for (const path of sysctls.paths.filter((path) => !(path in borrowed))) {
    yield { name: `sysctl ${path.replaceAll("/", ".")} as it was`, met: false, meet: () => sysctls.giveBack(path) };
  }
  for (const table of tables) {
    yield {
      name: `nftables table inet ${table.name}`,
      version: JSON.stringify(table, (_, value) => value instanceof Uint8Array ? value.join() : value),
      met: nftables.has(table),
      advice: optionalTables[table.name] ??
        'until it is there, a clear-text packet can claim a HIT or an LSI; run "modprobe -a nf_tables nft_fib_inet"',
      meet: () => nftables.install(table),
    };
  }
  for (const name of Object.keys(optionalTables)) {
    if (tables.some((table) => table.name === name) || !nftables.exists(name)) continue;
    yield { name: `no nftables table inet ${name}`, met: false, meet: () => nftables.remove(name) };
  }
  const fence = tables.find(({ name }) => name === GATEWAY_TABLE);
  if (fence && !nftables.has(fence)) return;
  for (const [path, value] of Object.entries(borrowed)) {
    yield sysctlNeed(path, value, () => sysctls.borrow(path, value));
  }
}

/** A route's source must exist before the route does. */
export function* addressNeeds({ addresses }: HostPlan, index: number, kernel: Rtnetlink): Generator<Need> {
  const listed = kernel.addresses(index);
  for (const address of addresses) {
    yield {
      name: `address ${address}`,
      met: listed.some((had) => had.address === address),
      meet: () => kernel.addAddress(index, { address, length: ipFamily(address) === 4 ? 32 : 128 }),
    };
  }
  for (const had of listed.filter((had) => isManaged(had) && !addresses.includes(had.address))) {
    yield { name: `no address ${had.address}`, met: false, meet: () => kernel.removeAddress(index, had) };
  }
}

/** HITs, LSIs and link-local addresses. Any other address on the device is the administrator's. */
export function isManaged({ address, length }: LinkAddress): boolean {
  return ipFamily(address) === 4 ? length === 32 : isHit(address) || address.startsWith("fe80:");
}

/** What is new comes before what is stale goes, so that no packet finds a gap. */
export function* routingNeeds(plan: RoutingPlan, routing: Routing, kernel: Rtnetlink): Generator<Need> {
  const place = ({ prefix, table, metric }: HostRoute): string => `${prefix} ${table} ${metric}`;
  const routeKey = (route: HostRoute): string =>
    `${place(route)} ${route.type} ${route.ifindex} ${route.gateway} ${route.source} ${route.mtu}`;
  const ruleKey = (rule: PolicyRule): string => encodeRule(rule).join();
  const [routes, rules] = [routing.routes.filter(({ isOwn }) => isOwn), routing.rules.filter(({ isOwn }) => isOwn)];
  const listed = new Set([...routes.map(routeKey), ...rules.map(ruleKey)]);
  for (const route of plan.routes) {
    const version = routeKey(route);
    yield { name: routeName(route), version, met: listed.has(version), meet: () => kernel.addRoute(route) };
  }
  for (const rule of plan.rules) {
    const version = ruleKey(rule);
    yield { name: ruleName(rule), version, met: listed.has(version), meet: () => kernel.addRule(rule) };
  }
  const wantedRules = new Set(plan.rules.map(ruleKey));
  // In reverse, so that a rule which refuses a prefix goes before the rule that shields the prefix from it.
  for (const rule of rules.filter((rule) => !wantedRules.has(ruleKey(rule))).reverse()) {
    yield { name: `no ${ruleName(rule)}`, met: false, meet: () => kernel.removeRule(rule) };
  }
  // A route that differs only in other fields than these has just been replaced.
  const wantedPlaces = new Set(plan.routes.map(place));
  for (const route of routes.filter((route) => !wantedPlaces.has(place(route)))) {
    yield { name: `no ${routeName(route)}`, met: false, meet: () => kernel.removeRoute(route) };
  }
}

function routeName({ type, prefix }: HostRoute): string {
  return `${type === "unicast" ? "" : `${type} `}route to ${prefix}`;
}

function ruleName({ priority, to, family }: PolicyRule): string {
  return `policy rule ${priority} for ${to ?? `IPv${family}`}`;
}
