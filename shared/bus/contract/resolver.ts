import { z } from "zod";
import { Endpoint, HitSchema, IpSchema } from "../../net/path.ts";
import { command, request } from "../declare.ts";
import { byPeer } from "./association_key.ts";

/** Without a port, the `transport` setting and the standard port decide how it is tried. */
export const Destination = z.object({ address: IpSchema, port: z.int().min(1).max(0xffff).optional() });
export type Destination = z.infer<typeof Destination>;

export const MAX_DESTINATIONS = 16;

export const locate = command({
  doc: "Asks where a HIT is.",
  to: "resolver",
  verb: "locate",
  from: ["signaling"],
  queue: true,
  body: z.object({
    peer: HitSchema,
    /** Addresses or host names of the peer and of its servers, for use if the resolver knows of none itself. */
    leads: z.object({ addresses: z.array(z.string()), via: z.array(z.string()) }).optional(),
  }),
});

export const located = command({
  doc: "Where a HIT is, as far as is known yet. Sent at once, and again with the whole answer as names resolve. " +
    "For the servers in `register_with` it is also sent unasked, when their addresses change.",
  to: "signaling",
  verb: "located",
  from: ["resolver"],
  partitionBy: byPeer,
  body: z.object({
    peer: HitSchema,
    /** Its name in the configuration or in DNS. */
    name: z.string().max(255).optional(),
    addresses: z.array(Destination).max(MAX_DESTINATIONS),
    /** Its rendezvous servers, in order of preference. */
    servers: z.array(Destination).max(MAX_DESTINATIONS),
    /** No look-up is still under way. */
    complete: z.boolean(),
    /** It comes from the question's `leads`. */
    fromLeads: z.boolean().optional(),
  }),
});

export const LSIS_PER_MESSAGE = 500;

const LsiBinding = z.object({ hit: HitSchema, lsi: IpSchema });

export const setLsis = command({
  doc: "LSIs of peers and of this node's own identities: new ones as they are assigned, and all of them, in " +
    "batches, after the forwarder's hello. An entry replaces any other with the same HIT or the same LSI.",
  to: "forwarder",
  verb: "lsis.set",
  from: ["resolver"],
  body: z.object({ lsis: z.array(LsiBinding).max(LSIS_PER_MESSAGE) }),
});

export const resolverStatus = request({
  doc: "The state of DNS, and the LSIs of those of the given HITs that have one.",
  to: "resolver",
  verb: "status",
  from: ["cli", "monitor"],
  queue: true,
  body: z.object({ hits: z.array(HitSchema).max(LSIS_PER_MESSAGE) }),
  reply: z.object({
    lsis: z.array(LsiBinding),
    /** Where the local DNS server listens, if it does. */
    listening: Endpoint.optional(),
    /** Why it does not, although it should. */
    problem: z.string().optional(),
    upstream: z.array(Endpoint),
    systemdResolved: z.boolean(),
  }),
});

export const Resolution = z.object({
  name: z.string(),
  /** The identities that the name stands for. None if it is the name of a host without HIP. */
  hosts: z.array(z.object({
    hit: HitSchema,
    lsi: IpSchema.optional(),
    source: z.enum(["configuration", "HIP", "HIPHI", "AAAA"]),
    /** The record's HIT field in hexadecimal, where that is not the HIT of its key. */
    claimed: z.string().optional(),
    addresses: z.array(Destination),
    /** Its rendezvous servers in order of preference, and the host names among them. */
    servers: z.array(Destination),
    serverNames: z.array(z.string()),
  })),
  /** The addresses of a host without HIP. */
  addresses: z.array(Destination),
  /** For an identity from DNS: the seconds for which it holds, and whether DNSSEC vouches for it. */
  ttl: z.int().optional(),
  validated: z.boolean().optional(),
  /** The look-ups of addresses that failed, in words for the user. */
  problems: z.array(z.string()),
});
export type Resolution = z.infer<typeof Resolution>;

export const resolveName = request({
  doc: "What a peer's name, a domain name, a HIT or an LSI leads to. Its HITs can then be connected to.",
  to: "resolver",
  verb: "resolve",
  from: ["cli"],
  queue: true,
  body: z.object({ name: z.string().max(1024) }),
  reply: Resolution,
});
