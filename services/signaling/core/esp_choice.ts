import { CHACHA20_POLY1305, type ChachaSpeed } from "../../../shared/registry/esp_suites.ts";
import { bestMatch } from "./policy.ts";

/** The suites that the settings list, with ChaCha20-Poly1305 first or left out where this host's speed calls for that. */
export function bySpeed(suites: readonly number[], speed: ChachaSpeed): readonly number[] {
  if (speed === "usable" || !suites.includes(CHACHA20_POLY1305)) return suites;
  const others = suites.filter((suite) => suite !== CHACHA20_POLY1305);
  if (speed === "fastest") return [CHACHA20_POLY1305, ...others];
  // A peer without AES instructions would choose it from any place in the list.
  return others.length > 0 ? others : suites;
}

/** The responder's order decides, unless the initiator lacks AES instructions. */
export function chooseSuite(
  offered: readonly number[],
  own: readonly number[],
  speed: ChachaSpeed,
): number | undefined {
  const fastest = speed === "fastest" && offered.includes(CHACHA20_POLY1305) ? [CHACHA20_POLY1305] : [];
  return bestMatch([...fastest, ...offered], bySpeed(own, speed)) ?? bestMatch(offered, own);
}
