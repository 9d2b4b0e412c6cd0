import { z } from "zod";
import { Endpoint, formatEndpoint, HitSchema, Path } from "../../net/path.ts";
import { chachaSpeeds } from "../../registry/esp_suites.ts";
import { minutes } from "../../runtime/clock.ts";
import { bytes, command, event, request } from "../declare.ts";
import { AssociationKey, byPeer, ExchangeId, MAX_PAIRS, PairId } from "./association_key.ts";
import { MemberRights } from "./member_rights.ts";

export const Spi = z.int().min(1).max(0xffff_ffff);
export type Spi = z.infer<typeof Spi>;

/** From the HIP header on, without the UDP zero marker. The forwarder writes and verifies the checksum. */
const HipPacket = bytes(2048);

/** How a HIP packet travels: as it is, inside ESP, or on the TCP connection inside ESP (RFC 6261). */
export const Carrier = z.enum(["clear", "esp", "tcp"]);
export type Carrier = z.infer<typeof Carrier>;

export const Sa = z.object({
  pair: PairId,
  spi: Spi,
  /** Absent for an SA that the forwarder already holds and a restarted signaling replica wants kept. */
  keys: z.object({
    suite: z.int(),
    /** With the salt, where the suite has one. */
    encryption: bytes(64),
    authentication: bytes(64),
  }).optional(),
});
export type Sa = z.infer<typeof Sa>;

export const setSas = command({
  doc: "All SAs of an association. One that the forwarder holds keeps its counters, a new one is installed, and one " +
    "that is no longer listed is removed. Empty lists remove the association. Held packets leave once there is an " +
    "outbound SA and a path.",
  to: "forwarder",
  verb: "sas.set",
  from: ["signaling"],
  body: AssociationKey.extend({
    /** The forwarder instance that these keys were made for. Any other refuses them: a key meets one counter. */
    forwarder: z.string(),
    inbound: z.array(Sa).max(4 * MAX_PAIRS),
    /** At most one for each pair. */
    outbound: z.array(Sa).max(MAX_PAIRS),
    /** The exchange that made the outbound SAs. When it changes, `path` replaces the paths that mobility chose. */
    exchange: ExchangeId,
    /** The path of the base exchange. Absent when that was relayed, and so proves no path for ESP. */
    path: Path.optional(),
    rights: MemberRights.optional(),
  }),
  fencedBy: ({ peer }) => peer,
});

export const sendPacket = command({
  doc: "Sends a HIP packet. Inside ESP it uses the association of the header's HITs, and that association's path " +
    "unless one is given.",
  to: "forwarder",
  verb: "packet.send",
  from: ["signaling", "rvs"],
  body: z.object({
    packet: HipPacket,
    carrier: Carrier,
    path: Path.optional(),
    /**
     * Present if the peer has not been verified at `path`. The packet is then paid from the peer's credit (RFC 8046 §5.6),
     * and dropped if that is already overdrawn by this many bytes.
     */
    overdraft: z.int().min(0).optional(),
  }),
});

export const sendParameterProblem = command({
  doc: "Sends a rate-limited ICMP Parameter Problem about a received HIP packet (RFC 7401 §5.4).",
  to: "forwarder",
  verb: "icmp.send",
  from: ["signaling"],
  body: z.object({ packet: HipPacket, path: Path, /** From the start of the HIP header. */ offset: z.int().min(0) }),
});

export const refuseHeld = command({
  doc: "The peer cannot be reached: answers the packets held for it with ICMP unreachable.",
  to: "forwarder",
  verb: "held.refuse",
  from: ["signaling"],
  body: AssociationKey.extend({ prohibited: z.boolean() }),
});

export const sendProbe = command({
  doc: "Sends an ICMPv6 echo through ESP on one path. On an unverified path it is paid from the peer's credit.",
  to: "forwarder",
  verb: "probe.send",
  from: ["mobility"],
  body: AssociationKey.extend({
    id: z.uint32(),
    pair: PairId,
    path: Path,
    verified: z.boolean(),
    /** Asks for `probe.sent`. */
    receipt: z.boolean().optional(),
    /** The peer is to take it as it takes data from a new source. */
    leads: z.boolean().optional(),
  }),
});

export const setStream = command({
  doc: "Opens or closes the TCP connection between an association's HITs that carries its signaling (RFC 6261 §4.2).",
  to: "forwarder",
  verb: "stream.set",
  from: ["signaling"],
  body: AssociationKey.extend({ role: z.enum(["listen", "connect", "none"]), port: z.int().min(0).max(0xffff) }),
});

