import { SystemError } from "../../../shared/linux/errno.ts";
import { groupMask, RtGroup, Rtm } from "../../../shared/linux/netlink.ts";
import { NETLINK_ROUTE, NetlinkSocket } from "../../../shared/linux/netlink_socket.ts";
import type { IpAddress } from "../../../shared/net/ip.ts";
import type { Context } from "../../../shared/runtime/context.ts";
import type { Kernel, KernelAddress, KernelRoute, Link, RouteQuery } from "./kernel.ts";
import {
  decodeAddress,
  decodeLink,
  decodeReversePathFilter,
  decodeRoute,
  encodeNetconfQuery,
  encodeRouteQuery,
  IFADDRMSG_BYTES,
  IFINFOMSG_BYTES,
} from "./netlink_messages.ts";

const RTM_GETNETCONF = 82;
/** A change of a next-hop object moves routes, and need not be reported for them. */
const RTNLGRP_NEXTHOP = 32;

/**
 * Events say only when to look again. Linux removes IPv4 routes with their address or link and tells nobody, so a
 * table kept from events would go wrong; and asking for single routes honours policy rules and never reads a large table.
 */
export class NetlinkKernel implements Kernel {
  readonly #events = new NetlinkSocket(NETLINK_ROUTE, groupMask([...Object.values(RtGroup), RTNLGRP_NEXTHOP]));
  readonly #requests = new NetlinkSocket();
  readonly #context: Pick<Context, "settings">;
  #links?: Link[];

  constructor(context: Pick<Context, "settings">) {
    this.#context = context;
  }

  links(): Link[] {
    return this.#links ??= this.#requests.dump("list the network interfaces", Rtm.GETLINK, IFINFOMSG_BYTES, decodeLink);
  }

  addresses(): KernelAddress[] {
    return this.#requests.dump("list this host's addresses", Rtm.GETADDR, IFADDRMSG_BYTES, decodeAddress);
  }

  route(destination: IpAddress, query: RouteQuery = {}): KernelRoute | undefined {
    const { transport, port } = this.#context.settings;
    const body = encodeRouteQuery(destination, query, transport === "ip" ? undefined : port);
    return this.#ask("look up a route", Rtm.GETROUTE, body, decodeRoute);
  }

  reversePathFilter(link: number | "all"): number {
    return this.#ask("read rp_filter", RTM_GETNETCONF, encodeNetconfQuery(link), decodeReversePathFilter) ?? 0;
  }

  watch(changed: () => void): void {
    this.#events.watch((events, overrun) => {
      if (overrun || events.some(({ type }) => type === Rtm.NEWLINK || type === Rtm.DELLINK)) this.#links = undefined;
      changed();
    });
  }

  /** Returns nothing if the kernel refuses, as it does for a destination without a route or a link that has gone. */
  #ask<Item>(action: string, type: number, body: Uint8Array, decode: (body: Uint8Array) => Item): Item | undefined {
    try {
      const [answer] = this.#requests.request(action, type, 0, body);
      return answer && decode(answer.payload);
    } catch (error) {
      if (error instanceof SystemError) return undefined;
      throw error;
    }
  }
}
