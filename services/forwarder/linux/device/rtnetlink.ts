/** Reads and changes links, addresses, routes and policy rules through rtnetlink(7). */
import { Errno, SystemError } from "../../../../shared/linux/errno.ts";
import {
  attribute,
  decodeAttributes,
  groupMask,
  nested,
  type NetlinkMessage,
  NLM_F_CREATE,
  NLM_F_REPLACE,
  readString,
  readU32,
  RtGroup,
  Rtm,
  viewOf,
} from "../../../../shared/linux/netlink.ts";
import { NETLINK_ROUTE, NetlinkSocket } from "../../../../shared/linux/netlink_socket.ts";
import { type IpAddress, ipFamily, ipFromBytes, ipToBytes } from "../../../../shared/net/ip.ts";
import { concat } from "../../../../shared/wire/bytes.ts";
import {
  addressFamilies,
  decodeRoute,
  decodeRouteAnswer,
  decodeRule,
  encodeRoute,
  encodeRouteQuery,
  encodeRule,
  type HostRoute,
  type Listed,
  type PolicyRule,
  ROUTING_HEADER_BYTES,
} from "./routing.ts";

const IFF_UP = 0x1;
const IFF_LOWER_UP = 0x10000;
const Ifla = {
  IFNAME: 3,
  MTU: 4,
  TXQLEN: 13,
  LINKINFO: 18,
  AF_SPEC: 26,
  GSO_MAX_SEGS: 40,
  INET6_ADDR_GEN_MODE: 8,
} as const;
const Ifa = { ADDRESS: 1, LOCAL: 2 } as const;
const IFLA_INFO_KIND = 1;
const NO_LINK_LOCAL = 1;
const IFA_F_NODAD = 0x2;
const LINK_HEADER_BYTES = 16;
const ADDRESS_HEADER_BYTES = 8;
/** The ways in which the kernel says that there is no such thing. */
const ABSENT: readonly number[] = [Errno.ENOENT, Errno.ESRCH, Errno.ENODEV, Errno.EADDRNOTAVAIL];

export interface LinkSettings {
  readonly name: string;
  readonly mtu: number;
  readonly queuePackets: number;
  readonly maxGsoSegments: number;
  /** The kernel gives the link no link-local IPv6 address. */
  readonly noLinkLocal: boolean;
  readonly up: boolean;
}

export interface LinkState extends LinkSettings {
  readonly index: number;
  /** A TUN device has a carrier while some process is attached to it. */
  readonly carrier: boolean;
}

export interface NamedLink {
  readonly index: number;
  readonly name: string;
  readonly isBridge: boolean;
}

export interface LinkAddress {
  readonly address: IpAddress;
  readonly length: number;
}

function linkHeader(index: number, up?: boolean): Uint8Array {
  return new Uint8Array(Uint32Array.of(0, index, up ? IFF_UP : 0, up === undefined ? 0 : IFF_UP).buffer);
}

function encodeAddress(index: number, { address, length }: LinkAddress): Uint8Array {
  const header = Uint8Array.of(addressFamilies[ipFamily(address)], length, IFA_F_NODAD, 0, 0, 0, 0, 0);
  viewOf(header).setUint32(4, index, true);
  return concat(header, attribute(Ifa.LOCAL, ipToBytes(address)));
}

export class Rtnetlink {
  readonly #netlink = new NetlinkSocket();

  /** Calls `changed` after each burst of events, unless all were about routes that `matters` turns down. */
  watch(matters: (route: Listed<HostRoute>) => boolean, changed: () => void): void {
    const counts = ({ type, payload }: NetlinkMessage): boolean => {
      if (type !== Rtm.NEWROUTE && type !== Rtm.DELROUTE) return true;
      const route = decodeRoute(payload);
      return !route || matters(route);
    };
    new NetlinkSocket(NETLINK_ROUTE, groupMask(Object.values(RtGroup))).watch((events, overrun) => {
      if (overrun || events.some(counts)) changed();
    });
  }

  link(name: string): LinkState | undefined {
    const query = concat(linkHeader(0), attribute(Ifla.IFNAME, name));
    const [answer] = this.#unlessAbsent(`look at ${name}`, Rtm.GETLINK, query);
    if (!answer) return undefined;
    const view = viewOf(answer.payload);
    const attributes = decodeAttributes(answer.payload.subarray(LINK_HEADER_BYTES));
    const ipv6 = decodeAttributes(decodeAttributes(attributes.get(Ifla.AF_SPEC)).get(addressFamilies[6]));
    return {
      name,
      index: view.getUint32(4, true),
      up: (view.getUint32(8, true) & IFF_UP) !== 0,
      carrier: (view.getUint32(8, true) & IFF_LOWER_UP) !== 0,
      mtu: readU32(attributes.get(Ifla.MTU)) ?? 0,
      queuePackets: readU32(attributes.get(Ifla.TXQLEN)) ?? 0,
      maxGsoSegments: readU32(attributes.get(Ifla.GSO_MAX_SEGS)) ?? 0,
      noLinkLocal: ipv6.get(Ifla.INET6_ADDR_GEN_MODE)?.[0] === NO_LINK_LOCAL,
    };
  }

