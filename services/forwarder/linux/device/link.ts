/** The TUN device's state, addresses and routes, through rtnetlink(7). */
import { concatBytes } from "@noble/hashes/utils.js";
import { Errno, SystemError } from "../../../../shared/linux/errno.ts";
import { AF_INET, AF_INET6, cString, libc } from "../../../../shared/linux/libc.ts";
import {
  attribute,
  decodeAttributes,
  nested,
  NLM_F_CREATE,
  NLM_F_DUMP,
  NLM_F_REPLACE,
  readU32,
  Rtm,
  viewOf,
} from "../../../../shared/linux/netlink.ts";
import { NetlinkSocket } from "../../../../shared/linux/netlink_socket.ts";
import { isHit } from "../../../../shared/net/hit.ts";
import { type IpAddress, ipFamily, ipFromBytes, ipToBytes } from "../../../../shared/net/ip.ts";
import type { DevicePlan } from "../../control/machine.ts";
import { IPV4_HEADER_BYTES, IPV6_HEADER_BYTES, Protocol } from "../../packet/headers.ts";

const IFF_UP = 0x1;
const IFF_LOWER_UP = 0x10000;
const Ifla = { MTU: 4, TXQLEN: 13, AF_SPEC: 26, GSO_MAX_SEGS: 40, INET6_ADDR_GEN_MODE: 8 } as const;
const Ifa = { ADDRESS: 1, LOCAL: 2 } as const;
const Rta = { DST: 1, OIF: 4, PREFSRC: 7, METRICS: 8 } as const;
const NO_LINK_LOCAL = 1;
const IFA_F_NODAD = 0x2;
const RTAX_MTU = 2;
const RT_TABLE_MAIN = 254;
const RT_SCOPE_LINK = 253;
const RTN_UNICAST = 1;
const ADDRESS_HEADER_BYTES = 8;
const ROUTE_HEADER_BYTES = 12;
/** Marks hipnet's routes, so that it removes no others. */
const ROUTE_PROTOCOL = Protocol.HIP;

const QUEUE_PACKETS = 2000;
/** As many segments as still make one UDP GSO message once they are sealed. */
const MAX_GSO_SEGMENTS = 44;

const familyOf = (address: IpAddress): number => ipFamily(address) === 4 ? AF_INET : AF_INET6;

function linkHeader(index: number, flags = 0): Uint8Array {
  return new Uint8Array(Uint32Array.of(0, index, flags, flags).buffer);
}

export class Link {
  readonly #netlink = new NetlinkSocket();
  /** The routes into the device, with their sources. */
  #routes: Map<string, IpAddress | undefined> | undefined;

  constructor(readonly name: string, private readonly mtu: number) {}

  /** 0 while there is no such device. */
  get index(): number {
    return libc.if_nametoindex(cString(this.name));
  }

  /** A TUN device has a carrier while some process is attached to it. */
  isInUse(): boolean {
    if (this.index === 0) return false;
    const [{ payload }] = this.#netlink.request(`look at ${this.name}`, Rtm.GETLINK, 0, linkHeader(this.index));
    return (viewOf(payload).getUint32(8, true) & IFF_LOWER_UP) !== 0;
  }

  raise(): void {
    const change = (action: string, flags: number, ...attributes: Uint8Array[]): void =>
      void this.#netlink.request(action, Rtm.NEWLINK, 0, concatBytes(linkHeader(this.index, flags), ...attributes));
    const noLinkLocal = nested(AF_INET6, attribute(Ifla.INET6_ADDR_GEN_MODE, Uint8Array.of(NO_LINK_LOCAL)));
    change(
      `set ${this.name} up`,
      0,
      attribute(Ifla.MTU, this.mtu),
      attribute(Ifla.TXQLEN, QUEUE_PACKETS),
      attribute(Ifla.GSO_MAX_SEGS, MAX_GSO_SEGMENTS),
      nested(Ifla.AF_SPEC, noLinkLocal),
    );
    change(`bring ${this.name} up`, IFF_UP);
  }

  /** The addresses of this device, or of all others. */
  addresses(whose: "own" | "others"): IpAddress[] {
    const { index } = this;
    const dump = this.#netlink.request("list addresses", Rtm.GETADDR, NLM_F_DUMP, new Uint8Array(ADDRESS_HEADER_BYTES));
    return dump.flatMap(({ payload }) => {
      const attributes = decodeAttributes(payload.subarray(ADDRESS_HEADER_BYTES));
      const address = attributes.get(Ifa.LOCAL) ?? attributes.get(Ifa.ADDRESS);
      const isOwn = viewOf(payload).getUint32(4, true) === index;
      const isIp = payload[0] === AF_INET || payload[0] === AF_INET6;
      return isIp && address && isOwn === (whose === "own") ? [ipFromBytes(address)] : [];
    });
  }

