import { z } from "zod";
import { HitSchema, IpSchema } from "../../net/path.ts";
import { command } from "../declare.ts";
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
