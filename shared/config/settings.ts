import { z } from "zod";
import { HIP_UDP_PORT } from "../net/path.ts";
import { CryptoSection, Hipv1Section } from "./sections/crypto.ts";
import { AccessSection, PeerSettings } from "./sections/peers.ts";
import { SignalingModes } from "./sections/values.ts";

/** The name of the identity in `key`. */
export const DEFAULT_IDENTITY = "default";

/** The configuration file, with every default filled in. */
export const Settings = z.strictObject({
  key: z.string().min(1).default("host.pem"),
  state_dir: z.string().min(1).default("/var/lib/hipnet"),
  transport: z.enum(["auto", "udp", "ip"]).default("auto"),
  port: z.int().min(1).max(0xffff).default(HIP_UDP_PORT),
  signaling_modes: SignalingModes.default(["default"]),
  /** More identities beside `key`. An anonymous one without a key gets a new key at each start. */
  identities: z.array(
    z.strictObject({ name: z.string(), key: z.string().min(1).optional(), anonymous: z.boolean().default(false) }),
  ).max(16).default([]),
  crypto: CryptoSection.prefault({}),
  hipv1: Hipv1Section.prefault({}),
  peers: z.array(PeerSettings).default([]),
  access: AccessSection.prefault({}),
  rendezvous: z.strictObject({
    register_with: z.array(z.string()).max(8).default([]),
    serve: z.boolean().default(false),
    relay: z.boolean().default(false),
  }).prefault({}),
});
export type Settings = z.infer<typeof Settings>;
