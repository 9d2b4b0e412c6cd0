import { z } from "zod";
import { HIP_UDP_PORT } from "../net/path.ts";
import { logLevels } from "../runtime/log.ts";
import { BusSection } from "./sections/bus.ts";
import { CryptoSection, Hipv1Section } from "./sections/crypto.ts";
import { DnsSection, LsiPrefix } from "./sections/dns.ts";
import { ExchangeSection } from "./sections/exchange.ts";
import { ForwarderSection } from "./sections/forwarder.ts";
import { MobilitySection } from "./sections/mobility.ts";
import { AccessSection, Label, MAX_PEERS, PeerSettings } from "./sections/peers.ts";
import { RoutingSection } from "./sections/routing.ts";
import { SignalingModes } from "./sections/values.ts";
import { WebSocketSection } from "./sections/websocket.ts";

/** The name of the identity in `key`. */
export const DEFAULT_IDENTITY = "default";

export const MAX_IDENTITIES = 512;

/** The configuration file, with every default filled in. */
export const Settings = z.strictObject({
  key: z.string().min(1).default("host.pem"),
  state_dir: z.string().min(1).default("/var/lib/hipnet"),
  transport: z.enum(["auto", "udp", "ip"]).default("auto"),
  port: z.int().min(1).max(0xffff).default(HIP_UDP_PORT),
  signaling_modes: SignalingModes.default(["default"]),
  lsi_prefix: LsiPrefix,
  log_level: z.enum(logLevels).default("info"),
  /** More identities beside `key`. An anonymous one without a key gets a new key at each start. */
  identities: z.array(
    z.strictObject({ name: Label, key: z.string().min(1).optional(), anonymous: z.boolean().default(false) }),
  ).max(MAX_IDENTITIES).default([]),
  crypto: CryptoSection.prefault({}),
  hipv1: Hipv1Section.prefault({}),
  exchange: ExchangeSection.prefault({}),
  peers: z.array(PeerSettings).max(MAX_PEERS).default([]),
  access: AccessSection.prefault({}),
  rendezvous: z.strictObject({
    register_with: z.array(Label).max(8).default([]),
    serve: z.boolean().default(false),
    relay: z.boolean().default(false),
    /** Runs the directory, as a network's hub must. */
    directory: z.boolean().default(false),
  }).prefault({}),
  routing: RoutingSection.prefault({}),
  mobility: MobilitySection.prefault({}),
  websocket: WebSocketSection.prefault({}),
  dns: DnsSection.prefault({}),
  forwarder: ForwarderSection.prefault({}),
  bus: BusSection.prefault({}),
});
export type Settings = z.infer<typeof Settings>;
