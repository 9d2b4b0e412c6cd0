import { z } from "zod";
import { Endpoint, HitSchema, IpSchema, Path } from "../../net/path.ts";
import { command, event, request } from "../declare.ts";
import { AssociationKey, byPeer, ExchangeId, MAX_PAIRS, PairId } from "./association_key.ts";

export const MAX_LOCATORS = 16;

/** One entry of a LOCATOR_SET (RFC 8046 §4, RFC 9028 §5.7). */
export const Locator = z.object({
  address: IpSchema,
  traffic: z.enum(["both", "signaling", "data"]),
  preferred: z.boolean(),
  /** In seconds; 2^32 - 1 never expires. */
  lifetime: z.uint32(),
  /** The SA pair whose SPI it is bound to. Without one it is a locator of type 0. */
  pair: PairId.optional(),
  /** Makes it a locator of type 2, an ICE candidate. */
  candidate: z.object({
    port: z.int().min(0).max(0xffff),
    kind: z.enum(["host", "reflexive", "peer-reflexive", "relayed"]),
    priority: z.uint32(),
  }).optional(),
});
export type Locator = z.infer<typeof Locator>;

export const Locators = z.array(Locator).max(MAX_LOCATORS);

const OfExchange = AssociationKey.extend({ exchange: ExchangeId });

export const localLocators = command({
  doc: "This host's locators, for R1, I2 and R2. Those with `candidate` go to ICE peers, the rest to all others. " +
    "A change also restarts base exchanges that were waiting for a network.",
  to: "signaling",
  verb: "locators.local",
  from: ["mobility"],
  body: z.object({ locators: z.array(Locator).max(2 * MAX_LOCATORS) }),
});

export const ownAddresses = event({
  doc: "Every address of this host, fit to use or not. Nothing is sent to one of them on another host's word.",
  verb: "addresses",
  from: ["mobility"],
  to: ["forwarder", "signaling", "rvs", "websocket"],
  body: z.object({ addresses: z.array(IpSchema) }),
});

export const findExits = command({
  doc: "Asks by which uplinks an address can be reached, beside the one that the routes choose.",
  to: "mobility",
  verb: "exits.find",
  from: ["signaling"],
  body: z.object({ address: IpSchema }),
});

export const exitsFound = command({
  doc: "The answer to `exits.find`: one source address on each of those uplinks.",
  to: "signaling",
  verb: "exits.found",
  from: ["mobility"],
  body: z.object({ address: IpSchema, exits: z.array(Path.pick({ local: true, ifindex: true })).max(8) }),
});

export const announce = command({
  doc: "Sends the peer a LOCATOR_SET on each of the paths, and through its rendezvous servers if those stay silent, " +
    "until it is acknowledged. It replaces an announcement that is still under way.",
  to: "signaling",
  verb: "locators.announce",
  from: ["mobility"],
  partitionBy: byPeer,
  body: OfExchange.extend({
    locators: Locators,
    paths: z.array(Path).max(8),
    rekey: z.boolean().optional(),
    receipt: z.boolean().optional(),
  }),
});

export const announcementSent = command({
  doc: "Signaling has dealt with an announcement that asked for a `receipt`, and can take more.",
  to: "mobility",
  verb: "locators.announced",
  from: ["signaling"],
  body: z.object({ peer: HitSchema }),
});

export const checkPath = command({
  doc: "Sends an UPDATE with an echo request on one path, once (RFC 8046 §5.4, RFC 9028 §4.6). Asking again before " +
    "the answer has come retransmits it.",
  to: "signaling",
  verb: "path.check",
  from: ["mobility"],
  partitionBy: byPeer,
  body: OfExchange.extend({
    path: Path,
    priority: z.uint32().optional(),
    nominate: z.boolean().optional(),
    receipt: z.boolean().optional(),
  }),
});

export const checkSent = command({
  doc: "Signaling has dealt with a check that asked for a `receipt`.",
  to: "mobility",
  verb: "path.checked",
  from: ["signaling"],
  body: z.object({ peer: HitSchema }),
});

export const checksFailed = command({
  doc: "No connectivity check has succeeded: tells the peer with CONNECTIVITY_CHECKS_FAILED (RFC 9028 §4.6.3).",
  to: "signaling",
  verb: "checks.failed",
  from: ["mobility"],
  partitionBy: byPeer,
  body: OfExchange,
});

export const openPair = command({
  doc: "Negotiates one more SA pair, for a path (RFC 8047 §4.2.4). `pair` must be unused, and `locators` may name it.",
  to: "signaling",
  verb: "pair.open",
  from: ["mobility"],
  partitionBy: byPeer,
  body: OfExchange.extend({ pair: PairId, path: Path, locators: Locators }),
});

export const closePair = command({
  doc: "Deprecates an SA pair, unless it is the last.",
  to: "signaling",
  verb: "pair.close",
  from: ["mobility"],
  partitionBy: byPeer,
  body: OfExchange.extend({ pair: PairId }),
});

export const RelayTarget = z.object({ relay: Endpoint, peer: Endpoint });
export type RelayTarget = z.infer<typeof RelayTarget>;

export const permitPeer = command({
  doc: "Keeps permissions for these addresses of the peer at this host's Data Relays, across rekeys and moves.",
  to: "signaling",
  verb: "relay.permit",
  from: ["mobility"],
  partitionBy: byPeer,
  body: OfExchange.extend({
    endpoints: z.array(Endpoint).max(MAX_LOCATORS),
    /** Which of them each relay is to send this host's ESP to. By default the first. */
    targets: z.array(RelayTarget).max(MAX_LOCATORS).optional(),
  }),
});

