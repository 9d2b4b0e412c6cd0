import { z } from "zod";
import { Endpoint, HitSchema } from "../../net/path.ts";
import { HubAddresses } from "../../network/charter.ts";
import { Invitation } from "../../network/invitation.ts";
import { MemberQuery, QuestionLetter } from "../../network/letters.ts";
import { Groups, Member, Name, Seconds } from "../../network/member.ts";
import { Policy } from "../../network/policy.ts";
import { command, request } from "../declare.ts";

/** Open ones, and those that ended recently enough for their holders to be told so. */
export const MAX_INVITATIONS = 10_000;

export const questionReceived = command({
  doc: "A host's question to this hub. `member` is what signaling has verified; a host without it may only join " +
    "or renew.",
  to: "directory",
  verb: "letter.question",
  from: ["signaling"],
  body: QuestionLetter.extend({ from: HitSchema, member: Member.optional(), endpoint: Endpoint.optional() }),
});

export const setInvitations = command({
  doc: "The hashes of all invitations that this authority remembers. Signaling lets only their holders ask to join.",
  to: "signaling",
  verb: "invitations.set",
  from: ["directory"],
  body: z.object({ network: HitSchema, hashes: z.array(z.string().length(32)).max(MAX_INVITATIONS) }),
});

const OfNetwork = z.object({ network: HitSchema });

export const createNetwork = request({
  doc: "Makes an authority. This host becomes its first hub by joining with the invitation in the answer.",
  to: "directory",
  verb: "network.create",
  from: ["cli"],
  body: z.object({ name: Name, addresses: HubAddresses, ipv4: z.string().max(18) }),
  reply: Invitation,
});

export const InvitationTerms = z.object({
  name: Name.optional(),
  groups: Groups,
  uses: z.int().min(1).max(1e6),
  ephemeral: z.boolean(),
  forHub: z.boolean(),
});
export type InvitationTerms = z.infer<typeof InvitationTerms>;

export const InvitationView = InvitationTerms.extend({
  /** The start of its secret's hash. */
  id: z.string(),
  used: z.int(),
  expires: Seconds,
  state: z.enum(["open", "spent", "expired", "withdrawn"]),
});
export type InvitationView = z.infer<typeof InvitationView>;

export const invite = request({
  doc: "Makes an invitation that is good for `valid` seconds.",
  to: "directory",
  verb: "invitation.create",
  from: ["cli"],
  body: OfNetwork.extend({ terms: InvitationTerms, valid: z.int().min(1).max(2 ** 32) }),
  reply: z.object({ invitation: Invitation, view: InvitationView }),
});

export const listInvitations = request({
  doc: "The invitations that are open, or ended in the last 30 days.",
  to: "directory",
  verb: "invitation.list",
  from: ["cli"],
  body: OfNetwork,
  reply: z.object({ invitations: z.array(InvitationView) }),
});

export const withdrawInvitation = request({
  doc: "Ends an invitation. Those who have joined with it stay.",
  to: "directory",
  verb: "invitation.withdraw",
  from: ["cli"],
  body: OfNetwork.extend({ id: z.string().max(32) }),
  reply: InvitationView,
});

export const revoke = request({
  doc: "Cuts a member off everywhere. Answers once that is stored.",
  to: "directory",
  verb: "member.revoke",
  from: ["cli"],
  body: OfNetwork.extend({ query: MemberQuery }),
  reply: Member,
});

export const amend = request({
  doc: "Changes a member's name, its groups, or the addresses of a hub.",
  to: "directory",
  verb: "member.amend",
  from: ["cli"],
  body: OfNetwork.extend({
    query: MemberQuery,
    name: Name.optional(),
    groups: Groups.optional(),
    addresses: HubAddresses.optional(),
  }),
  reply: Member,
});

export const publishPolicy = request({
  doc: "Publishes a policy, whose `source` only the authority keeps. `unknown` are the names and groups that it " +
    "mentions and no member or open invitation has.",
  to: "directory",
  verb: "policy.publish",
  from: ["cli"],
  body: OfNetwork.extend({ policy: Policy, source: z.string().max(2e6) }),
  reply: z.object({ version: z.int(), unknown: z.array(z.string()) }),
});

export const policySource = request({
  doc: "The policy as it was written, unless it is still that of a new network.",
  to: "directory",
  verb: "policy.source",
  from: ["cli"],
  body: OfNetwork,
  reply: z.object({ source: z.string().optional() }),
});

export const backUp = request({
  doc: "Copies the authority's database, with its key, to `file` in the directory's part of the state directory. " +
    "The caller takes it away.",
  to: "directory",
  verb: "network.backup",
  from: ["cli"],
  body: OfNetwork,
  reply: z.object({ file: z.string() }),
});

export const restore = request({
  doc: "Takes over the authority in a backup, which the caller has put at `file` in the directory's part of the " +
    "state directory. This host becomes its first hub by joining with the invitation in the answer.",
  to: "directory",
  verb: "network.restore",
  from: ["cli"],
  body: z.object({ file: z.string().regex(/^[\w-]+\.backup$/), addresses: HubAddresses.optional() }),
  reply: Invitation,
});
