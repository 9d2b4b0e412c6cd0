/** The bodies of rtnetlink(7)'s link, address, route and netconf messages. No I/O. */
import { concatBytes } from "@noble/hashes/utils.js";
import { attribute, decodeAttributes, readString, readU32, viewOf } from "../../../shared/linux/netlink.ts";
import { SOCKET_MARK } from "../../../shared/linux/socket_mark.ts";
import { type IpAddress, ipFamily, ipFromBytes, ipToBytes } from "../../../shared/net/ip.ts";
import { NEVER_EXPIRES } from "../../../shared/net/lifetime.ts";
import { u16 } from "../../../shared/wire/bytes.ts";
import type { KernelAddress, KernelRoute, Link, RouteQuery } from "./kernel.ts";

export const IFINFOMSG_BYTES = 16;
export const IFADDRMSG_BYTES = 8;
const RTMSG_BYTES = 12;

const addressFamilies = { 4: 2, 6: 10 } as const;
const Iff = { UP: 0x1, LOWER_UP: 0x10000, DORMANT: 0x20000 } as const;
const Ifla = {
  IFNAME: 3,
  LINK: 5,
  MASTER: 10,
  LINKINFO: 18,
  LINK_NETNSID: 37,
  INFO_KIND: 1,
  INFO_DATA: 2,
  VXLAN_LINK: 3,
} as const;
const Ifa = { ADDRESS: 1, LOCAL: 2, CACHEINFO: 6 } as const;
const IfaFlag = { OPTIMISTIC: 0x04, DADFAILED: 0x08, DEPRECATED: 0x20, TENTATIVE: 0x40 } as const;
const Rta = { DST: 1, SRC: 2, OIF: 4, GATEWAY: 5, PRIORITY: 6, MARK: 16, IP_PROTO: 27, SPORT: 28 } as const;
const Rtn = { UNICAST: 1, LOCAL: 2, BROADCAST: 3 } as const;
const Netconfa = { IFINDEX: 1, RP_FILTER: 3, IFINDEX_ALL: -1 } as const;
const NETCONFMSG_BYTES = 4;
const RT_TABLE_MAIN = 254;
const IPPROTO_UDP = 17;

/** For each kind of tunnel, the attributes of IFLA_INFO_DATA that hold its ends (linux/if_link.h, linux/if_tunnel.h). */
const tunnelEndAttributes = [
  { kinds: ["vxlan"], types: [2, 4, 16, 17] },
  { kinds: ["geneve"], types: [2, 7] },
  { kinds: ["ipip", "sit", "ip6tnl"], types: [2, 3] },
  { kinds: ["gre", "gretap", "erspan", "ip6gre", "ip6gretap", "ip6erspan"], types: [6, 7] },
  { kinds: ["vti", "vti6"], types: [4, 5] },
];

/** Answer with the table's entry. Without it, IPv4 takes any destination to be on the link that a query names. */
const RTM_F_FIB_MATCH = 0x2000;
/** Name the table that had the entry. Without it, IPv4 always names the main one. */
const RTM_F_LOOKUP_TABLE = 0x1000;

function readAddress(value: Uint8Array | undefined): IpAddress | undefined {
  return value?.length === 4 || value?.length === 16 ? ipFromBytes(value) : undefined;
}

/** What a virtual link sends through. */
function decodeUnderlay(attributes: Map<number, Uint8Array>, kind = "", data?: Uint8Array): Partial<Link> {
  const types = tunnelEndAttributes.find(({ kinds }) => kinds.includes(kind))?.types;
  // Indices and addresses in another network namespace mean nothing in this one.
  if (attributes.has(Ifla.LINK_NETNSID)) return types ? { tunnelEnds: [] } : {};
  const details = decodeAttributes(types && data);
  const lower = readU32(kind === "vxlan" ? details.get(Ifla.VXLAN_LINK) : attributes.get(Ifla.LINK));
  const tunnelEnds = types?.flatMap((type) => readAddress(details.get(type)) ?? []);
  return { ...lower && { lower }, ...tunnelEnds && { tunnelEnds } };
}

