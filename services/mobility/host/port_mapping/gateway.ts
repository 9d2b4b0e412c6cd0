import type { MappingProtocol } from "../../../../shared/bus/contract/edge.ts";
import type { IpAddress } from "../../../../shared/net/ip.ts";
import type { Endpoint } from "../../../../shared/net/path.ts";

/** The lifetime that is asked for (RFC 6886 §3.3). */
export const LEASE_SECONDS = 7200;

/** Which gateway is to forward a UDP port, and to where. */
export interface MappingTarget {
  readonly gateway: IpAddress;
  readonly inner: Endpoint;
}

export interface Lease {
  readonly outer: Endpoint;
  readonly seconds: number;
}

/** `problem` is in words for the user. */
export type MappingOutcome = (Lease & { readonly protocol: MappingProtocol }) | { readonly problem: string };

/** The dealings with one gateway about one port. Real sockets provide it, and so do tests. */
export interface Gateway {
  /** Makes the mapping, or renews it. */
  map(done: (outcome: MappingOutcome) => void): void;
  /** Gives up the mapping, if there is one, and ends the dealings. */
  release(done: () => void): void;
}

/** `restarted` is called when the gateway announces that it may have lost its mappings, or has a new address. */
export type OpenGateway = (target: MappingTarget, restarted: () => void) => Gateway;

/** One protocol's way to a mapping. Both methods reject with an Error that says why. */
export interface MappingClient {
  /** `suggested` is what the gateway granted last, if anything. */
  map(suggested: Endpoint | undefined, signal: AbortSignal): Promise<Lease>;
  release(outer: Endpoint, signal: AbortSignal): Promise<void>;
}
