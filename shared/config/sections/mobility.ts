import { z } from "zod";
import { LocatorSetting, parseAddress } from "../address.ts";

/** The name of an interface, where `*` stands for any run of characters. */
const InterfacePatterns = z.array(
  z.string().regex(/^[^\s/]{1,15}$/, 'must be the name of an interface, such as "eth0" or "wl*"'),
).max(64).default([]);

const OuterAddress = LocatorSetting.refine((text) => !("host" in parseAddress(text)), {
  error: ({ input }) => `${JSON.stringify(input)} is a name; write an address, such as "203.0.113.5:4500"`,
});

export const MobilitySection = z.strictObject({
  /** If it names any interfaces, only those are used. */
  include: InterfacePatterns,
  exclude: InterfacePatterns,
  /** These come first, in this order. The rest follow the routing table. */
  prefer: InterfacePatterns,
  /** Spread flows over all working paths, each with its own SA pair. */
  load_balancing: z.boolean().default(false),
  /** Replace the SAs at each move (RFC 8046 §3.2.2). */
  rekey_on_move: z.boolean().default(false),
  /** Outer addresses that lead to this host, such as a container's published port. */
  announce: z.array(OuterAddress).max(4).default([]),
  /** Behind a NAT, ask the default gateway to forward the UDP port, by PCP, NAT-PMP or UPnP. */
  port_mapping: z.boolean().default(true),
});
