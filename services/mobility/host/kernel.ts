import type { IpAddress } from "../../../shared/net/ip.ts";

export interface Link {
  readonly index: number;
  readonly name: string;
  /** The driver's name for a virtual device, such as "bridge". */
  readonly kind?: string;
  /** The link is up, has a carrier, and is not waiting for authentication. */
  readonly running: boolean;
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
  /** False where the destination is this host, or a broadcast address. */
  readonly leavesHost: boolean;
}

export interface RouteQuery {
  readonly source?: IpAddress;
  readonly ifindex?: number;
}

/** What mobility needs to know of the host's network. Netlink provides it, and so does the simulator. */
export interface Kernel {
  links(): Link[];
  addresses(): KernelAddress[];
  /** The route that such a packet would take, policy rules included. */
  route(destination: IpAddress, query?: RouteQuery): KernelRoute | undefined;
  /** Calls back after each burst of changes to links, addresses, routes or rules. */
  watch(changed: () => void): void;
}
