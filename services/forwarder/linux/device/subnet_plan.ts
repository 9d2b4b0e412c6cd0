/** The routes and rules by which subnets, and with an exit all else, lead into the device. No I/O. */
import { SOCKET_MARK } from "../../../../shared/linux/socket_mark.ts";
import { DNS_PORT } from "../../../../shared/net/device_dns.ts";
import { EXIT_DNS_ADDRESSES, OWN_QUERY_PORTS } from "../../../../shared/net/exit_dns.ts";
import type { IpAddress } from "../../../../shared/net/ip.ts";
import { hostPrefix, type Prefix, prefixFamily } from "../../../../shared/net/prefix.ts";
import { services } from "../../../../shared/runtime/services.ts";
import type { DevicePlan } from "../../control/machine.ts";
import { Protocol } from "../../packet/headers.ts";
import { PrefixSet } from "./prefix_set.ts";
import { type HostRoute, type PolicyRule, RouteTable, type Routing, type RoutingPlan, unreachable } from "./routing.ts";
import { inFront, type RuleStep } from "./rule_order.ts";
import type { Surroundings } from "./surroundings.ts";

/** The marks by which the exit's nftables table tells the policy rules what they cannot see. */
export const ExitMark = { OUTSIDE: SOCKET_MARK + 1, THROUGH: SOCKET_MARK + 2 } as const;

/** The users of the services that talk to the network themselves, and cannot set a mark. */
export const OWN_USERS: readonly number[] = Object.entries(services)
  .flatMap(([name, { uid }]) => name === "mobility" || name === "websocket" ? uid : []);

export const PRIVATE_BLOCKS: readonly Prefix[] = [
  "10.0.0.0/8",
  "100.64.0.0/10",
  "172.16.0.0/12",
  "192.168.0.0/16",
  "fc00::/7",
];
const ON_EVERY_LINK = ["169.254.0.0/16", "224.0.0.0/4", "255.255.255.255/32", "fe80::/10", "ff00::/8"];
export const EVERYTHING = { 4: "0.0.0.0/0", 6: "::/0" } as const;
/** Of the networks that stay outside an exit. Each costs rules that a packet passes one by one. */
const MAX_LOCAL_NETWORKS = 128;

export interface SubnetWishes extends Pick<DevicePlan, "subnets" | "exit"> {
  /** HITs, LSIs and members' addresses, which have routes and rules of their own. */
  readonly claimed: readonly Prefix[];
  readonly offered: readonly Prefix[];
  readonly device: string;
  /** hipnet's UDP port. */
  readonly port: number;
  /** Makes a route into the device. */
  into(prefix: Prefix, table: number, source?: IpAddress): HostRoute;
}

/** A subnet, or a part of it, that is not routed to its gateway because this host is attached to `by`. */
export interface Shadowed {
  readonly subnet: Prefix;
  readonly by: Prefix;
}

export interface SubnetPlan extends RoutingPlan {
  /** The subnets that lead into the device. */
  readonly routed: PrefixSet;
  readonly shadowed: readonly Shadowed[];
  /** The networks that stay outside the exit. */
  readonly local: readonly Prefix[];
}

