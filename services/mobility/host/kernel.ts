import type { IpAddress } from "../../../shared/net/ip.ts";

export interface Link {
  readonly index: number;
  readonly name: string;
  /** The driver's name for a virtual device, such as "bridge". */
  readonly kind?: string;
  /** The link is up, has a carrier, and is not waiting for authentication. */
  readonly running: boolean;
  /** The indices of the link that this one sends through, and of the bridge or bond that it is a port of. */
  readonly lower?: number;
  readonly master?: number;
  /** A tunnel's outer addresses, local and remote, where the link names them. */
  readonly tunnelEnds?: readonly IpAddress[];
}

export interface KernelAddress {
  readonly ifindex: number;
  readonly address: IpAddress;
  /** Duplicate address detection has not finished, or has failed. */
  readonly tentative: boolean;
  /** The address's preferred lifetime is over. */
  readonly deprecated: boolean;
  /** The seconds for which the address stays valid. Absent if it does not expire. */
  readonly lifetime?: number;
}

export interface KernelRoute {
  /** Absent for a route with several next hops. */
  readonly ifindex?: number;
  readonly metric: number;
  /** The next hop, where the route has exactly one of its own family. */
  readonly gateway?: IpAddress;
  /** False where the destination is this host, or a broadcast address. */
  readonly leavesHost: boolean;
  /** A policy rule has chosen another table than the main one. */
  readonly byRule?: boolean;
}

export interface RouteQuery {
  readonly source?: IpAddress;
  readonly ifindex?: number;
}

/** What mobility needs to know of the host's network. Netlink provides it, and so does the simulator. */
export interface Kernel {
  links(): Link[];
  addresses(): KernelAddress[];
  /** The route that such a packet of the forwarder's would take, policy rules included. */
  route(destination: IpAddress, query?: RouteQuery): KernelRoute | undefined;
  /** The value of rp_filter for one link, or for "all": 0 off, 1 strict, 2 loose. */
  reversePathFilter(link: number | "all"): number;
  /** Calls back after each burst of changes to links, addresses, routes or rules. */
  watch(changed: () => void): void;
}
