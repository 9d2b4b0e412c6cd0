import { z } from "zod";
import { HitSchema, IpSchema } from "../net/path.ts";

/** Seconds since 1970, by a network's own clock. */
export type Seconds = number;
export const Seconds = z.int().min(0).max(2 ** 36);

export const HOUR: Seconds = 3600;
export const DAY: Seconds = 24 * HOUR;

export const MAX_GROUPS = 16;
export const MAX_CERTIFICATE_BYTES = 2560;

/** The name of a network, a member or a group. It is a label in DNS, and always in lower case. */
export const Name = z.string().regex(
  /^[a-z0-9](?:[a-z0-9_-]{0,61}[a-z0-9])?$/,
  'must be 1 to 63 lower-case letters, digits, - or _, with a letter or digit at each end, like "laptop"',
);

export const Groups = z.array(Name).max(MAX_GROUPS);

/** Names one host's time in one network, from its joining to its revocation. Renewals keep it. */
export const Enrolment = z.string().regex(/^[0-9a-f]{16}$/);

/** What a member's certificate says. */
export const Member = z.object({
  hit: HitSchema,
  name: Name,
  groups: Groups,
  ipv4: IpSchema,
  enrolment: Enrolment,
  /** Rises with each certificate of an enrolment. */
  issued: Seconds,
  expires: Seconds,
});
export type Member = z.infer<typeof Member>;

export const KEY_RULE = "a member's key must be ECDSA P-256 or P-384, or RSA of 2,048 bits or more";

/** A certificate is renewed after a third of its life, so that the authority may be away for the rest. */
export function isDueForRenewal({ issued, expires }: Member, now: Seconds): boolean {
  return now >= issued + (expires - issued) / 3;
}