  links(): NamedLink[] {
    return this.#netlink.dump("list links", Rtm.GETLINK, LINK_HEADER_BYTES, (payload) => {
      const attributes = decodeAttributes(payload.subarray(LINK_HEADER_BYTES));
      return {
        index: viewOf(payload).getUint32(4, true),
        name: readString(attributes.get(Ifla.IFNAME)) ?? "",
        isBridge: readString(decodeAttributes(attributes.get(Ifla.LINKINFO)).get(IFLA_INFO_KIND)) === "bridge",
      };
    });
  }

  setLink(index: number, { name, mtu, queuePackets, maxGsoSegments, noLinkLocal, up }: Partial<LinkSettings>): void {
    const values = [
      [Ifla.IFNAME, name],
      [Ifla.MTU, mtu],
      [Ifla.TXQLEN, queuePackets],
      [Ifla.GSO_MAX_SEGS, maxGsoSegments],
    ] as const;
    const attributes = values.flatMap(([type, value]) => value === undefined ? [] : [attribute(type, value)]);
    if (noLinkLocal) {
      const mode = attribute(Ifla.INET6_ADDR_GEN_MODE, Uint8Array.of(NO_LINK_LOCAL));
      attributes.push(nested(Ifla.AF_SPEC, nested(addressFamilies[6], mode)));
    }
    this.#netlink.request("change the device", Rtm.NEWLINK, 0, concat(linkHeader(index, up), ...attributes));
  }

  removeLink(index: number): void {
    this.#unlessAbsent("remove the device", Rtm.DELLINK, linkHeader(index));
  }

  addresses(index: number): LinkAddress[] {
    return this.#netlink.dump("list addresses", Rtm.GETADDR, ADDRESS_HEADER_BYTES, (payload) => {
      const isIp = payload[0] === addressFamilies[4] || payload[0] === addressFamilies[6];
      if (!isIp || viewOf(payload).getUint32(4, true) !== index) return undefined;
      const attributes = decodeAttributes(payload.subarray(ADDRESS_HEADER_BYTES));
      const bytes = attributes.get(Ifa.LOCAL) ?? attributes.get(Ifa.ADDRESS);
      return bytes && { address: ipFromBytes(bytes), length: payload[1] };
    });
  }

  addAddress(index: number, address: LinkAddress): void {
    this.#netlink.request("add an address", Rtm.NEWADDR, NLM_F_CREATE | NLM_F_REPLACE, encodeAddress(index, address));
  }

  removeAddress(index: number, address: LinkAddress): void {
    this.#unlessAbsent("remove an address", Rtm.DELADDR, encodeAddress(index, address));
  }

  /** Of all tables. */
  routes(): Listed<HostRoute>[] {
    return this.#netlink.dump("list routes", Rtm.GETROUTE, ROUTING_HEADER_BYTES, decodeRoute);
  }

  /** Replaces a route with the same prefix, table and metric. */
  addRoute(route: HostRoute): void {
    this.#netlink.request("add a route", Rtm.NEWROUTE, NLM_F_CREATE | NLM_F_REPLACE, encodeRoute(route));
  }

  removeRoute(route: HostRoute): void {
    this.#unlessAbsent("remove a route", Rtm.DELROUTE, encodeRoute(route));
  }

  /** The interface by which a program's packet for this address would leave, if any. */
  interfaceTowards(target: IpAddress): number | undefined {
    try {
      const [answer] = this.#netlink.request("look up a route", Rtm.GETROUTE, 0, encodeRouteQuery(target));
      return decodeRouteAnswer(answer.payload);
    } catch (error) {
      if (error instanceof SystemError) return undefined;
      throw error;
    }
  }

  /** None on a kernel without policy routing. */
  rules(): Listed<PolicyRule>[] {
    try {
      return this.#netlink.dump("list policy rules", Rtm.GETRULE, ROUTING_HEADER_BYTES, decodeRule);
    } catch (error) {
      if (error instanceof SystemError && error.errno === Errno.EOPNOTSUPP) return [];
      throw error;
    }
  }

  addRule(rule: PolicyRule): void {
    this.#netlink.request("add a policy rule", Rtm.NEWRULE, NLM_F_CREATE, encodeRule(rule));
  }

  removeRule(rule: PolicyRule): void {
    this.#unlessAbsent("remove a policy rule", Rtm.DELRULE, encodeRule(rule));
  }

  #unlessAbsent(action: string, type: number, payload: Uint8Array): NetlinkMessage[] {
    try {
      return this.#netlink.request(action, type, 0, payload);
    } catch (error) {
      if (error instanceof SystemError && ABSENT.includes(error.errno)) return [];
      throw error;
    }
  }
}
