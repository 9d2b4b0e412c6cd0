/** The one signed document that tells a network's members its hubs, its policy and what has become of whom. */
import { z } from "zod";
import { AddressSetting } from "../config/address.ts";
import { LsiPool } from "../net/lsi.ts";
import { HitSchema } from "../net/path.ts";
import { Enrolment, Groups, type Member, Name, Seconds } from "./member.ts";
import { Policy, SubnetSelector } from "./policy.ts";

export const MAX_HUBS = 8;
export const MAX_HUB_ADDRESSES = 4;
export const MAX_GATEWAY_SUBNETS = 256;
export const MAX_CHARTER_BYTES = 160_000;

export const HubAddresses = z.array(AddressSetting).min(1).max(MAX_HUB_ADDRESSES);

export const Hub = z.object({ hit: HitSchema, name: Name, addresses: HubAddresses });
export type Hub = z.infer<typeof Hub>;

export const Subnets = z.array(SubnetSelector).max(MAX_GATEWAY_SUBNETS);

/** A member with those of its offers that the policy's routes allow. */
export const Gateway = z.object({ hit: HitSchema, name: Name, groups: Groups, subnets: Subnets });
export type Gateway = z.infer<typeof Gateway>;

export const Charter = z.object({
  name: Name,
  version: z.int().min(1),
  signedAt: Seconds,
  /** When the authority was last restored from a backup, or 0. Older certificates may be unknown to it. */
  restoredAt: Seconds,
  /** The prefix of the members' IPv4 addresses. */
  ipv4: z.string().max(18).refine((prefix) => !LsiPool.problemOf(prefix)),
  /** The first one holds the authority. */
  hubs: z.array(Hub).min(1).max(MAX_HUBS),
  policy: Policy,
  gateways: z.array(Gateway),
  /** Each enrolment is listed until its last certificate has expired. */
  revoked: z.record(Enrolment, Seconds),
  /** The name and the groups that replace those in an enrolment's certificates from before `issued`. */
  amended: z.record(Enrolment, z.object({ name: Name, groups: Groups, issued: Seconds, until: Seconds })),
});
export type Charter = z.infer<typeof Charter>;

/** The member as the charter has it, which may know of a later name and later groups than the certificate. */
export function amended(member: Member, charter: Charter): Member {
  const change = charter.amended[member.enrolment];
  return change && member.issued < change.issued ? { ...member, name: change.name, groups: change.groups } : member;
}
