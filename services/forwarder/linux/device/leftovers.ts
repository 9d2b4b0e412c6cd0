/** What an earlier forwarder has left in the kernel. No I/O. */
import { EXIT_DNS_ADDRESSES } from "../../../../shared/net/exit_dns.ts";
import { covers, hostPrefix, type Prefix, prefixFamily } from "../../../../shared/net/prefix.ts";
import type { DevicePlan } from "../../control/machine.ts";
import { isManaged } from "./needs.ts";
import { type HostRoute, RouteTable, type Routing } from "./routing.ts";
import type { LinkAddress } from "./rtnetlink.ts";

const EXIT_DNS: readonly Prefix[] = Object.values(EXIT_DNS_ADDRESSES).map(hostPrefix);

/** Until signaling has spoken, the device keeps what a killed forwarder left on it. `own` are hipnet's routes. */
export function inheritedPlan(
  own: readonly HostRoute[],
  listed: readonly LinkAddress[],
  device: number,
  lsiPrefixes: readonly Prefix[],
): DevicePlan {
  const inTable = (wanted: number): HostRoute[] =>
    own.filter(({ ifindex, table }) => ifindex === device && table === wanted);
  const isMembers = ({ prefix }: HostRoute): boolean =>
    prefixFamily(prefix) === 4 && !lsiPrefixes.some((lsis) => covers(lsis, prefix));
  const networks = inTable(RouteTable.MAIN).filter(isMembers)
    .flatMap(({ prefix, source }) => source ? { prefix, address: source } : []);
  const [ipv4, ipv6] = [4, 6].map((family) =>
    inTable(RouteTable.EXIT).find(({ prefix }) => prefixFamily(prefix) === family)?.source
  );
  return {
    addresses: listed.filter(isManaged).map(({ address }) => address)
      .filter((address) => !networks.some((network) => network.address === address)),
    routes: inTable(RouteTable.MAIN).filter((route) => !isMembers(route)),
    networks,
    subnets: inTable(RouteTable.SUBNETS).filter(({ prefix }) => !EXIT_DNS.includes(prefix)),
    exit: { ipv4, ipv6 },
  };
}

/** Parts hipnet's routes and rules for subnets and the exit from all others. */
export function splitRouted({ routes, rules }: Routing): { routed: Routing; others: Routing } {
  const part = (routed: boolean): Routing => ({
    routes: routes.filter(({ isOwn, table }) => (isOwn && table !== RouteTable.MAIN) === routed),
    rules: rules.filter(({ isOwn, to }) => (isOwn && to === undefined) === routed),
  });
  return { routed: part(true), others: part(false) };
}