  /** A route's source must exist before the route, and outlast it. */
  configure({ addresses, routes }: DevicePlan): void {
    const had = this.addresses("own");
    const routed = this.#routes ??= this.#listRoutes();
    for (const address of addresses) if (!had.includes(address)) this.#changeAddress(Rtm.NEWADDR, address);
    const wanted = new Map(routes.map(({ prefix, source }) => [prefix, source]));
    for (const [prefix, source] of wanted) {
      // A restarted forwarder learns its LSI a moment after its HITs, and meanwhile leaves the old one in place.
      if (routed.has(prefix) && (routed.get(prefix) === source || (!source && !prefix.includes(":")))) continue;
      this.#changeRoute(Rtm.NEWROUTE, prefix, source);
      routed.set(prefix, source);
    }
    for (const prefix of routed.keys()) {
      if (wanted.has(prefix)) continue;
      this.#changeRoute(Rtm.DELROUTE, prefix);
      routed.delete(prefix);
    }
    const hasLsi = addresses.some((address) => ipFamily(address) === 4);
    for (const address of had) {
      const replaceable = ipFamily(address) === 4 ? hasLsi : isHit(address);
      if (replaceable && !addresses.includes(address)) this.#changeAddress(Rtm.DELADDR, address);
    }
  }

  remove(): void {
    if (this.index !== 0) this.#netlink.request(`remove ${this.name}`, Rtm.DELLINK, 0, linkHeader(this.index));
  }

  #changeAddress(type: number, address: IpAddress): void {
    const bytes = ipToBytes(address);
    const header = Uint8Array.of(familyOf(address), 8 * bytes.length, IFA_F_NODAD, 0, 0, 0, 0, 0);
    viewOf(header).setUint32(4, this.index, true);
    const flags = type === Rtm.NEWADDR ? NLM_F_CREATE | NLM_F_REPLACE : 0;
    const action = `change the address ${address} on ${this.name}`;
    this.#netlink.request(action, type, flags, concatBytes(header, attribute(Ifa.LOCAL, bytes)));
  }

  #changeRoute(type: number, prefix: string, source?: IpAddress): void {
    const [network, length] = prefix.split("/") as [IpAddress, string];
    const isIpv4 = ipFamily(network) === 4;
    const header = new Uint8Array(ROUTE_HEADER_BYTES);
    header.set([familyOf(network), Number(length), 0, 0, RT_TABLE_MAIN, ROUTE_PROTOCOL, isIpv4 ? RT_SCOPE_LINK : 0]);
    header[7] = RTN_UNICAST;
    const attributes = [attribute(Rta.DST, ipToBytes(network)), attribute(Rta.OIF, this.index)];
    if (source) attributes.push(attribute(Rta.PREFSRC, ipToBytes(source)));
    // ESP carries the same payload for both versions, behind IPv4's shorter header.
    const ipv4Mtu = this.mtu - IPV6_HEADER_BYTES + IPV4_HEADER_BYTES;
    if (isIpv4 && type === Rtm.NEWROUTE) attributes.push(nested(Rta.METRICS, attribute(RTAX_MTU, ipv4Mtu)));
    const flags = type === Rtm.NEWROUTE ? NLM_F_CREATE | NLM_F_REPLACE : 0;
    try {
      this.#netlink.request(`change the route to ${prefix}`, type, flags, concatBytes(header, ...attributes));
    } catch (error) {
      if (!(error instanceof SystemError && error.errno === Errno.ESRCH)) throw error;
    }
  }

  #listRoutes(): Map<string, IpAddress | undefined> {
    const { index } = this;
    const dump = this.#netlink.request("list routes", Rtm.GETROUTE, NLM_F_DUMP, new Uint8Array(ROUTE_HEADER_BYTES));
    return new Map(dump.flatMap(({ payload }) => {
      if (payload[5] !== ROUTE_PROTOCOL) return [];
      const attributes = decodeAttributes(payload.subarray(ROUTE_HEADER_BYTES));
      const [network, source] = [attributes.get(Rta.DST), attributes.get(Rta.PREFSRC)];
      if (!network || readU32(attributes.get(Rta.OIF)) !== index) return [];
      return [[`${ipFromBytes(network)}/${payload[1]}`, source && ipFromBytes(source)] as const];
    }));
  }
}
