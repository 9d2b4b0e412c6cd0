import { z } from "zod";
import { dialectNames } from "../../registry/dialects.ts";
import { AddressSetting } from "../address.ts";
import { PostQuantum } from "./crypto.ts";
import { Ports } from "./forwarder.ts";
import { PeerRoutes } from "./routing.ts";
import { HitSetting, SignalingModes } from "./values.ts";

export const MAX_PEERS = 100_000;

/** The name of a peer or an identity. A peer's is also a label in DNS, so case makes no difference. */
export const Label = z.string().trim().regex(
  /^[A-Za-z0-9][\w-]{0,62}$/,
  'must be 1 to 63 letters, digits, - or _, and start with a letter or digit, like "bob"',
);

export const PeerSettings = z.strictObject({
  name: Label,
  hit: HitSetting,
  addresses: z.array(AddressSetting).max(16).default([]),
  via: z.array(Label).max(8).default([]),
  ports: Ports.optional(),
  /** The subnets that this host reaches through the peer, and accepts from it. */
  routes: PeerRoutes.default([]),
  dialect: z.enum(dialectNames).default("rfc"),
  signaling_modes: SignalingModes.optional(),
  post_quantum: PostQuantum.optional(),
  /** The name of the local identity that programs use towards this peer. */
  identity: Label.optional(),
});
export type PeerSettings = z.infer<typeof PeerSettings>;

export const AccessSection = z.strictObject({
  allow: z.preprocess((value) => value === "any" ? [value] : value, z.array(z.union([z.literal("any"), HitSetting])))
    .default([]),
  /** Answer an I1 for the null HIT, and allow sending one. */
  opportunistic: z.boolean().default(false),
});
