/** What `status` and `doctor` say of subnets, the exit and this host's offers. */
import type { BusClient } from "../../shared/bus/client.ts";
import { forwarderStatus, type RouteStatus } from "../../shared/bus/contract/forwarder.ts";
import type { ReplyOf } from "../../shared/bus/declare.ts";
import { INTERNET } from "../../shared/config/sections/routing.ts";
import type { Settings } from "../../shared/config/settings.ts";
import type { Hit } from "../../shared/net/hit.ts";
import { covers } from "../../shared/net/prefix.ts";
import { exitHolds } from "../../services/forwarder/linux/device/release.ts";
import { NotRunning } from "../client/running_node.ts";

/** The text of `status` lists so many routes. */
const MAX_ROUTES_SHOWN = 50;
const MAX_PROBLEMS = 8;
/** How a problem starts that only makes some addresses unusable. */
export const OVERLAP = "the real network";

/** In the JSON of `hipnet status`. */
export interface SubnetStatus {
  /** A prefix, or "internet" for the exit. */
  subnet: string;
  /** The name of the peer that its packets go to now, or its HIT if it has none. */
  gateway: string | null;
  gateway_hit: Hit | null;
  /** All peers that could be its gateway. */
  gateways: string[];
  /** The identity of the network whose policy gives it. */
  network: Hit | null;
  /** As the forwarder has it, or "shadowed" if this host is attached to all of the subnet. */
  state: RouteStatus["state"] | "shadowed";
  /** The attached networks that overlap it, and win. */
  shadowed_by: string[];
}

export interface RoutingStatus {
  routes: SubnetStatus[];
  offers: string[];
  /** Those of `problems` that are about routes. */
  routing_problems: string[];
}

export function whyRefused(gateway: string, subnet: string): string {
  return `${gateway} does not offer ${
    subnet === INTERNET ? "the internet" : subnet
  } to this host; on ${gateway}, run ` +
    `"hipnet offer ${subnet}", and list this host there or allow it in the network's policy`;
}

const noInternet = (cause: string): string =>
  `this host has no internet, since ${cause}, and nothing may go round the exit; "hipnet exit off" ends that`;

/** For a node that does not answer: what its exit still does to this host. */
export function exitLeftBehind(): string | undefined {
  return exitHolds() ? noInternet("hipnet's forwarder is not running") : undefined;
}

/** Throws the error that says that a node is not running, with what its exit still does. */
export function withExitNotice(error: unknown): never {
  const notice = error instanceof NotRunning && exitLeftBehind();
  throw notice ? new NotRunning(`${(error as NotRunning).message}. Until then ${notice}`) : error;
}

function problemOf({ subnet, gateway, state }: SubnetStatus, { routing }: Settings): string | undefined {
  if (state === "refused") {
    return `${subnet === INTERNET ? "this host has no internet, since its exit " : ""}${whyRefused(gateway!, subnet)}`;
  }
  if (subnet === INTERNET) {
    if (state === "no-gateway") return noInternet(`its exit ${routing.exit} is neither a peer nor a known member`);
    if (state === "connecting") return noInternet(`its exit ${gateway} has not answered yet`);
    return state === "down" ? noInternet(`its exit ${gateway} is unreachable`) : undefined;
  }
  if (state === "down") {
    return `${subnet} is unreachable, since its gateway ${gateway} is; run "hipnet ping ${gateway}"`;
  }
}

/** `page` is the forwarder's first reply, if it has answered. `nameOf` gives a peer's or a member's name. */
export async function gatherRouting(
  bus: BusClient,
  settings: Settings,
  page: ReplyOf<typeof forwarderStatus> | undefined,
  nameOf: (hit: Hit) => string | null | undefined,
): Promise<RoutingStatus> {
  const { offer: offers } = settings.routing;
  if (!page) return { routes: [], offers, routing_problems: [settings.routing.exit && exitLeftBehind() || []].flat() };
  const listed = [...page.routes ?? []];
  while (listed.length < (page.totalRoutes ?? 0)) {
    const more = await bus.ask(forwarderStatus, { offset: listed.length }).catch(() => undefined);
    if (!more?.routes?.length) break;
    listed.push(...more.routes);
  }

  const shadowed = page.host?.shadowed ?? [];
  const called = (hit: Hit): string => nameOf(hit) ?? hit;
  const routes = listed.map(({ subnet, gateway, gateways, network, state }): SubnetStatus => {
    const by = shadowed.filter((each) => each.subnet === subnet).map(({ by }) => by);
    return {
      subnet,
      gateway: gateway ? called(gateway) : null,
      gateway_hit: gateway ?? null,
      gateways: gateways.map(called),
      network: network ?? null,
      state: by.some((prefix) => covers(prefix, subnet)) ? "shadowed" : state,
      shadowed_by: by,
    };
  });
  const lostToMembers = shadowed.filter(({ subnet }) => !routes.some((route) => route.subnet === subnet))
    .map(({ subnet, by }) =>
      `${OVERLAP} ${by} overlaps the members' addresses ${subnet}, and wins; reach those members by name or HIT`
    );
  const problems = [...routes.flatMap((route) => problemOf(route, settings) ?? []), ...lostToMembers];
  return { routes, offers, routing_problems: problems.slice(0, MAX_PROBLEMS) };
}

function routeLine({ subnet, gateway, gateways, state, shadowed_by }: SubnetStatus): string {
  if (state === "shadowed") return `${subnet}: not routed, since this host is attached to ${shadowed_by[0]}`;
  const standbys = gateways.filter((other) => other !== gateway);
  return [
    gateway ? `${subnet} via ${gateway}: ${state}` : `${subnet}: ${state === "no-gateway" ? "no gateway" : state}`,
    ...gateway && standbys.length > 0 ? [`or else via ${standbys.join(" or ")}`] : [],
    ...shadowed_by.length > 0 ? [`except ${shadowed_by.join(" and ")}, to which this host is attached`] : [],
  ].join(", ");
}

export function routeLines(routes: readonly SubnetStatus[]): string[] {
  const more = routes.length - MAX_ROUTES_SHOWN;
  return [...routes.slice(0, MAX_ROUTES_SHOWN).map(routeLine), ...more > 0 ? [`${more} more, which --json lists`] : []];
}
