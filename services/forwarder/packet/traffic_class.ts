/** The byte of an IP header that holds the DSCP and, in its low two bits, ECN (RFC 3168 §5). */
import { adjusted } from "./checksum.ts";
import { Ipv4 } from "./headers.ts";

export const Ecn = { NOT_ECT: 0, ECT_1: 1, ECT_0: 2, CE: 3 } as const;
export const ECN_BITS = 3;

export function trafficClassOf(view: DataView, ip: number): number {
  const word = view.getUint16(ip);
  return (word >> 12 === 4 ? word : word >> 4) & 0xff;
}

/**
 * Passes the outer header's marks on to the inner packet at `ip`, as in figure 4 of RFC 6040. Returns false for one that
 * has met congestion and cannot be told so, which must be dropped.
 */
export function inheritEcn(view: DataView, ip: number, outerClass: number): boolean {
  const outer = outerClass & ECN_BITS;
  if (outer === Ecn.NOT_ECT || outer === Ecn.ECT_0) return true;
  const inner = trafficClassOf(view, ip) & ECN_BITS;
  if (inner === Ecn.NOT_ECT) return outer !== Ecn.CE;
  if (inner === Ecn.CE || inner === outer) return true;
  const before = view.getUint16(ip);
  const isIpv4 = before >> 12 === 4;
  const after = before ^ (inner ^ outer) << (isIpv4 ? 0 : 4);
  view.setUint16(ip, after);
  if (isIpv4) view.setUint16(ip + Ipv4.CHECKSUM, adjusted(view.getUint16(ip + Ipv4.CHECKSUM), before, after));
  return true;
}
