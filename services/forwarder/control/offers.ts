/** The tables that say what may be routed at all, what this host offers, and how much of that a peer may reach. */
import type { MemberRights } from "../../../shared/bus/contract/member_rights.ts";
import type { NetworkView } from "../../../shared/bus/contract/network.ts";
import { INTERNET } from "../../../shared/config/sections/routing.ts";
import { hitPrefixes, hitToBytes } from "../../../shared/net/hit.ts";
import type { IpAddress } from "../../../shared/net/ip.ts";
import { hostPrefix, type Prefix } from "../../../shared/net/prefix.ts";
import { type PrefixEntry, type PrefixTable, prefixTable } from "../memory/prefix_table.ts";
import { ipv4Word } from "../memory/words.ts";
import { Ability } from "../packet/echo.ts";
import type { Grants, Offers, Ports, Reserved } from "../plane/orders.ts";

/** "This network", loopback, multicast, broadcast, the IPv6 forms of IPv4 addresses, IPv6's link-local ones, and HITs. */
const NEVER_ROUTED: readonly Prefix[] = [
  "0.0.0.0/8",
  "127.0.0.0/8",
  "224.0.0.0/4",
  "255.255.255.255/32",
  "::/80",
  "fe80::/10",
  "ff00::/8",
  ...Object.values(hitPrefixes),
];

/** IPv6's private, site-local and NAT64 addresses lie outside 2000::/3. */
const PUBLIC: readonly Prefix[] = ["0.0.0.0/0", "2000::/3"];
const PRIVATE: readonly Prefix[] = [
  "10.0.0.0/8",
  "100.64.0.0/10",
  "169.254.0.0/16",
  "172.16.0.0/12",
  "192.0.0.0/24",
  "192.168.0.0/16",
  "240.0.0.0/4",
];

const valued = <Value>(prefixes: readonly Prefix[], value: Value | undefined): PrefixEntry<Value>[] =>
  prefixes.map((prefix) => [prefix, value]);

function abilitiesOf(subnets: readonly string[]): number {
  return (subnets.some((subnet) => subnet !== INTERNET) ? Ability.SUBNETS : 0) |
    (subnets.includes(INTERNET) ? Ability.INTERNET : 0);
}

export function reservedTable(lsis: readonly Prefix[], networks: readonly NetworkView[]): PrefixTable<Reserved> {
  return prefixTable([
    ...valued<Reserved>([...NEVER_ROUTED, ...lsis], { self: undefined, selfWords: new Int32Array(4), address: 0 }),
    ...networks.map(({ ipv4, member }): PrefixEntry<Reserved> => [ipv4, {
      self: member.hit,
      selfWords: new Int32Array(hitToBytes(member.hit).buffer),
      address: ipv4Word(member.ipv4),
    }]),
  ]);
}

/** The internet is offered only once this host's `own` addresses are known, since it must leave them out. */
export function offersOf(offer: readonly string[], own: readonly IpAddress[] | undefined): Offers {
  const internet = own && offer.includes(INTERNET)
    ? [...valued<true>(PUBLIC, true), ...valued<true>([...PRIVATE, ...own.map(hostPrefix)], undefined)]
    : [];
  return {
    subnets: prefixTable(valued<true>(offer.filter((subnet) => subnet !== INTERNET), true)),
    internet: prefixTable(internet),
    abilities: abilitiesOf(offer),
  };
}

export function grantsOf(routed: NonNullable<MemberRights["routed"]>): Grants {
  const both = (some: Ports, others: Ports): Ports =>
    some === "everything" || others === "everything" ? "everything" : [...some, ...others];
  const internet = routed.filter(({ subnet }) => subnet === INTERNET).map(({ ports }): Ports => ports);
  const subnets = routed.filter(({ subnet }) => subnet !== INTERNET);
  return {
    subnets: prefixTable<Ports>(subnets.map(({ subnet, ports }) => [subnet, ports]), both),
    internet: internet.length > 0 ? internet.reduce(both) : undefined,
    abilities: abilitiesOf(routed.map(({ subnet }) => subnet)),
  };
}