/** RFC 9028 §4.12.1. */
export const PERMISSION_LIFETIME = minutes(5);

/** A permission renews the one with the same id. */
export function permissionId(permission: { peer: Endpoint; inboundSpi: Spi; outboundSpi: Spi }): string {
  return `${formatEndpoint(permission.peer)} ${permission.inboundSpi} ${permission.outboundSpi}`;
}

export const setRelayRules = command({
  doc: "Permissions of one Data Relay client (RFC 9028 §4.12.1). Each holds until it expires, or until an empty list " +
    "ends relaying for the client.",
  to: "forwarder",
  verb: "relay.set",
  from: ["signaling"],
  body: z.object({
    client: HitSchema,
    /** It is served as a member of a network, whether or not the settings admit it. */
    member: z.boolean().optional(),
    path: Path,
    /** The SPIs are named as the client sees them. If absent, those that the forwarder holds stay until they expire. */
    permissions: z.array(z.object({
      peer: Endpoint,
      outboundSpi: Spi,
      inboundSpi: Spi,
      /** The milliseconds that it has left. By default a whole PERMISSION_LIFETIME. */
      lifetime: z.number().min(0).optional(),
    })).max(1024).optional(),
  }),
});

const Arrival = z.object({ sender: HitSchema, packet: HipPacket, path: Path });

export const packetReceived = command({
  doc:
    "A HIP packet for one of this node's HITs or for the null HIT. Its rate has been bounded. Inside ESP, its HITs " +
    "are those of the SA.",
  to: "signaling",
  verb: "packet.received",
  from: ["forwarder"],
  partitionBy: ({ sender }) => sender,
  body: Arrival.extend({ carrier: Carrier }),
});

export const packetToRelay = command({
  doc: "A HIP packet for a HIT that is not this node's, on a node that is a rendezvous server.",
  to: "rvs",
  verb: "packet.relay",
  from: ["forwarder"],
  queue: true,
  body: Arrival,
});

export const miss = command({
  doc: "Packets are held for a peer without an outbound SA. Repeated each second while any are.",
  to: "signaling",
  verb: "miss",
  from: ["forwarder"],
  partitionBy: byPeer,
  body: AssociationKey,
});

export const saUsed = command({
  doc: "The first authentic packet has arrived on an inbound SA.",
  to: "signaling",
  verb: "sa.used",
  from: ["forwarder"],
  partitionBy: byPeer,
  body: AssociationKey.extend({ spi: Spi }),
});

export const stateDoubted = command({
  doc: "The peer may have lost the association: ICMP said so, or no path answers. The hint is not authenticated, so " +
    "the SAs stay until a new base exchange has replaced them.",
  to: "signaling",
  verb: "association.doubt",
  from: ["forwarder", "mobility"],
  partitionBy: byPeer,
  body: AssociationKey,
});

export const streamChanged = command({
  doc: "An association's signaling connection is up, or has failed or could not be made.",
  to: "signaling",
  verb: "stream.changed",
  from: ["forwarder"],
  partitionBy: byPeer,
  body: AssociationKey.extend({ up: z.boolean() }),
});

export const probeSent = command({
  doc: "A packet thread has dealt with a probe. Until then a missing answer says nothing of the path.",
  to: "mobility",
  verb: "probe.sent",
  from: ["forwarder"],
  body: AssociationKey.extend({ id: z.uint32() }),
});

export const probeAnswered = command({
  doc: "The answer to a probe has arrived.",
  to: "mobility",
  verb: "probe.answered",
  from: ["forwarder"],
  body: AssociationKey.extend({ id: z.uint32(), path: Path }),
});

export const pathSilent = command({
  doc: "Data has been sent on a path, and nothing has come back on that SA pair for the path's `silenceAfter`. " +
    "Repeated at that interval while sending and silence both go on.",
  to: "mobility",
  verb: "path.silent",
  from: ["forwarder"],
  body: AssociationKey.extend({ pair: PairId }),
});

export const sourceChanged = command({
  doc:
    "An SA's newest authentic packet came by another path than the one before it. Probes do not count, unless they lead.",
  to: "mobility",
  verb: "source.changed",
  from: ["forwarder"],
  body: AssociationKey.extend({ pair: PairId, path: Path }),
});