export const sparePorts = command({
  doc: "The UDP ports to listen on beside the configured one. A new port escapes a middlebox's state for the old flow.",
  to: "forwarder",
  verb: "ports.set",
  from: ["mobility"],
  body: z.object({ ports: z.array(z.int().min(1).max(0xffff)).max(4) }),
});

export const pathsChosen = event({
  doc: "The paths that an association sends on now. Each flow stays on one of them; signaling uses the first. " +
    "With none, packets are held.",
  verb: "paths",
  from: ["mobility"],
  to: ["forwarder", "signaling", "monitor"],
  body: OfExchange.extend({
    paths: z.array(z.object({
      pair: PairId,
      path: Path,
      /** Bytes sent on an unverified path are paid from the peer's credit (RFC 8046 §5.6). */
      verified: z.boolean(),
      /** Milliseconds of unanswered sending after which the forwarder reports the path silent. */
      silenceAfter: z.number().positive(),
      /**
       * When the pair's newest data comes to the same local address from another endpoint, the forwarder may send there
       * at once, on credit, until the next of these messages.
       */
      follow: z.boolean().optional(),
      /** Probes on it go unanswered. The forwarder still sends there, and fails new connections that get no answer. */
      dead: z.boolean().optional(),
      /** It is new or loses packets, and no data comes back. As on a dead one, TCP is told not to back off. */
      stalled: z.boolean().optional(),
    })).max(MAX_PAIRS),
    /** Where signaling goes instead, if the peer keeps it apart from data or there is no path for data. */
    signaling: Path.optional(),
  }),
});

export const peerLocators = command({
  doc: "The peer's latest LOCATOR_SET, with the lifetimes that remain. Signaling has already sent an echo request " +
    "back along the path of an UPDATE that carried it.",
  to: "mobility",
  verb: "locators.received",
  from: ["signaling"],
  body: OfExchange.extend({
    locators: Locators,
    /** The way back to its sender. Absent if it came through a server, or is sent again after a hello. */
    path: Path.optional(),
  }),
});

export const pathVerified = command({
  doc: "The peer has echoed a nonce that was sent on this path alone.",
  to: "mobility",
  verb: "path.verified",
  from: ["signaling"],
  body: OfExchange.extend({
    path: Path,
    /** How the peer saw this host (RFC 9028 §5.12). */
    mapped: Endpoint.optional(),
    nominated: z.boolean(),
  }),
});

export const checkReceived = command({
  doc: "The peer's connectivity check has arrived on this path and has been answered (RFC 9028 §4.6.1).",
  to: "mobility",
  verb: "check.received",
  from: ["signaling"],
  body: OfExchange.extend({ path: Path, priority: z.uint32(), nominate: z.boolean() }),
});

export const pathSeen = command({
  doc: "A keepalive or an UPDATE has come straight from the peer, but from another endpoint than the one in use. " +
    "It may be a replay, so it only starts a verification.",
  to: "mobility",
  verb: "path.seen",
  from: ["signaling"],
  body: OfExchange.extend({ path: Path }),
});

export const Handover = z.object({
  from: Path.optional(),
  to: Path,
  reason: z.enum(["local-change", "peer-moved", "path-failed", "path-degraded", "better-path"]),
});
export type Handover = z.infer<typeof Handover>;

export const handover = event({
  doc: "An association has changed its path.",
  verb: "handover",
  from: ["mobility"],
  to: ["monitor"],
  body: AssociationKey.extend(Handover.shape),
});

export const MobilityView = AssociationKey.extend({
  /** Data goes through a Data Relay. */
  relayed: z.boolean(),
  /** The peer's. A port of 0 is plain IP. */
  locators: z.array(Endpoint.extend({
    state: z.enum(["UNVERIFIED", "ACTIVE", "DEPRECATED"]),
    preferred: z.boolean(),
    /** Seconds that remain, unless it never expires. */
    lifetime: z.number().optional(),
  })),
  /** Those in use come first. */
  paths: z.array(z.object({
    path: Path,
    interface: z.string().optional(),
    state: z.enum(["untested", "working", "dead"]),
    inUse: z.boolean(),
    relayed: z.boolean(),
    /** Smoothed, in milliseconds. */
    roundTrip: z.number().optional(),
    /** The share of its latest probes that got no answer, from 0 to 1. Absent until one has been answered. */
    loss: z.number().optional(),
    /** It works, but so badly that any good path is taken before it. */
    poor: z.enum(["lossy", "slow"]).optional(),
    /** Why it is dead, in words for the user. */
    problem: z.string().optional(),
  })),
  /** Why the first path is the one in use, in words for the user that can follow "because". */
  chosenBecause: z.string().optional(),
  /** Present while no path works and no data arrives: for how many milliseconds that has been so. */
  unreachableFor: z.number().optional(),
  handovers: z.int(),
  /** `age` is in milliseconds. */
  lastHandover: Handover.extend({ age: z.number() }).optional(),
});
export type MobilityView = z.infer<typeof MobilityView>;

export const mobilityStatus = request({
  doc: "This host's addresses, and one page of its associations' locators and paths, or those of one peer.",
  to: "mobility",
  verb: "status",
  from: ["cli", "monitor"],
  body: z.object({ offset: z.int().min(0), peer: HitSchema.optional() }),
  reply: z.object({
    /** Those that are fit to use, the most preferred first. */
    addresses: z.array(z.object({
      address: IpSchema,
      interface: z.string(),
      /** A setting of this host that keeps the address from working, and the fix, in words for the user. */
      problem: z.string().optional(),
    })),
    total: z.int(),
    associations: z.array(MobilityView),
  }),
});
