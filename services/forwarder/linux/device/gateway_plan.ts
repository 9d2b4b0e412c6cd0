/** What a host that offers subnets or the internet needs of its kernel: forwarding, and no more than that. No I/O. */
import { INTERNET } from "../../../../shared/config/sections/routing.ts";
import { DNS_PORT } from "../../../../shared/net/device_dns.ts";
import { EXIT_DNS_ADDRESSES, EXIT_DNS_PORT } from "../../../../shared/net/exit_dns.ts";
import { type IpAddress, ipFamily } from "../../../../shared/net/ip.ts";
import { covers, hostPrefix, overlaps, type Prefix, prefixFamily } from "../../../../shared/net/prefix.ts";
import { Protocol } from "../../packet/headers.ts";
import * as nft from "./nft_expressions.ts";
import { accept, chain, counter, drop, type NftRule, type NftTable, rule, type Word } from "./nft_expressions.ts";
import { PrefixSet } from "./prefix_set.ts";
import type { NamedLink } from "./rtnetlink.ts";
import { EVERYTHING } from "./subnet_plan.ts";
import { interfacesOf, type Surroundings } from "./surroundings.ts";
import { ipv4Forwarding, IPV6_FORWARDING } from "./sysctls.ts";

export const GATEWAY_TABLE = "hipnet_gateway";

/** More offers than this are widened for the kernel's rules. The packet threads always check the exact ones. */
const MAX_OFFER_RULES = 64;

export interface GatewayWishes {
  readonly tun: number;
  readonly offers: readonly string[];
  readonly masquerade: boolean;
  /** The prefixes of HITs and LSIs, which mean nothing on a real network. */
  readonly overlay: readonly Prefix[];
  /** This host's addresses on the device. */
  readonly addresses: readonly IpAddress[];
  /** This host's first LSI and first HIT. */
  readonly resolver: readonly IpAddress[];
  readonly links: readonly NamedLink[];
  /** The value that a sysctl would have without hipnet. */
  sysctl(path: string): string | undefined;
}

export interface GatewayPlan {
  readonly table: NftTable;
  /** They may be set only while the table is in force. */
  readonly sysctls: Readonly<Record<string, string>>;
  /** The matches for what may be forwarded into the device. */
  readonly admitted: readonly Word[];
}

export function planGateway(wishes: GatewayWishes, around: Surroundings): GatewayPlan {
  const { tun, offers, links, sysctl } = wishes;
  const isExit = offers.includes(INTERNET);
  const subnets = new PrefixSet(offers.filter((offer) => offer !== INTERNET)).coarsened(MAX_OFFER_RULES);
  const targets = [...subnets, ...isExit ? Object.values(EVERYTHING) : []];
  const offersFamily = (family: 4 | 6): boolean => targets.some((prefix) => prefixFamily(prefix) === family);
  const ipv4Ways = targets.filter((prefix) => prefixFamily(prefix) === 4).flatMap((it) => linksTowards(it, around));
  // IPv4 forwards by the interface on which a packet arrives, so `ip_forward` can stay as it is. IPv6 has one switch.
  const opened = links.filter(({ index }) => offersFamily(4) && (index === tun || ipv4Ways.includes(index)))
    .filter(({ name }) => sysctl(ipv4Forwarding(name)) === "0");
  const opensIpv6 = offersFamily(6) && sysctl(IPV6_FORWARDING) === "0";
  const forwardedAnyway = links.filter(({ name }) =>
    opensIpv6 && sysctl(`net/ipv6/conf/${name}/force_forwarding`) === "1"
  );
  const fence = [
    rule(nft.inputIs(tun), accept),
    rule(nft.outputIs(tun), accept),
    // With br_netfilter, what a bridge only switches passes here too.
    ...links.filter(({ isBridge }) => isBridge).map(({ index }) =>
      rule(nft.inputIs(index), nft.outputIs(index), accept)
    ),
    ...opened.map(({ index }) => rule(nft.inputIs(index), nft.sourceIn(EVERYTHING[4]), counter, drop)),
    ...forwardedAnyway.map(({ index }) => rule(nft.inputIs(index), accept)),
    ...opensIpv6 ? [rule(nft.sourceIn(EVERYTHING[6]), counter, drop)] : [],
  ];
  return {
    table: {
      name: GATEWAY_TABLE,
      chains: [
        chain("filter", "forward", fence),
        // NAT passes over a packet that fits no connection, which would leave with its inner source.
        chain(
          "filter",
          "postrouting",
          forMasqueraded(wishes, subnets, [...nft.stateIs("invalid"), ...counter, ...drop]),
        ),
        chain("nat", "postrouting", forMasqueraded(wishes, subnets, nft.masquerade)),
        ...isExit ? exitChains(wishes, subnets) : [],
      ],
    },
    sysctls: Object.fromEntries(
      [...opened.map(({ name }) => ipv4Forwarding(name)), ...opensIpv6 ? [IPV6_FORWARDING] : []].map((it) => [it, "1"]),
    ),
    admitted: [
      nft.isReply,
      ...subnets.flatMap((subnet) =>
        linksTowards(subnet, around).map((index) => rule(nft.inputIs(index), nft.sourceIn(subnet)))
      ),
    ],
  };
}

