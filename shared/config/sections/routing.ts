import { z } from "zod";
import { hitPrefixes, parseHit } from "../../net/hit.ts";
import { covers, parsePrefix, type Prefix, splitPrefix } from "../../net/prefix.ts";

/** In an offer: every address that is not private, link-local or loopback. */
export const INTERNET = "internet";
const EVERY_ROUTE = "all";

export const MAX_OFFERS = 10_000;
export const MAX_PEER_ROUTES = 10_000;

const UNROUTABLE: Readonly<Record<string, readonly Prefix[]>> = {
  "HITs": Object.values(hitPrefixes),
  "loopback addresses": ["127.0.0.0/8", "::1/128"],
  "link-local addresses": ["fe80::/10"],
  "multicast addresses": ["224.0.0.0/4", "ff00::/8"],
};

/** A subnet in its canonical form, or one of the words. `forEverything` says what to write instead of 0.0.0.0/0. */
function subnetSetting(forEverything: string, ...words: string[]): z.ZodType<string, string> {
  return z.string().transform((text, context) => {
    const refuse = (problem: string): never => (context.addIssue(problem), z.NEVER);
    const word = text.trim().toLowerCase();
    if (words.includes(word)) return word;
    const prefix = word === INTERNET ? "::/0" : parsePrefix(text);
    if (typeof prefix !== "string") return refuse(prefix.problem);
    if (splitPrefix(prefix).length === 0) return refuse(`${JSON.stringify(text)} is not a subnet; ${forEverything}`);
    const [kind] = Object.entries(UNROUTABLE).find(([, blocks]) => blocks.some((block) => covers(block, prefix))) ?? [];
    return kind ? refuse(`${JSON.stringify(text)} holds ${kind}, which cannot be routed`) : prefix;
  });
}

export const Offer = subnetSetting(`write "${INTERNET}"`, INTERNET);

/** A peer's `routes`. */
export const PeerRoutes = z.array(subnetSetting('to send everything through a peer, run "hipnet exit PEER"'))
  .max(MAX_PEER_ROUTES);

/** The name of a listed peer, a member's NAME or NAME.NETWORK, or a HIT. */
const Exit = z.string().trim().transform((text, context) => {
  const exit = parseHit(text) ?? /^[A-Za-z0-9][\w-]{0,62}(\.[A-Za-z0-9][\w-]{0,62})?$/.exec(text)?.[0];
  if (!exit) context.addIssue(`${JSON.stringify(text)} is not the name or the HIT of a peer or a member`);
  return exit ?? z.NEVER;
});

export const RoutingSection = z.strictObject({
  /** The subnets, or "internet", to which this host forwards for others. */
  offer: z.array(Offer).max(MAX_OFFERS).default([]),
  /** What this host forwards to an offered subnet leaves with its own address. */
  masquerade: z.boolean().default(true),
  /** The peer through which all else goes. */
  exit: Exit.optional(),
  /** The routes of networks that this host does not take: "all", or those within these subnets. */
  decline: z.preprocess(
    (value) => value === EVERY_ROUTE ? [value] : value,
    z.array(subnetSetting(`write "${EVERY_ROUTE}"`, EVERY_ROUTE)).max(256),
  ).default([]),
});
export type RoutingSection = z.infer<typeof RoutingSection>;

/** This host does not take a network's route to this subnet. */
export function declines({ decline }: RoutingSection, subnet: Prefix): boolean {
  return decline.some((declined) => declined === EVERY_ROUTE || covers(declined, subnet));
}