export function planSubnets(wishes: SubnetWishes, around: Surroundings, routing: Routing): SubnetPlan {
  const { subnets = [], exit, claimed, offered, into } = wishes;
  const [attached, taken] = [new PrefixSet(around.attached), new PrefixSet(claimed)];
  const shadowed = subnets.flatMap(({ prefix: subnet }) => {
    const by = attached.covering(subnet);
    return by ? { subnet, by } : [];
  });
  const kept = subnets.filter(({ prefix }) => !attached.covering(prefix) && !taken.covering(prefix));
  const routed = new PrefixSet(kept.map(({ prefix }) => prefix));
  for (const by of attached.prefixes) {
    const subnet = routed.covering(by);
    if (subnet) shadowed.push({ subnet, by });
  }
  const wanted = new Set(kept.map(({ prefix }) => prefix));
  const holes = [...attached.prefixes, ...around.beyondRouters, ...offered, ...claimed]
    .filter((prefix) => !wanted.has(prefix) && routed.covering(prefix));
  const local = exit ? localNetworks(around) : [];
  const closed = (prefix: Prefix, table: number, source?: IpAddress): HostRoute[] => [
    unreachable(prefix, table),
    into(prefix, table, source),
  ];
  const exitRoutes = (family: 4 | 6): HostRoute[] => [
    ...closed(hostPrefix(EXIT_DNS_ADDRESSES[family]), RouteTable.SUBNETS, exit?.[`ipv${family}`]),
    ...closed(EVERYTHING[family], RouteTable.EXIT, exit?.[`ipv${family}`]),
  ];
  const families = ([4, 6] as const).filter((family) =>
    exit || kept.some(({ prefix }) => prefixFamily(prefix) === family)
  );
  return {
    routed,
    shadowed,
    local,
    routes: [
      ...passedOver(holes, RouteTable.SUBNETS),
      ...kept.flatMap(({ prefix, source }) => closed(prefix, RouteTable.SUBNETS, source)),
      ...exit ? [...passedOver([...local, ...claimed], RouteTable.EXIT), ...exitRoutes(4), ...exitRoutes(6)] : [],
    ],
    rules: families.flatMap((family) => rulesFor(family, wishes, around, routing)),
  };
}

/** A route through a router counts only for private addresses, or a DHCP server could lead any target past the exit. */
function localNetworks({ attached, beyondRouters }: Surroundings): Prefix[] {
  const isPrivate = new PrefixSet(PRIVATE_BLOCKS);
  const near = new PrefixSet([...attached, ...ON_EVERY_LINK]);
  const far = beyondRouters.filter((prefix) => isPrivate.covering(prefix) && !near.covering(prefix));
  return [...new Set([...ON_EVERY_LINK, ...near.prefixes, ...new PrefixSet(far).prefixes])].slice(
    0,
    MAX_LOCAL_NETWORKS,
  );
}

/** A `throw` route sends the look-up on to the next rule, and so in the end to the host's own routes. */
function passedOver(prefixes: readonly Prefix[], table: number): HostRoute[] {
  return [...new Set(prefixes)].map((prefix) => ({ ...unreachable(prefix, table), type: "throw" }));
}

function rulesFor(family: 4 | 6, wishes: SubnetWishes, around: Surroundings, routing: Routing): PolicyRule[] {
  const skipping = (...steps: RuleStep[]): RuleStep[] => steps.map((step) => ({ ...step, skips: true }));
  const ownPackets = skipping(
    { mark: SOCKET_MARK },
    ...OWN_USERS.map((uid) => ({ uid })),
    // A strict rp_filter looks up the answer to each packet that arrives, and without the mark.
    ...family === 4 ? [{ input: "lo", protocol: Protocol.UDP, sourcePorts: [wishes.port, wishes.port] as const }] : [],
  );
  const attached = new PrefixSet(around.attached);
  const ownNetworks = new Set(around.own.map((address) => attached.covering(address)!));
  const outsideExit = skipping(
    { mark: ExitMark.OUTSIDE },
    { input: "lo", sourcePorts: OWN_QUERY_PORTS, targetPorts: [DNS_PORT, DNS_PORT] },
    // What this host forwards for its own peers.
    { input: wishes.device },
    // These may be answers to connections from outside. The exit's nftables table sends the others back, with a mark.
    ...[...ownNetworks].filter((from) => prefixFamily(from) === family).slice(0, MAX_LOCAL_NETWORKS)
      .map((from) => ({ input: "lo", from })),
  );
  const exit = [[{ mark: ExitMark.THROUGH, table: RouteTable.EXIT }], outsideExit, [{ table: RouteTable.EXIT }]];
  const rules = inFront(
    family,
    [ownPackets, [{ table: RouteTable.SUBNETS }], ...wishes.exit ? exit : [], [{ isLandingPlace: true }]],
    routing,
  );
  // The kernel ignores a jump until its landing place exists.
  return [rules.at(-1)!, ...rules.slice(0, -1)];
}