export const sasHeld = event({
  doc: "The answer to a hello: the associations that the forwarder holds, in one or more batches, even if empty.",
  verb: "sas.held",
  from: ["forwarder"],
  to: ["signaling", "mobility"],
  body: z.object({
    forwarder: z.string(),
    chachaSpeed: z.enum(chachaSpeeds).optional(),
    associations: z.array(AssociationKey.extend({
      exchange: ExchangeId,
      inbound: z.array(Sa.omit({ keys: true })),
      outbound: z.array(Sa.omit({ keys: true })),
      /** The first verified path that is in use now. */
      path: Path.optional(),
      /** The peer is neither admitted nor a member, and has not been removed, so it has SAs because this host called it. */
      dialled: z.boolean().optional(),
      rights: MemberRights.optional(),
    })).max(500),
  }),
});

export const traffic = event({
  doc: "Each second, in batches: the ESP bytes since the last report of the associations that had any, probes aside.",
  verb: "traffic",
  from: ["forwarder"],
  to: ["signaling", "mobility", "monitor"],
  body: z.object({
    associations: z.array(AssociationKey.extend({
      sent: z.number(),
      received: z.number(),
      /** The packets of the peer's that have not arrived, by the gaps in their sequence numbers. Absent if none. */
      missing: z.int().optional(),
    })).max(500),
  }),
});

export const ping = request({
  doc: "Sends one ICMPv6 echo through ESP on the path in use, after a base exchange if there is no association. " +
    "Fails with the cause if the peer is refused or `timeout` milliseconds pass.",
  to: "forwarder",
  verb: "ping",
  from: ["cli"],
  body: z.object({ peer: HitSchema, timeout: z.int().min(1).max(60_000) }),
  reply: z.object({
    local: HitSchema,
    /** The path that the echo left by. */
    path: Path,
    /** In milliseconds, without the time that a base exchange took. */
    roundTrip: z.number(),
  }),
});

export const RouteStatus = z.object({
  /** A prefix, or "internet" for the exit. */
  subnet: z.string(),
  /** The network whose policy gives this route. Absent for one from the settings. */
  network: HitSchema.optional(),
  /** The peer that its packets go to now, and all that they could go to. */
  gateway: HitSchema.optional(),
  gateways: z.array(HitSchema),
  /**
   * "up": the gateway answers. "connecting": it has just been called. "down": it does not answer. "refused": it answers
   * that it routes no subnet, or not the internet, for this host. "idle": nothing has used it lately, so it is not
   * watched. "no-gateway": no peer or member is known to offer it. "declined": the settings turn the route down.
   */
  state: z.enum(["up", "connecting", "down", "refused", "idle", "no-gateway", "declined"]),
});
export type RouteStatus = z.infer<typeof RouteStatus>;

export const forwarderStatus = request({
  doc: "How the forwarder runs, and one page of the associations that it carries.",
  to: "forwarder",
  verb: "status",
  from: ["cli", "monitor"],
  body: z.object({ offset: z.int().min(0) }),
  reply: z.object({
    device: z.string(),
    mtu: z.int(),
    workers: z.int(),
    /** What encrypts ESP: libcrypto's version text, or "@noble/ciphers" for the slow fallback. */
    cipherLibrary: z.string(),
    /** The offloads that are in use now. */
    offloads: z.object({ tun: z.boolean(), udp: z.boolean() }),
    /** Clear-text packets that claim a HIT or an LSI are dropped on the other interfaces. */
    guarded: z.boolean(),
    /** What the kernel has just said of the device, its addresses and its routes. */
    host: z.object({
      up: z.boolean(),
      /** 0 while there is no device. */
      mtu: z.int(),
      /** The device has all of this node's HITs and LSIs. */
      addressed: z.boolean(),
      /** The kernel's route lookup, policy rules included, leads HITs and LSIs into the device. */
      routed: z.boolean(),
      /** Real networks that overlap `lsi_prefix`, and win. */
      lsiConflicts: z.array(z.string()),
      /** Routed subnets and networks' prefixes that an attached network overlaps, and wins. */
      shadowed: z.array(z.object({ subnet: z.string(), by: z.string() })).optional(),
      /** What differs from the forwarder's needs, with the cause if a repair has failed. */
      faults: z.array(z.string()),
      /** How often the forwarder has repaired the host. */
      repairs: z.int(),
    }).optional(),
    /** The exit comes first. `offset` pages through the routes as it does through the associations. */
    routes: z.array(RouteStatus).max(500).optional(),
    totalRoutes: z.int().optional(),
    total: z.int(),
    associations: z.array(AssociationKey.extend({
      /** ESP bytes since the association began. */
      sent: z.number(),
      received: z.number(),
      /** The largest inner packet that its paths carry whole. */
      mtu: z.int(),
    })).max(500),
  }),
});
