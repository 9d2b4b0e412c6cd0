/** What other programs' routes say of the networks around this host. No I/O. */
import { covers, hostPrefix, type Prefix, splitPrefix } from "../../../../shared/net/prefix.ts";
import type { HostRoute, Routing } from "./routing.ts";

/** A wider route, such as a VPN's 128.0.0.0/1, is a way to the internet and does not say that a network is in use. */
const SHORTEST_REAL_NETWORK = 8;

export interface Surroundings {
  /** The networks that are reached without a router, with this host's addresses and its routers'. */
  readonly attached: readonly Prefix[];
  /** The networks that have a route of their own through a router. */
  readonly beyondRouters: readonly Prefix[];
  /** This host's own addresses on other interfaces than the device. */
  readonly own: readonly Prefix[];
  /** The interfaces with a default route in any table, or one that stands for it, such as 128.0.0.0/1 or 2000::/3. */
  readonly uplinks: readonly number[];
  /** The attached networks of those. */
  readonly onUplinks: readonly Prefix[];
  /** All routes that lead out of another interface. */
  readonly ways: readonly HostRoute[];
}

export const interfacesOf = ({ ifindex, multipath }: HostRoute): readonly number[] =>
  multipath ?? (ifindex === undefined ? [] : [ifindex]);

/** A wide route counts as a default route if it covers one of `landmarks`. */
export function surroundingsOf({ routes }: Routing, device: number, landmarks: readonly Prefix[]): Surroundings {
  const others = routes.filter(({ isOwn, ifindex }) => !isOwn && ifindex !== device);
  const ways = others.filter(({ type }) => type === "unicast");
  const isWide = ({ prefix }: HostRoute): boolean => splitPrefix(prefix).length < SHORTEST_REAL_NETWORK;
  const prefixesOf = (routes: HostRoute[]): Prefix[] => [...new Set(routes.map(({ prefix }) => prefix))].sort();
  const { wide = [], direct = [], routed = [] } = Object.groupBy(
    ways,
    (route) => isWide(route) ? "wide" : route.gateway || route.multipath ? "routed" : "direct",
  );
  const own = prefixesOf(others.filter((route) => route.type === "local" && !isWide(route)));
  const routers = ways.flatMap(({ gateway }) => gateway ? hostPrefix(gateway) : []);
  const defaults = wide.filter(({ prefix }) => landmarks.some((landmark) => covers(prefix, landmark)));
  const uplinks = [...new Set(defaults.flatMap(interfacesOf))].filter((index) => index !== device);
  return {
    attached: [...new Set([...prefixesOf(direct), ...own, ...routers])],
    beyondRouters: prefixesOf(routed),
    own,
    uplinks: uplinks.sort((a, b) => a - b),
    onUplinks: prefixesOf(direct.filter(({ ifindex }) => uplinks.includes(ifindex!))),
    ways,
  };
}
