/** What the services remember of other hosts for the diagnostics alone. */
import { z } from "zod";
import { HitSchema, IpSchema } from "../../net/path.ts";
import { type Request, request, type ServiceName } from "../declare.ts";
import { MAX_NETWORKS, Proven } from "./member_rights.ts";

export const TurnedAway = z.object({
  /** The caller's own word, except with "closed-port". */
  hit: HitSchema,
  /**
   * "unlisted": it is no peer and shows no certificate. "refused": `detail` says why, in words that follow its name.
   * "wrong-hit": it has called the HIT in `detail`, which is neither this host's nor that of a registered client.
   * "closed-port": `detail` is a rule like "tcp/80".
   */
  reason: z.enum(["unlisted", "refused", "wrong-hit", "closed-port"]),
  detail: z.string().max(512).optional(),
  address: IpSchema.optional(),
});
export type TurnedAway = z.infer<typeof TurnedAway>;

const NoBody = z.object({});
const Callers = z.object({ callers: z.array(TurnedAway.extend({ secondsAgo: z.number() })) });

const callersOf = (to: ServiceName): Request<typeof NoBody, typeof Callers> =>
  request({
    doc: "The latest callers that this replica has turned away. Every replica answers.",
    to,
    verb: "callers.status",
    from: ["cli", "monitor"],
    body: NoBody,
    reply: Callers,
  });

export const recentCallers = {
  signaling: callersOf("signaling"),
  forwarder: callersOf("forwarder"),
  rvs: callersOf("rvs"),
};

export const SIGHTINGS_PER_PAGE = 250;

export const peersSeen = request({
  doc: "One page of the peers that this replica has heard from since it started. Every replica answers.",
  to: "signaling",
  verb: "peers.status",
  from: ["cli", "monitor"],
  body: z.object({ offset: z.int().min(0) }),
  reply: z.object({
    total: z.int(),
    peers: z.array(z.object({
      hit: HitSchema,
      secondsAgo: z.number(),
      memberships: z.array(Proven.pick({ network: true, name: true, groups: true, ipv4: true })).max(MAX_NETWORKS),
    })),
  }),
});
