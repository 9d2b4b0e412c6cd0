/** A member's side of networks. One signaling replica, the one that owns the null HIT, keeps the memberships. */
import { z } from "zod";
import { type Hit, NULL_HIT } from "../../net/hit.ts";
import { Endpoint, HitSchema } from "../../net/path.ts";
import { Charter, HubAddresses, MAX_HUBS } from "../../network/charter.ts";
import { Invitation } from "../../network/invitation.ts";
import { AnswerLetter, Certificate, Letter, ListedMember, MemberQuery, SignedCharter } from "../../network/letters.ts";
import { Member, Name, Seconds } from "../../network/member.ts";
import { type Command, command, event, request } from "../declare.ts";
import { MAX_NETWORKS, Proven } from "./member_rights.ts";

export const KNOWN_PER_MESSAGE = 500;

const toKeeper = (): Hit => NULL_HIT;

export const NetworkView = z.object({
  network: HitSchema,
  name: Name,
  /** The prefix of the members' IPv4 addresses. */
  ipv4: z.string(),
  /** This host. */
  member: Member,
  role: z.enum(["member", "hub", "authority"]),
});
export type NetworkView = z.infer<typeof NetworkView>;

export const networks = event({
  doc: "The networks that this host belongs to.",
  verb: "networks",
  from: ["signaling"],
  to: ["forwarder", "mobility", "resolver", "monitor"],
  body: z.object({ networks: z.array(NetworkView).max(MAX_NETWORKS) }),
});

export const networkRoutes = event({
  doc: 'The subnets, or "internet", to which the policies give this host a route, and the members that offer each.',
  verb: "networks.routes",
  from: ["signaling"],
  to: ["forwarder", "monitor"],
  body: z.object({
    routes: z.array(z.object({ network: HitSchema, subnet: z.string(), gateways: z.array(HitSchema) })),
  }),
});

export const addressesDisplaced = event({
  doc: "The parts of the networks' IPv4 prefixes that this host's real networks have taken.",
  verb: "networks.displaced",
  from: ["forwarder"],
  to: ["resolver"],
  body: z.object({ prefixes: z.array(z.string()) }),
});

/** All that a host keeps of one network, but for the members that it has met. */
export const MembershipState = z.object({
  root: Certificate,
  certificate: Certificate,
  charter: SignedCharter,
  /** Earlier charters with revocations that the present one lacks, since the authority was restored from a backup. */
  superseded: z.array(SignedCharter),
  /** The network's time is known to be at least this. */
  floor: Seconds,
  /** How far the wall clock is ahead of it. */
  ahead: Seconds,
  /** The hubs that this host registers with, the nearest first. */
  nearest: z.array(HitSchema).max(MAX_HUBS),
});
export type MembershipState = z.infer<typeof MembershipState>;

export const memberships = event({
  doc: "This host's certificates and charters, and the invitation with which it is joining now.",
  verb: "memberships",
  from: ["signaling"],
  to: ["signaling", "directory"],
  body: z.object({ memberships: z.array(MembershipState).max(MAX_NETWORKS), joining: Invitation.optional() }),
});

export const KnownMember = Proven.extend({
  /** Where this host last reached it directly. */
  endpoint: Endpoint.optional(),
});
export type KnownMember = z.infer<typeof KnownMember>;

export const knownMembers = event({
  doc: "Members that this host has met or looked up, and those that it has forgotten or that were revoked. " +
    "After a hello all of them are sent, in batches.",
  verb: "members.known",
  from: ["signaling"],
  to: ["signaling", "forwarder", "resolver"],
  body: z.object({
    seen: z.array(KnownMember).max(KNOWN_PER_MESSAGE),
    gone: z.array(KnownMember).max(KNOWN_PER_MESSAGE),
  }),
});

export const sendLetter = command({
  doc: "Sends a letter to a host of a network, inside ESP, after a base exchange if need be. It may be lost.",
  to: "signaling",
  verb: "letter.send",
  from: ["signaling", "directory"],
  partitionBy: ({ to }) => to,
  /** `endpoint` is one more place at which to look for the host. */
  body: z.object({ to: HitSchema, letter: Letter, endpoint: Endpoint.optional() }),
});

const AnswerFrom = AnswerLetter.omit({ to: true }).extend({ from: HitSchema });

