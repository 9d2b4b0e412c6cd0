/** How DNS works while a host sends everything through an exit. */
import type { IpAddress } from "./ip.ts";

/**
 * Where queries go that were meant for a server which the exit cannot reach. The exit answers them itself. Both are
 * benchmarking addresses (RFC 2544, RFC 5180), which no host on the internet has.
 */
export const EXIT_DNS_ADDRESSES = { 4: "198.18.255.255" as IpAddress, 6: "2001:2::53" as IpAddress } as const;

/** The port on the exit's own LSI and HIT where its resolver takes those queries. */
export const EXIT_DNS_PORT = 552;

/**
 * Queries from these source ports stay outside the exit, so that hipnet can find the exit and its hubs by name. They
 * are below 1024, so no other user can send from them.
 */
export const OWN_QUERY_PORTS = [600, 1023] as const;
