import { PREFIX_LENGTHS, prefixOf } from "../../../shared/nat64/prefix.ts";
import type { Prefix } from "../../../shared/net/prefix.ts";

export const ROUTER_SOLICITATION = 133;
export const ROUTER_ADVERTISEMENT = 134;

const HEADER_BYTES = 16;
/** An option states its length in these units. */
const OPTION_UNIT = 8;
const PREF64 = { type: 38, bytes: 16, prefixAt: 4, lengthCode: 0b111 } as const;
const MAX_OPTIONS = 8;

export interface AdvertisedPrefix {
  readonly prefix: Prefix;
  /** In seconds. */
  readonly lifetime: number;
}

/** The PREF64 options (RFC 8781 §4) of an ICMPv6 message. None if it is no sound Router Advertisement (RFC 4861 §6.1.2). */
export function advertisedPrefixes(message: Uint8Array): AdvertisedPrefix[] {
  if (message[0] !== ROUTER_ADVERTISEMENT || message[1] !== 0) return [];
  const found: AdvertisedPrefix[] = [];
  for (let at = HEADER_BYTES, bytes; at < message.length; at += bytes) {
    bytes = OPTION_UNIT * message[at + 1];
    if (!bytes || at + bytes > message.length) return [];
    if (message[at] !== PREF64.type || bytes !== PREF64.bytes) continue;
    const word = message[at + 2] << 8 | message[at + 3];
    const length = PREFIX_LENGTHS.at(word & PREF64.lengthCode);
    const prefix = length && prefixOf(message.subarray(at + PREF64.prefixAt), length);
    // The lifetime is in units of 8 s, and stands three bits up.
    if (prefix) found.push({ prefix, lifetime: word & ~PREF64.lengthCode });
  }
  return found.slice(0, MAX_OPTIONS);
}
