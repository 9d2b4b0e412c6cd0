/**
 * What the hosts of a network tell each other, inside ESP. A letter may be lost or come twice, so each can be repeated
 * without harm, and whoever wants something repeats it until it is answered.
 */
import { z } from "zod";
import { bytes } from "../bus/declare.ts";
import { Endpoint, HitSchema, IpSchema } from "../net/path.ts";
import { seconds } from "../runtime/clock.ts";
import { HubAddresses, MAX_CHARTER_BYTES, Subnets } from "./charter.ts";
import { SECRET_BYTES } from "./invitation.ts";
import { Groups, MAX_CERTIFICATE_BYTES, Member, Name, Seconds } from "./member.ts";

export const Certificate = bytes(MAX_CERTIFICATE_BYTES);
export const SignedCharter = bytes(MAX_CHARTER_BYTES);

/** How often a member tells each of its two hubs that it is online. */
export const HERE_EVERY = seconds(30);

export const MEMBERS_PER_PAGE = 200;
export const RECORDS_PER_PAGE = 50;
export const PRESENCES_PER_PAGE = 500;

/** One way to name a member. */
export const MemberQuery = z.union([
  z.object({ name: Name }),
  z.object({ hit: HitSchema }),
  z.object({ ipv4: IpSchema }),
]);
export type MemberQuery = z.infer<typeof MemberQuery>;

export const ListedMember = z.object({
  name: Name,
  hit: HitSchema,
  ipv4: IpSchema,
  groups: Groups,
  online: z.boolean(),
  hub: z.boolean(),
  ephemeral: z.boolean(),
  /** When a hub last heard from it. */
  seenAt: Seconds,
});
export type ListedMember = z.infer<typeof ListedMember>;

/** An enrolment as the directory keeps it, and as the other hubs copy it. */
export const MemberRecord = Member.extend({
  certificate: Certificate,
  ephemeral: z.boolean(),
  revoked: z.boolean(),
  /** The authority numbers its changes, and this is the latest one to this record. */
  change: z.int(),
});
export type MemberRecord = z.infer<typeof MemberRecord>;

/** Whether a member is in touch with one hub, and from where. */
export const Presence = z.object({ hit: HitSchema, online: z.boolean(), endpoint: Endpoint.optional() });
export type Presence = z.infer<typeof Presence>;

/** How much of a numbered series of changes has been read. A series with another `name` is read from its start. */
export const Cursor = z.object({ name: z.string().max(64), after: z.int() });
export type Cursor = z.infer<typeof Cursor>;

/** To a hub's directory. */
export const Question = z.discriminatedUnion("kind", [
  z.object({
    kind: z.literal("join"),
    secret: bytes(SECRET_BYTES),
    hostId: z.object({ algorithm: z.int(), bytes: bytes(1024) }),
    /** Used unless the invitation has a name. */
    name: Name,
    addresses: HubAddresses.optional(),
  }),
  z.object({ kind: z.literal("renew"), certificate: Certificate }),
  z.object({ kind: z.literal("leave") }),
  /** Asks the authority to list the member as the gateway to these subnets, and no others. */
  z.object({ kind: z.literal("offer"), subnets: Subnets }),
  /** Says that the member is online, and measures the round trip. */
  z.object({ kind: z.literal("here") }),
  z.object({ kind: z.literal("find"), query: MemberQuery }),
  z.object({ kind: z.literal("list"), after: z.string().max(63) }),
  /** Shows the authority an earlier charter of its own, with revocations that its backup did not have. */
  z.object({ kind: z.literal("remind"), charter: SignedCharter }),
  /** From hub to hub: asks for the changes after these, and says that there are new ones to ask for. */
  z.object({ kind: z.literal("copy"), records: Cursor, presences: Cursor }),
  z.object({ kind: z.literal("changed") }),
]);
export type Question = z.infer<typeof Question>;

export const Answer = z.discriminatedUnion("kind", [
  z.object({ kind: z.literal("done") }),
  /** `cause` is in words for the user. */
  z.object({ kind: z.literal("refused"), cause: z.string().max(512), revoked: z.boolean().optional() }),
  z.object({
    kind: z.literal("enrolled"),
    root: Certificate,
    certificate: Certificate,
    charter: SignedCharter,
    time: Seconds,
  }),
  /** This hub is not the authority. The charter says which is. */
  z.object({ kind: z.literal("referred"), charter: SignedCharter }),
  z.object({ kind: z.literal("found"), certificate: Certificate.optional() }),
  /** `next` is what to ask for the following page with, if there is one. */
  z.object({
    kind: z.literal("listed"),
    members: z.array(ListedMember).max(MEMBERS_PER_PAGE),
    next: z.string().max(63).optional(),
  }),
  z.object({
    kind: z.literal("copied"),
    records: Cursor.extend({ page: z.array(MemberRecord).max(RECORDS_PER_PAGE) }),
    presences: Cursor.extend({ page: z.array(Presence).max(PRESENCES_PER_PAGE) }),
  }),
]);
export type Answer = z.infer<typeof Answer>;

/** Between any two members: what each holds, and what the other lacks. */
export const News = z.object({
  /** Of the sender's charter. */
  version: z.int(),
  /** When the certificate that the sender holds of the receiver was issued. */
  holds: Seconds,
  wantsAnswer: z.boolean(),
  certificate: Certificate.optional(),
  charter: SignedCharter.optional(),
});
export type News = z.infer<typeof News>;

export const QuestionLetter = z.object({ network: HitSchema, id: z.uint32(), question: Question });
export const AnswerLetter = z.object({
  network: HitSchema,
  id: z.uint32(),
  answer: Answer,
  /** Which service of the receiver asked. */
  to: z.enum(["signaling", "directory"]),
});

export const Letter = z.union([QuestionLetter, AnswerLetter, z.object({ network: HitSchema, news: News })]);
export type Letter = z.infer<typeof Letter>;
