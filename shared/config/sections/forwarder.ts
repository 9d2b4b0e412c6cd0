import { z } from "zod";

/** What one entry of a peer's `ports` lets in. ICMP has no ports, and gets the whole range. */
export interface PortRule {
  readonly protocol: "tcp" | "udp" | "icmp";
  readonly first: number;
  readonly last: number;
}

/** Reads "tcp/22", "udp/60000-61000", "tcp" or "icmp". */
export function parsePortRule(text: string): PortRule | undefined {
  const match = /^(tcp|udp|icmp)(?:\/(\d{1,5})(?:-(\d{1,5}))?)?$/.exec(text);
  if (!match) return undefined;
  const protocol = match[1] as PortRule["protocol"];
  if (match[2] === undefined) return { protocol, first: 0, last: 0xffff };
  const [first, last] = [Number(match[2]), Number(match[3] ?? match[2])];
  return protocol !== "icmp" && first >= 1 && first <= last && last <= 0xffff ? { protocol, first, last } : undefined;
}

/** A peer's `ports`, in lower case. */
export const Ports = z.array(
  z.string().trim().toLowerCase().refine((text) => parsePortRule(text) !== undefined, {
    error: ({ input }) =>
      `${JSON.stringify(input)} is not a port rule; write it like "tcp/22", "udp/60000-61000", "tcp" or "icmp"`,
  }),
).max(256);

/** Linux removes IPv6 addresses from a device whose MTU is less. */
export const MIN_MTU = 1280;

export const ForwarderSection = z.strictObject({
  /** The name of the TUN device. */
  device: z.string().regex(/^[A-Za-z][\w-]{0,14}$/, "must be 1 to 15 letters, digits, - or _").default("hip0"),
  /** The default fills a 1,500-byte IPv4 link with the default ESP suite. Smaller paths are discovered. */
  mtu: z.int().min(MIN_MTU).max(9000).default(1478),
  /** TSO and GRO on the TUN device, GSO and GRO on UDP. */
  offloads: z.boolean().default(true),
  /** Threads that carry packets; "auto" is one for each core but the first, and at most 8. */
  workers: z.union([z.literal("auto"), z.int().min(1).max(16)]).default("auto"),
});
