/** The bodies of rtnetlink(7)'s link, address and route messages. No I/O. */
import { concatBytes } from "@noble/hashes/utils.js";
import { attribute, decodeAttributes, readU32, viewOf } from "../../../shared/linux/netlink.ts";
import { type IpAddress, ipFamily, ipFromBytes, ipToBytes } from "../../../shared/net/ip.ts";
import { NEVER_EXPIRES } from "../../../shared/net/lifetime.ts";
import type { KernelAddress, KernelRoute, Link, RouteQuery } from "./kernel.ts";

export const IFINFOMSG_BYTES = 16;
export const IFADDRMSG_BYTES = 8;
const RTMSG_BYTES = 12;

const addressFamilies = { 4: 2, 6: 10 } as const;
const Iff = { UP: 0x1, LOWER_UP: 0x10000, DORMANT: 0x20000 } as const;
const Ifla = { IFNAME: 3, LINKINFO: 18, INFO_KIND: 1 } as const;
const Ifa = { ADDRESS: 1, LOCAL: 2, CACHEINFO: 6 } as const;
const IfaFlag = { OPTIMISTIC: 0x04, DADFAILED: 0x08, DEPRECATED: 0x20, TENTATIVE: 0x40 } as const;
const Rta = { DST: 1, SRC: 2, OIF: 4, PRIORITY: 6 } as const;
const Rtn = { UNICAST: 1, LOCAL: 2, BROADCAST: 3 } as const;

/** Answer with the table's entry. Without it, IPv4 takes any destination to be on the link that a query names. */
const RTM_F_FIB_MATCH = 0x2000;

function readText(value: Uint8Array | undefined): string | undefined {
  return value && new TextDecoder().decode(value).split("\0")[0];
}

export function decodeLink(payload: Uint8Array): Link | undefined {
  if (payload.length < IFINFOMSG_BYTES) return undefined;
  const view = viewOf(payload);
  const attributes = decodeAttributes(payload.subarray(IFINFOMSG_BYTES));
  const name = readText(attributes.get(Ifla.IFNAME));
  const info = attributes.get(Ifla.LINKINFO);
  if (!name) return undefined;
  return {
    index: view.getInt32(4, true),
    name,
    kind: info && readText(decodeAttributes(info).get(Ifla.INFO_KIND)),
    // IFF_RUNNING would say the same, but the kernel may take a second to update it.
    running: (view.getUint32(8, true) & (Iff.UP | Iff.LOWER_UP | Iff.DORMANT)) === (Iff.UP | Iff.LOWER_UP),
  };
}

export function decodeAddress(payload: Uint8Array): KernelAddress | undefined {
  if (payload.length < IFADDRMSG_BYTES) return undefined;
  const attributes = decodeAttributes(payload.subarray(IFADDRMSG_BYTES));
  // On a point-to-point link IFA_ADDRESS is the other end.
  const bytes = attributes.get(Ifa.LOCAL) ?? attributes.get(Ifa.ADDRESS);
  if (bytes?.length !== 4 && bytes?.length !== 16) return undefined;
  const flags = payload[2];
  const lifetime = readU32(attributes.get(Ifa.CACHEINFO)?.subarray(4));
  return {
    ifindex: viewOf(payload).getUint32(4, true),
    address: ipFromBytes(bytes),
    tentative: Boolean(flags & IfaFlag.DADFAILED || (flags & IfaFlag.TENTATIVE && !(flags & IfaFlag.OPTIMISTIC))),
    deprecated: Boolean(flags & IfaFlag.DEPRECATED),
    lifetime: lifetime === NEVER_EXPIRES ? undefined : lifetime,
  };
}

export function encodeRouteQuery(destination: IpAddress, { source, ifindex }: RouteQuery): Uint8Array {
  const bytes = ipToBytes(destination);
  const header = new Uint8Array(RTMSG_BYTES);
  header.set([addressFamilies[ipFamily(destination)], 8 * bytes.length, source ? 8 * bytes.length : 0]);
  viewOf(header).setUint32(8, RTM_F_FIB_MATCH, true);
  const attributes = [attribute(Rta.DST, bytes)];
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
    leavesHost: type === Rtn.UNICAST,
  };
}
