/** IPv4 addresses inside IPv6 ones (RFC 6052 §2.2). */
import { isHit } from "../net/hit.ts";
import { type IpAddress, ipFromBytes, ipToBytes } from "../net/ip.ts";
import { covers, hostPrefix, type Prefix, splitPrefix } from "../net/prefix.ts";

export const WELL_KNOWN_PREFIX: Prefix = "64:ff9b::/96";

/** In the order of RFC 8781's Prefix Length Codes. */
export const PREFIX_LENGTHS: readonly number[] = [96, 64, 56, 48, 40, 32];

/** The most prefixes that are kept for one interface. */
export const MAX_PREFIXES = 4;

/** This byte of the IPv6 address stays zero, and the IPv4 address flows round it. */
const RESERVED_BYTE = 8;

/** Where the four bytes of the IPv4 address lie after a prefix of this length. */
function placesAfter(length: number): number[] {
  const first = length / 8;
  return [0, 1, 2, 3].map((i) => first + i + Number(first <= RESERVED_BYTE && first + i >= RESERVED_BYTE));
}

/** The first `length` bits of these bytes as a NAT64 prefix, unless no translator can be there. */
export function prefixOf(bytes: Uint8Array, length: number): Prefix | undefined {
  const whole = new Uint8Array(16);
  whole.set(bytes.subarray(0, length / 8));
  const network = ipFromBytes(whole);
  // Not ::/16, link-local or multicast, and not the HITs, which lead into the tunnel.
  return /^(0:|::|fe[89ab].:|ff..:)|\./.test(network) || isHit(network) ? undefined : `${network}/${length}`;
}

export function embed(prefix: Prefix, ipv4: IpAddress): IpAddress {
  const { bytes, length } = splitPrefix(prefix);
  const inner = ipToBytes(ipv4);
  for (const [i, place] of placesAfter(length).entries()) bytes[place] = inner[i];
  return ipFromBytes(bytes);
}

/** The IPv4 address that follows a prefix of this length. */
export function embeddedAfter(length: number, ipv6: Uint8Array): IpAddress {
  return ipFromBytes(Uint8Array.from(placesAfter(length), (place) => ipv6[place]));
}

/** The IPv4 address that a translator would make of this address, if it lies in one of the prefixes. */
export function extract(prefixes: readonly Prefix[], address: IpAddress): IpAddress | undefined {
  const prefix = prefixes.find((each) => covers(each, hostPrefix(address)));
  return prefix === undefined ? undefined : embeddedAfter(splitPrefix(prefix).length, ipToBytes(address));
}
