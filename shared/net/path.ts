import { z } from "zod";
import { type Hit, parseHit } from "./hit.ts";
import { type IpAddress, ipFamily, parseIp } from "./ip.ts";
import { isStandIn } from "./stand_in.ts";

export const HIP_UDP_PORT = 10500;

/** The port of an endpoint that is reached over IP protocols 139 and 50, without UDP. */
export const PLAIN_IP = 0;

export const IpSchema = z.string().refine(
  (text) => parseIp(text) === text,
  "not a canonical IP address",
) as unknown as z.ZodType<IpAddress, string>;

export const HitSchema = z.string().refine(
  (text) => parseHit(text) === text,
  "not a canonical HIT",
) as unknown as z.ZodType<Hit, string>;

export const Endpoint = z.object({ address: IpSchema, port: z.int().min(0).max(0xffff) });
export type Endpoint = z.infer<typeof Endpoint>;

/** One way to a peer. On a received packet it is the way back. */
export const Path = z.object({
  remote: Endpoint,
  /** The source address and the interface. Where absent, the kernel's routes choose. */
  local: z.optional(IpSchema),
  ifindex: z.int().positive().optional(),
  /** The local UDP port, where it is a spare one and not the `port` setting. */
  localPort: z.int().min(1).max(0xffff).optional(),
  /** Set when `remote` is this host's own relay: where that relay passes the packets on to (RFC 9028 §4.8). */
  relayTo: z.optional(Endpoint),
});
export type Path = z.infer<typeof Path>;

/** A stand-in is written so that it cannot be read back as an address. */
export function formatEndpoint({ address, port }: Endpoint): string {
  if (isStandIn({ address, port })) return `websocket/${address}`;
  if (port === PLAIN_IP) return address;
  return ipFamily(address) === 6 ? `[${address}]:${port}` : `${address}:${port}`;
}

export function sameEndpoint(a: Endpoint, b: Endpoint): boolean {
  return a.address === b.address && a.port === b.port;
}

/** Equal for two paths that put the same addresses and ports on the wire. */
export function pathId({ remote, local, localPort, relayTo }: Path): string {
  return `${local ?? ""} ${localPort ?? ""} ${formatEndpoint(remote)} ${relayTo ? formatEndpoint(relayTo) : ""}`;
}
