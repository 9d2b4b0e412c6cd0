import { SystemError } from "../../../shared/linux/errno.ts";
import { NLM_F_DUMP, Rtm } from "../../../shared/linux/netlink.ts";
import { NETLINK_ROUTE, NetlinkSocket } from "../../../shared/linux/netlink_socket.ts";
import type { IpAddress } from "../../../shared/net/ip.ts";
import type { Kernel, KernelAddress, KernelRoute, Link, RouteQuery } from "./kernel.ts";
import {
  decodeAddress,
  decodeLink,
  decodeRoute,
  encodeRouteQuery,
  IFADDRMSG_BYTES,
  IFINFOMSG_BYTES,
} from "./netlink_messages.ts";

const groups = { link: 1, ipv4Address: 5, ipv4Route: 7, ipv4Rule: 8, ipv6Address: 9, ipv6Route: 11, ipv6Rule: 19 };
const GROUP_MASK = Object.values(groups).reduce((mask, group) => mask | 1 << (group - 1), 0);

/**
 * Events say only when to look again. Linux removes IPv4 routes with their address or link and tells nobody, so a
 * table kept from events would go wrong; and asking for single routes honours policy rules and never reads a large table.
 */
export class NetlinkKernel implements Kernel {
  readonly #events = new NetlinkSocket(NETLINK_ROUTE, GROUP_MASK);
  readonly #requests = new NetlinkSocket();
  #links?: Link[];

  links(): Link[] {
    return this.#links ??= this.#dump("list the network interfaces", Rtm.GETLINK, IFINFOMSG_BYTES, decodeLink);
  }

  addresses(): KernelAddress[] {
    return this.#dump("list this host's addresses", Rtm.GETADDR, IFADDRMSG_BYTES, decodeAddress);
  }

  route(destination: IpAddress, query: RouteQuery = {}): KernelRoute | undefined {
    try {
      const [answer] = this.#requests.request("look up a route", Rtm.GETROUTE, 0, encodeRouteQuery(destination, query));
      return answer && decodeRoute(answer.payload);
    } catch (error) {
      if (error instanceof SystemError) return undefined;
      throw error;
    }
  }

  watch(changed: () => void): void {
    this.#events.watch((events, overrun) => {
      if (overrun || events.some(({ type }) => type === Rtm.NEWLINK || type === Rtm.DELLINK)) this.#links = undefined;
      changed();
    });
  }

  #dump<Item>(
    action: string,
    type: number,
    headerBytes: number,
    decode: (body: Uint8Array) => Item | undefined,
  ): Item[] {
    const answers = this.#requests.request(action, type, NLM_F_DUMP, new Uint8Array(headerBytes));
    return answers.flatMap(({ payload }) => decode(payload) ?? []);
  }
}