const answerTo = (to: "signaling" | "directory"): Command<typeof AnswerFrom> =>
  command({ doc: "A hub's answer to a question.", to, verb: "letter.answer", from: ["signaling"], body: AnswerFrom });

export const answerReceived = { signaling: answerTo("signaling"), directory: answerTo("directory") };

export const charterFound = command({
  doc: "A charter that may be newer than this host's.",
  to: "signaling",
  verb: "charter.found",
  from: ["signaling", "directory"],
  partitionBy: toKeeper,
  body: z.object({ network: HitSchema, charter: SignedCharter }),
});

export const hubRefused = command({
  doc: "A base exchange with a hub has failed. `error` names the NOTIFY, if the hub itself refused it.",
  to: "signaling",
  verb: "hub.refused",
  from: ["signaling"],
  partitionBy: toKeeper,
  body: z.object({ hub: HitSchema, cause: z.string().max(1024), error: z.string().optional() }),
});

/** Without `network`, which is a name or a HIT, every network of this host is searched. */
const Search = z.object({ query: MemberQuery, network: z.string().max(63).optional() });

const Findings = z.object({
  /** At most one for each network. */
  members: z.array(KnownMember).max(MAX_NETWORKS),
  /** Set if some network's hubs did not answer, so that there may be more. */
  problem: z.string().optional(),
});
export type Findings = z.infer<typeof Findings>;

export const findMember = command({
  doc: "Asks who a name, a HIT or an IPv4 address is. Those that this host knows are answered without a hub.",
  to: "signaling",
  verb: "member.find",
  from: ["forwarder", "resolver"],
  partitionBy: toKeeper,
  body: Search,
});

export const memberFound = event({
  doc: "The answer to `member.find`, within 2 s. `members.known` has told of its members before.",
  verb: "member.found",
  from: ["signaling"],
  to: ["forwarder", "resolver"],
  body: Search.extend(Findings.shape),
});

export const lookUpMember = request({
  doc: "As `member.find`, for the command line.",
  to: "signaling",
  verb: "member.lookup",
  from: ["cli"],
  partitionBy: toKeeper,
  body: Search,
  reply: Findings,
});

export const join = request({
  doc: "Joins a network, and answers once this host is a member. If it is one already, nothing is done.",
  to: "signaling",
  verb: "network.join",
  from: ["cli"],
  partitionBy: toKeeper,
  body: z.object({
    invitation: Invitation,
    /** The name that this host would like, unless the invitation has one. */
    name: Name,
    /** Where the other members reach it, if it is to be a hub. */
    addresses: HubAddresses.optional(),
  }),
  reply: NetworkView.extend({ already: z.boolean() }),
});

export const leave = request({
  doc: "Leaves a network. `told` says whether the authority has heard of it.",
  to: "signaling",
  verb: "network.leave",
  from: ["cli"],
  partitionBy: toKeeper,
  body: z.object({ network: HitSchema }),
  reply: z.object({ told: z.boolean() }),
});

export const listMembers = request({
  doc: "One page of members by name, from a hub: all on a hub, and elsewhere those that this host may talk to.",
  to: "signaling",
  verb: "members.list",
  from: ["cli", "monitor"],
  partitionBy: toKeeper,
  /** `after` is "" for the first page, and then the `next` of the one before. */
  body: z.object({ network: HitSchema, after: z.string().max(63) }),
  reply: z.object({ members: z.array(ListedMember), next: z.string().optional() }),
});

export const NetworkStatus = NetworkView.extend({
  charter: Charter,
  root: Certificate,
  certificate: Certificate,
  /** By the network's clock. */
  now: Seconds,
  /** `roundTrip`, in milliseconds, is absent for a hub that did not answer when it was last asked. */
  hubs: z.array(z.object({ hit: HitSchema, inUse: z.boolean(), roundTrip: z.number().optional() })),
  /** What stands in the way of this membership, in words for the user. */
  problem: z.string().optional(),
});
export type NetworkStatus = z.infer<typeof NetworkStatus>;

export const networkStatus = request({
  doc: "This host's networks, with their charters.",
  to: "signaling",
  verb: "networks.status",
  from: ["cli", "monitor"],
  partitionBy: toKeeper,
  body: z.object({}),
  reply: z.object({ networks: z.array(NetworkStatus) }),
});
