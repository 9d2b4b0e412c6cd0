import type { IpAddress } from "./ip.ts";

/**
 * The local DNS server's address behind the TUN device, which needs no socket on port 53. It is the last address of the
 * default LSI prefix, and so never an LSI.
 */
export const DEVICE_DNS_ADDRESS = "198.19.255.255" as IpAddress;

export const DNS_PORT = 53;

/**
 * The port on this host's own LSI where the resolver takes the queries for that address, and those of
 * systemd-resolved. It is below 1024, so that no other user can take it and answer in hipnet's place.
 */
export const LSI_DNS_PORT = 553;

/** Listed peers answer as NAME.hip.internal. */
export const INTERNAL_DOMAIN = "hip.internal";
