import { z } from "zod";
import { HitSchema } from "../../net/path.ts";
import { Member } from "../../network/member.ts";

export const MAX_NETWORKS = 8;

/** A peer's certificate that signaling has verified, as the charter has it. */
export const Proven = Member.extend({ network: HitSchema });
export type Proven = z.infer<typeof Proven>;

export const PortRange = z.object({ protocol: z.enum(["tcp", "udp", "icmp"]), first: z.int(), last: z.int() });

/** What this host's networks let a peer do. An entry for the peer in the settings takes its place. */
export const MemberRights = z.object({
  /** With an empty list it can only answer; "nothing" also stops what is sent to it. */
  ports: z.union([z.enum(["everything", "nothing"]), z.array(PortRange)]),
  /** What it may reach through this host. The longest subnet that holds an address has all ports that are open there. */
  routed: z.array(z.object({ subnet: z.string(), ports: z.union([z.literal("everything"), z.array(PortRange)]) }))
    .optional(),
  /** The subnets, or "internet", whose gateway it is. */
  gatewayFor: z.array(z.string()).optional(),
  /** Empty for a guest, and for a hub whose certificate is not known. */
  memberships: z.array(Proven).max(MAX_NETWORKS),
});
export type MemberRights = z.infer<typeof MemberRights>;
