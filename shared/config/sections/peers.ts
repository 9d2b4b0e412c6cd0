import { z } from "zod";
import { dialectNames } from "../../registry/dialects.ts";
import { HitSetting, SignalingModes } from "./values.ts";

export const PeerSettings = z.strictObject({
  name: z.string(),
  hit: HitSetting,
  addresses: z.array(z.string()).max(16).default([]),
  via: z.array(z.string()).default([]),
  ports: z.array(z.string()).optional(),
  dialect: z.enum(dialectNames).default("rfc"),
  signaling_modes: SignalingModes.optional(),
  /** The name of the local identity that programs use towards this peer. */
  identity: z.string().optional(),
});
export type PeerSettings = z.infer<typeof PeerSettings>;

export const AccessSection = z.strictObject({
  allow: z.preprocess((value) => value === "any" ? [value] : value, z.array(z.union([z.literal("any"), HitSetting])))
    .default([]),
  /** Answer an I1 for the null HIT, and allow sending one. */
  opportunistic: z.boolean().default(false),
});
