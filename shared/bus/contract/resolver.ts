import { z } from "zod";
import { Endpoint, HitSchema, IpSchema } from "../../net/path.ts";
import { command, event, request } from "../declare.ts";
import { byPeer } from "./association_key.ts";

/** Without a port, the `transport` setting and the standard port decide how it is tried. */
export const Destination = z.object({ address: IpSchema, port: z.int().min(1).max(0xffff).optional() });
export type Destination = z.infer<typeof Destination>;

export const locate = command({
  doc: "Asks where a HIT is.",
  to: "resolver",
  verb: "locate",
  from: ["signaling"],
  queue: true,
  body: z.object({ peer: HitSchema }),
});

export const located = command({
  doc: "Where a HIT is, as far as is known yet. Sent at once, and again with the whole answer as names resolve.",
  to: "signaling",
  verb: "located",
  from: ["resolver"],
  partitionBy: byPeer,
  body: z.object({
    peer: HitSchema,
    /** Its name in the configuration or in DNS. */
    name: z.string().max(255).optional(),
    addresses: z.array(Destination).max(16),
    /** Its rendezvous servers, in order of preference. */
    servers: z.array(Destination).max(16),
    /** No look-up is still under way. */
    complete: z.boolean(),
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
  body: z.object({
    lsis: z.array(LsiBinding).max(LSIS_PER_MESSAGE),
    /** Asks for `lsisInstalled` with this text. */
    receipt: z.string().max(96).optional(),
  }),
});

export const lsisInstalled = event({
  doc: "The forwarder now translates the LSIs that came with this receipt, so a program may be told of them.",
  verb: "lsis.installed",
  from: ["forwarder"],
  to: ["resolver"],
  body: z.object({ receipt: z.string().max(96) }),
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
