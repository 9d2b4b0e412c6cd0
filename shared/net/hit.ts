import { type IpAddress, ipFromBytes, ipToBytes, parseIp } from "./ip.ts";

/** A Host Identity Tag in canonical text form. */
export type Hit = IpAddress & { readonly kind: "Hit" };

export type HipVersion = 1 | 2;

/** The ORCHID prefix of each version's HITs (RFC 4843 §2, RFC 7343 §2). */
export const hitPrefixes = { 1: "2001:10::/28", 2: "2001:20::/28" } as const satisfies Record<HipVersion, string>;

/** The receiver's HIT in an opportunistic I1 (RFC 7401 §4.1.8). */
export const NULL_HIT = "::" as Hit;

export function isHit(address: IpAddress): address is Hit {
  return /^2001:[12][0-9a-f]:/.test(address);
}

/** Accepts any spelling of a HIT, such as upper case or written out in full. */
export function parseHit(text: string): Hit | undefined {
  const address = parseIp(text);
  return address && isHit(address) ? address : undefined;
}

/** Reads 16 bytes without checking the prefix. */
export function hitFromBytes(bytes: Uint8Array): Hit {
  return ipFromBytes(bytes) as Hit;
}

export function hitToBytes(hit: Hit): Uint8Array {
  return ipToBytes(hit);
}

export function hitVersion(hit: Hit): HipVersion {
  return hit.startsWith("2001:1") ? 1 : 2;
}

/** The OGA ID of a HIPv2 HIT, which names its HIT suite (RFC 7401 §5.2.10). */
export function hitSuiteId(hit: Hit): number {
  return parseInt(hit["2001:2".length], 16);
}

/** Compares HITs as unsigned 128-bit integers (RFC 7401 §6.5). */
export function isGreaterHit(a: Hit, b: Hit): boolean {
  const [x, y] = [hitToBytes(a), hitToBytes(b)];
  const first = x.findIndex((byte, i) => byte !== y[i]);
  return first >= 0 && x[first] > y[first];
}