export function decodeLink(payload: Uint8Array): Link | undefined {
  if (payload.length < IFINFOMSG_BYTES) return undefined;
  const view = viewOf(payload);
  const attributes = decodeAttributes(payload.subarray(IFINFOMSG_BYTES));
  const name = readString(attributes.get(Ifla.IFNAME));
  const info = decodeAttributes(attributes.get(Ifla.LINKINFO));
  const kind = readString(info.get(Ifla.INFO_KIND));
  const master = readU32(attributes.get(Ifla.MASTER));
  if (!name) return undefined;
  return {
    index: view.getInt32(4, true),
    name,
    kind,
    ...master && { master },
    ...decodeUnderlay(attributes, kind, info.get(Ifla.INFO_DATA)),
    // IFF_RUNNING would say the same, but the kernel may take a second to update it.
    running: (view.getUint32(8, true) & (Iff.UP | Iff.LOWER_UP | Iff.DORMANT)) === (Iff.UP | Iff.LOWER_UP),
  };
}

export function decodeAddress(payload: Uint8Array): KernelAddress | undefined {
  if (payload.length < IFADDRMSG_BYTES) return undefined;
  const attributes = decodeAttributes(payload.subarray(IFADDRMSG_BYTES));
  // On a point-to-point link IFA_ADDRESS is the other end.
  const address = readAddress(attributes.get(Ifa.LOCAL) ?? attributes.get(Ifa.ADDRESS));
  if (!address) return undefined;
  const flags = payload[2];
  const lifetime = readU32(attributes.get(Ifa.CACHEINFO)?.subarray(4));
  return {
    ifindex: viewOf(payload).getUint32(4, true),
    address,
    tentative: Boolean(flags & IfaFlag.DADFAILED || (flags & IfaFlag.TENTATIVE && !(flags & IfaFlag.OPTIMISTIC))),
    deprecated: Boolean(flags & IfaFlag.DEPRECATED),
    lifetime: lifetime === NEVER_EXPIRES ? undefined : lifetime,
  };
}

/** Rules may select by mark, protocol and port, so the query has those of the forwarder's packets. */
export function encodeRouteQuery(
  destination: IpAddress,
  { source, ifindex }: RouteQuery,
  udpPort?: number,
): Uint8Array {
  const bytes = ipToBytes(destination);
  const header = new Uint8Array(RTMSG_BYTES);
  header.set([addressFamilies[ipFamily(destination)], 8 * bytes.length, source ? 8 * bytes.length : 0]);
  viewOf(header).setUint32(8, RTM_F_FIB_MATCH | (bytes.length === 4 ? RTM_F_LOOKUP_TABLE : 0), true);
  const attributes = [attribute(Rta.DST, bytes), attribute(Rta.MARK, SOCKET_MARK)];
  if (udpPort) attributes.push(attribute(Rta.IP_PROTO, Uint8Array.of(IPPROTO_UDP)), attribute(Rta.SPORT, u16(udpPort)));
  if (source) attributes.push(attribute(Rta.SRC, ipToBytes(source)));
  if (ifindex) attributes.push(attribute(Rta.OIF, ifindex));
  return concatBytes(header, ...attributes);
}

/** Returns nothing for a route that refuses or discards. */
export function decodeRoute(payload: Uint8Array): KernelRoute | undefined {
  const type = payload[7];
  if (payload.length < RTMSG_BYTES || type < Rtn.UNICAST || type > Rtn.BROADCAST) return undefined;
  const attributes = decodeAttributes(payload.subarray(RTMSG_BYTES));
  return {
    ifindex: readU32(attributes.get(Rta.OIF)),
    metric: readU32(attributes.get(Rta.PRIORITY)) ?? 0,
    gateway: readAddress(attributes.get(Rta.GATEWAY)),
    leavesHost: type === Rtn.UNICAST,
    byRule: payload[4] !== RT_TABLE_MAIN,
  };
}

export function encodeNetconfQuery(link: number | "all"): Uint8Array {
  const header = Uint8Array.of(addressFamilies[4], 0, 0, 0);
  return concatBytes(header, attribute(Netconfa.IFINDEX, link === "all" ? Netconfa.IFINDEX_ALL : link));
}

export function decodeReversePathFilter(payload: Uint8Array): number {
  return readU32(decodeAttributes(payload.subarray(NETCONFMSG_BYTES)).get(Netconfa.RP_FILTER)) ?? 0;
}
