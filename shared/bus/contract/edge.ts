/** What stands between this host and the internet: NAT64 translators, and NATs. */
import { z } from "zod";
import { Endpoint, IpSchema } from "../../net/path.ts";
import { parsePrefix } from "../../net/prefix.ts";
import { command, event, request } from "../declare.ts";

const Ifindex = z.int().positive();

const Nat64Prefix = z.string().regex(/:.*\/(32|40|48|56|64|96)$/)
  .refine((text) => parsePrefix(text) === text, "not a canonical prefix");

export const nat64Prefixes = event({
  doc:
    "The NAT64 prefixes of the interfaces that have only IPv6, the preferred first. A path from an IPv6 address to " +
    "an IPv4 one leads through its interface's first prefix.",
  verb: "nat64",
  from: ["mobility"],
  to: ["forwarder", "signaling", "rvs", "websocket"],
  body: z.object({
    translators: z.array(z.object({ ifindex: Ifindex, prefix: Nat64Prefix })).max(32),
    /** This host has no default route for IPv4. */
    onlyWay: z.boolean(),
  }),
});

export const solicitRouters = command({
  doc: "Sends a Router Solicitation on an interface. From the first on, the forwarder listens to advertisements.",
  to: "forwarder",
  verb: "routers.solicit",
  from: ["mobility"],
  body: z.object({ ifindex: Ifindex }),
});

export const prefixesAdvertised = command({
  doc: "The PREF64 options of a Router Advertisement that has any (RFC 8781). Their rate has been bounded.",
  to: "mobility",
  verb: "nat64.advertised",
  from: ["forwarder"],
  body: z.object({
    ifindex: Ifindex,
    /** A lifetime is in seconds, and 0 withdraws the prefix. */
    prefixes: z.array(z.object({ prefix: Nat64Prefix, lifetime: z.int().min(0) })).max(8),
  }),
});

export const openNat = command({
  doc: "Sends a NAT keepalive over IPv4 that dies after `hops` routers, so that only the NATs near this host see it.",
  to: "forwarder",
  verb: "nat.open",
  from: ["mobility"],
  body: z.object({ local: Endpoint, ifindex: Ifindex, remote: Endpoint, hops: z.int().min(1).max(255) }),
});

export const MappingProtocol = z.enum(["PCP", "NAT-PMP", "UPnP"]);
export type MappingProtocol = z.infer<typeof MappingProtocol>;

export const examineEdge = request({
  doc: "Solicits the routers and asks the gateway for the port mapping now, and says what they answer.",
  to: "mobility",
  verb: "edge.examine",
  from: ["cli"],
  body: z.object({}),
  reply: z.object({
    /** The NAT64 prefixes that routers advertise. */
    advertised: z.array(Nat64Prefix),
    /** Absent if no gateway is asked: the setting is off, or there is no NAT for IPv4. */
    mapping: z.union([
      z.object({ gateway: IpSchema, protocol: MappingProtocol, outer: Endpoint }),
      z.object({ gateway: IpSchema, problem: z.string() }),
    ]).optional(),
  }),
});
