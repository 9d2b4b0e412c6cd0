import { z } from "zod";
import { parseHit } from "../../net/hit.ts";
import { signalingModeNames } from "../../registry/signaling_modes.ts";

/** Any spelling of a HIT, made canonical. */
export const HitSetting = z.string().transform((text, context) => {
  const hit = parseHit(text.trim());
  if (!hit) context.addIssue(`${JSON.stringify(text)} is not a HIT; "hipnet id" on that host prints it`);
  return hit ?? z.NEVER;
});

export const SignalingModes = z.array(z.enum(signalingModeNames)).min(1);
