/** What the forwarder's control logic needs from the host. Linux fills it in production, and the simulator in tests. */
import type { Hit } from "../../../shared/net/hit.ts";
import type { IpAddress } from "../../../shared/net/ip.ts";
import type { Prefix } from "../../../shared/net/prefix.ts";
import type { ChachaSpeed } from "../../../shared/registry/esp_suites.ts";
import type { Order, Report } from "../plane/orders.ts";
import type { PlaneOptions } from "../plane/environment.ts";

/** The packet threads. Each obeys its orders in the order that they were given. */
export interface Planes {
  readonly count: number;
  readonly offloads: PlaneOptions["offloads"];
  readonly cipherLibrary: string;
  /** Orders may be given before the threads have started. */
  whenStarted(action: () => void): void;
  tellAll(order: Order): void;
  /** Always the same one. */
  tellOne(order: Order): void;
  onReport(handler: (report: Report) => void): void;
}

/** The addresses that the TUN device should have, and the routes into it. */
export interface DevicePlan {
  readonly addresses: readonly IpAddress[];
  readonly routes: readonly { readonly prefix: string; readonly source?: IpAddress }[];
  /** The IPv4 prefix of each network, and this host's address in it. None overlaps another, or the LSIs. */
  readonly networks?: readonly { readonly prefix: Prefix; readonly address: IpAddress }[];
  /** The subnets that are reached through peers. `source` is one of this host's HITs, LSIs or member addresses. */
  readonly subnets?: readonly { readonly prefix: Prefix; readonly source?: IpAddress }[];
  /** What this host forwards to for others: subnets, or "internet". */
  readonly offers?: readonly string[];
  /** Present while all other traffic belongs in the device, with the source address for each family. */
  readonly exit?: { readonly ipv4?: IpAddress; readonly ipv6?: IpAddress };
}

/** What the kernel has just said. The reply of `forwarderStatus` explains each field. */
export interface HostObservation {
  readonly up: boolean;
  readonly mtu: number;
  readonly addressed: boolean;
  readonly routed: boolean;
  readonly lsiConflicts: string[];
  readonly shadowed?: { subnet: string; by: string }[];
  readonly faults: string[];
  readonly repairs: number;
}

export interface Device {
  /** Whether the nftables guard is whole at the moment that this is read. */
  readonly guarded: boolean;
  /** Absent where there is no kernel to ask. */
  observe?(): HostObservation;
  /** The address lies in `lsi_prefix` or a network's prefix, but belongs to a real network that has displaced it. */
  isOnRealNetwork?(address: IpAddress): boolean;
  /** The handler is told the parts of the networks' prefixes that real networks have taken, whenever those change. */
  watchDisplaced?(handler: (prefixes: readonly Prefix[]) => void): void;
  /** The settings have changed. */
  reload?(): void;
  configure(plan: DevicePlan): void;
  /** Lets the packet threads finish their orders, then removes the device and leaves HITs unreachable. */
  remove(done: () => void): void;
}

/** The inbound SPIs that this node has used, also before a restart. */
export interface IssuedSpis {
  add(spi: number): void;
  has(spi: number): boolean;
}

export interface Connection {
  write(bytes: Uint8Array): void;
  close(): void;
}

export interface ConnectionEvents {
  data(bytes: Uint8Array): void;
  /** It was reset or closed by the peer, or could not be made. */
  closed(): void;
}

/** TCP between HITs. No event comes during a call, nor after `close`. */
export interface Tcp {
  /** `accept` declines a connection by returning nothing. `failed` says that the port cannot be had. */
  listen(
    local: Hit,
    port: number,
    accept: (peer: IpAddress, connection: Connection) => ConnectionEvents | undefined,
    failed: (cause: string) => void,
  ): { close(): void };
  connect(local: Hit, peer: Hit, port: number, events: ConnectionEvents & { opened(): void }): Connection;
}

export interface Machine {
  readonly planes: Planes;
  readonly device: Device;
  readonly tcp: Tcp;
  readonly chachaSpeed?: ChachaSpeed;
  /** Absent where no other software can receive ESP. */
  readonly issuedSpis?: IssuedSpis;
}
