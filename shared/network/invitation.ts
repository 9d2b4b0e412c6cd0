import { sha256 } from "@noble/hashes/sha2.js";
import { bytesToHex } from "@noble/hashes/utils.js";
import { z } from "zod";
import { bytes } from "../bus/declare.ts";
import { HitSchema } from "../net/path.ts";
import { HubAddresses } from "./charter.ts";

export const SECRET_BYTES = 16;

export const Invitation = z.object({
  network: HitSchema,
  /** The hub that holds the authority, which alone can admit. */
  hub: HitSchema,
  addresses: HubAddresses,
  secret: bytes(SECRET_BYTES),
  /** The joining host becomes a hub, and must give its address. */
  forHub: z.boolean(),
});
export type Invitation = z.infer<typeof Invitation>;

/** All that is stored of a secret. */
export function hashOfSecret(secret: Uint8Array): string {
  return bytesToHex(sha256(secret).subarray(0, 16));
}