/** The interfaces of the routes within the subnet, and of the narrowest ones around it. */
function linksTowards(subnet: Prefix, { ways }: Surroundings): number[] {
  const near = ways.filter(({ prefix }) => overlaps(prefix, subnet));
  const around = near.filter(({ prefix }) => covers(prefix, subnet));
  const used = near.filter((route) =>
    !around.includes(route) ||
    around.every(({ prefix, table }) => table !== route.table || covers(prefix, route.prefix))
  );
  return [...new Set(used.flatMap(interfacesOf))].sort((a, b) => a - b);
}

function forMasqueraded(wishes: GatewayWishes, subnets: readonly Prefix[], action: Word): NftRule[] {
  const { tun, masquerade, overlay, offers } = wishes;
  const others = [
    rule(nft.inputIsNot(tun), accept),
    rule(nft.outputIs(tun), accept),
    // A peer's connection to a container's published port.
    rule(nft.hasChangedTarget, accept),
  ];
  if (masquerade) return [...others, rule(action)];
  const toInternet = [...subnets.map((subnet) => rule(nft.targetIn(subnet), accept)), rule(action)];
  return [
    ...others,
    ...overlay.map((prefix) => rule(nft.sourceIn(prefix), action)),
    ...offers.includes(INTERNET) ? toInternet : [],
  ];
}

/**
 * Only the hosts that may use the exit reach its resolver, since only they get a packet to these addresses through.
 * They reach nothing else of this host as a part of the internet.
 */
function exitChains({ tun, resolver, addresses }: GatewayWishes, subnets: readonly Prefix[]): NftTable["chains"] {
  const forEach = (make: (address: IpAddress) => Word): NftRule[] =>
    resolver.flatMap((address) =>
      [Protocol.TCP, Protocol.UDP].map((protocol) => rule(nft.protocolIs(protocol), make(address)))
    );
  return [
    chain(
      "nat",
      "prerouting",
      forEach((address) =>
        rule(
          nft.inputIs(tun),
          nft.targetIn(hostPrefix(EXIT_DNS_ADDRESSES[ipFamily(address)])),
          nft.targetPortIs(DNS_PORT),
          nft.changeTargetTo(address, EXIT_DNS_PORT),
        )
      ),
    ),
    chain("filter", "input", [
      rule(nft.inputIsNot(tun), accept),
      rule(nft.hasChangedTarget, accept),
      ...forEach((address) => rule(nft.targetPortIs(EXIT_DNS_PORT), nft.targetIn(hostPrefix(address)), counter, drop)),
      ...[...addresses.map(hostPrefix), ...subnets].map((prefix) => rule(nft.targetIn(prefix), accept)),
      rule(nft.isReply, accept),
      // The packet threads know the interfaces' addresses, but the kernel also takes broadcasts and whole `local` routes.
      rule(counter, drop),
    ]),
  ];
}
