import { z } from "zod";
import type { HipVersion } from "../../net/hit.ts";
import { dhGroups } from "../../registry/dh_groups.ts";
import { espSuites } from "../../registry/esp_suites.ts";
import { hipCiphers, hipTransforms } from "../../registry/hip_ciphers.ts";
import { type Algorithm, describe, lookUp, type Registry } from "../../registry/registry.ts";

/** Registry numbers or names in order of preference, as numbers. A weak algorithm is used only where it is listed. */
function algorithms(
  registry: Registry<Algorithm>,
  version: HipVersion,
  defaults: number[],
  most = 6,
): z.ZodDefault<z.ZodType<number[], (number | string)[]>> {
  const ids = Object.keys(registry).map(Number);
  const usable = ids.filter((id) => lookUp(registry, id)?.versions.includes(version));
  const one = z.union([z.int(), z.string()]).transform((value, context) => {
    const id = ids.find((id) => id === value || registry[id]?.name === String(value).toLowerCase());
    if (id !== undefined && usable.includes(id)) return id;
    const cause = id === undefined
      ? `${JSON.stringify(value)} is unknown`
      : `${describe(registry, [id])} is ${lookUp(registry, id) ? `not part of HIPv${version}` : "too weak to use"}`;
    context.addIssue(`${cause}; choose from ${describe(registry, usable)}`);
    return z.NEVER;
  });
  return z.array(one).min(1).max(most).transform((list) => [...new Set(list)]).default(defaults);
}

/** Whether ESP's keys also depend on ML-KEM: where the peer can, always, or never. */
export const PostQuantum = z.enum(["prefer", "require", "off"]);
export type PostQuantum = z.infer<typeof PostQuantum>;

const DEFAULT_SUITES = [13, 9, 8];

export const CryptoSection = z.strictObject({
  dh_groups: algorithms(dhGroups, 2, [7, 8, 9, 4, 11], 8),
  esp_suites: algorithms(espSuites, 2, DEFAULT_SUITES).unwrap().optional(),
  /** Adds that suite after `esp_suites`. */
  chacha20_poly1305: z.boolean().optional(),
  hip_ciphers: algorithms(hipCiphers, 2, [2, 4]),
  post_quantum: PostQuantum.default("prefer"),
  rekey_after_seconds: z.int().min(1).default(3600),
  rekey_after_bytes: z.int().min(1).default(2 ** 36),
  /** An association without traffic is closed after this long; 0 keeps it. */
  idle_timeout_seconds: z.int().min(0).default(3600),
  /** A file that receives every secret that keys are drawn from, for `hipnet decode`. */
  key_log: z.string().min(1).optional(),
}).transform((section) => ({
  ...section,
  esp_suites: section.esp_suites ?? DEFAULT_SUITES,
  // A file that lists its suites gets those and no other.
  chacha20_poly1305: section.chacha20_poly1305 ?? !section.esp_suites,
}));

export const Hipv1Section = z.strictObject({
  enabled: z.boolean().default(false),
  dh_groups: algorithms(dhGroups, 1, [4, 3]),
  transforms: algorithms(hipTransforms, 1, [1]),
  esp_suites: algorithms(espSuites, 1, [1]),
});
