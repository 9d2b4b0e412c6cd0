import { z } from "zod";
import { Endpoint, HitSchema, Path } from "../../net/path.ts";
import { signalingModeNames } from "../../registry/signaling_modes.ts";
import { bytes, command, event, request } from "../declare.ts";
import { AssociationKey, byPeer, ExchangeId, MAX_PAIRS, PairId } from "./association_key.ts";
import { Fallback } from "./websocket.ts";

export const identities = event({
  doc: "This node's HITs. The first of each version is the default source address.",
  verb: "identities",
  from: ["signaling"],
  to: ["forwarder", "resolver", "directory", "monitor"],
  body: z.object({ identities: z.array(z.object({ name: z.string(), hit: HitSchema, anonymous: z.boolean() })) }),
});

/** RFC 7401 §4.4.2. */
export const AssociationState = z.enum([
  "UNASSOCIATED",
  "I1-SENT",
  "I2-SENT",
  "R2-SENT",
  "ESTABLISHED",
  "CLOSING",
  "CLOSED",
  "E-FAILED",
]);
export type AssociationState = z.infer<typeof AssociationState>;

export const AssociationView = AssociationKey.extend({
  name: z.string().max(255).optional(),
  state: AssociationState,
  /** Why the last attempt failed, in words for the user. */
  problem: z.string().max(1024).optional(),
  /** Present for five minutes after two hosts have both proved that they hold the peer's key: where they were. */
  duplicateIdentity: z.object({ endpoints: z.array(Endpoint).length(2), secondsAgo: z.int() }).optional(),
  /** Present if the peer or one of its servers has a wss:// address. */
  fallback: Fallback.optional(),
  /** Present while the association has SAs. */
  session: z.object({
    exchange: ExchangeId,
    initiator: z.boolean(),
    /** The path of the base exchange, or absent if that was relayed. */
    path: Path.optional(),
    /** Present if ICE-HIP-UDP was negotiated: the least time between connectivity checks, in milliseconds. */
    icePacing: z.number().optional(),
    /** In milliseconds, by the base exchange and the UPDATEs since. It includes the peer's time to sign. */
    roundTrip: z.number().optional(),
    /** Each SA pair, with the path that it was negotiated on. */
    pairs: z.array(z.object({ pair: PairId, path: Path.optional() })).max(MAX_PAIRS),
    /** The addresses that the base exchange told the peer of. */
    announced: z.array(z.string()),
    dhGroup: z.int(),
    espSuite: z.int(),
    /** ESP's keys depend on ML-KEM too. */
    postQuantum: z.boolean().optional(),
    signalingMode: z.enum(signalingModeNames),
    rekeys: z.int(),
  }).optional(),
});
export type AssociationView = z.infer<typeof AssociationView>;

export const associationChanged = event({
  doc: "An association as it is now. UNASSOCIATED means that it is gone.",
  verb: "association",
  from: ["signaling"],
  to: ["mobility", "resolver", "directory", "monitor"],
  body: AssociationView,
});

export const RegistrationType = z.enum(["rendezvous", "control-relay", "data-relay"]);
export type RegistrationType = z.infer<typeof RegistrationType>;

export const RegistrationView = z.object({
  local: HitSchema,
  server: HitSchema,
  /** What the server has granted; empty while this host is not registered. */
  types: z.array(RegistrationType),
  endpoint: Endpoint.optional(),
  /** This host as the server sees it (REG_FROM). */
  reflexive: Endpoint.optional(),
  /** Where the server relays ESP for this host (RELAYED_ADDRESS). */
  relayed: Endpoint.optional(),
  problem: z.string().max(1024).optional(),
});
export type RegistrationView = z.infer<typeof RegistrationView>;

export const registrationChanged = event({
  doc: "This host's registration with one of its servers, as it is now.",
  verb: "registration",
  from: ["signaling"],
  to: ["mobility", "monitor"],
  body: RegistrationView,
});

const Integrity = z.object({ hash: z.enum(["sha1", "sha256", "sha384"]), key: bytes(64) });

export const Grant = RegistrationView.extend({ integrity: Integrity });
export type Grant = z.infer<typeof Grant>;

export const grantChanged = command({
  doc: "A registration with the key that its server's RVS_HMAC and RELAY_HMAC are checked with, for all replicas.",
  to: "signaling",
  verb: "grant.set",
  from: ["signaling"],
  body: Grant,
});

export const wantPermissions = command({
  doc: "All that this host's Data Relays are to let through for one association, for the replicas that own them.",
  to: "signaling",
  verb: "permissions.set",
  from: ["signaling"],
  body: AssociationKey.extend({
    permissions: z.array(z.object({
      peer: Endpoint,
      outboundSpi: z.uint32(),
      inboundSpi: z.uint32(),
      /** The relayed addresses of the relays that are to send this host's ESP to this endpoint. */
      targetOf: z.array(Endpoint).max(16).optional(),
    })).max(256),
  }),
});

export const setClient = command({
  doc: "A client's registration with this node, as it is now. Without types it has ended.",
  to: "rvs",
  verb: "client.set",
  from: ["signaling"],
  body: z.object({
    client: HitSchema,
    /** It is served as a member of a network, whether or not the settings admit it. */
    member: z.boolean().optional(),
    types: z.array(RegistrationType),
    /** Milliseconds until it expires. */
    lifetime: z.number(),
    path: Path,
    /** This node's HIP integrity key towards the client, for RVS_HMAC and RELAY_HMAC, and the hash to use it with. */
    integrity: Integrity,
  }),
});

export const signalingStatus = request({
  doc: "One page of this replica's associations, and its registrations. Every replica answers.",
  to: "signaling",
  verb: "status",
  from: ["cli", "monitor"],
  body: z.object({ offset: z.int().min(0) }),
  reply: z.object({
    hits: z.array(HitSchema),
    total: z.int(),
    associations: z.array(AssociationView),
    registrations: z.array(RegistrationView),
  }),
});

const OfPeer = z.object({ peer: HitSchema });

export const connect = request({
  doc: "Makes sure of an association with the peer. Answers when there is one, or with the reason why not.",
  to: "signaling",
  verb: "connect",
  from: ["cli"],
  partitionBy: byPeer,
  body: OfPeer,
  reply: AssociationView,
});

export const discover = request({
  doc: "Sends an opportunistic I1 (RFC 7401 §4.1.8), and connects to whichever identity answers.",
  to: "signaling",
  verb: "discover",
  from: ["cli"],
  body: z.object({ endpoint: Endpoint }),
  reply: AssociationView,
});

export const rekey = request({
  doc: "Replaces the SAs of the peer's associations. Answers when the new ones are in use.",
  to: "signaling",
  verb: "rekey",
  from: ["cli"],
  partitionBy: byPeer,
  body: OfPeer.extend({ dh: z.boolean() }),
  reply: z.object({}),
});

export const close = request({
  doc: "Closes the peer's associations. Answers when the peer has acknowledged, or has had time to.",
  to: "signaling",
  verb: "close",
  from: ["cli"],
  partitionBy: byPeer,
  body: OfPeer,
  reply: z.object({ closed: z.int(), acknowledged: z.boolean() }),
});
