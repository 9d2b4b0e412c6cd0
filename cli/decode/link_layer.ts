import { createView } from "@noble/hashes/utils.js";
const IP_ETHERTYPES = [0x0800, 0x86dd];
const VLAN_ETHERTYPES = [0x8100, 0x88a8, 0x9100];

/** Where a link header holds the EtherType, if it has one, and where its payload starts. */
interface LinkHeader {
  readonly etherTypeAt?: number;
  readonly bytes: number;
}

/** The link headers that can be read, by tcpdump.org's LINKTYPE numbers. */
const linkHeaders: Readonly<Record<number, LinkHeader | undefined>> = {
  0: { bytes: 4 }, // BSD loopback
  1: { etherTypeAt: 12, bytes: 14 }, // Ethernet
  12: { bytes: 0 }, // raw IP, as old files number it
  101: { bytes: 0 }, // raw IP
  108: { bytes: 4 }, // OpenBSD loopback
  113: { etherTypeAt: 14, bytes: 16 }, // Linux cooked v1
  228: { bytes: 0 }, // IPv4
  229: { bytes: 0 }, // IPv6
  276: { etherTypeAt: 0, bytes: 20 }, // Linux cooked v2
};

export function knowsLinkType(linkType: number): boolean {
  return linkHeaders[linkType] !== undefined;
}

/** The IP packet in a frame, if it holds one. */
export function stripLinkHeader(linkType: number, frame: Uint8Array): Uint8Array | undefined {
  const header = linkHeaders[linkType];
  if (!header || frame.length < header.bytes) return undefined;
  let start = header.bytes;
  if (header.etherTypeAt === undefined) return frame.subarray(start);
  let etherType = createView(frame).getUint16(header.etherTypeAt);
  for (; VLAN_ETHERTYPES.includes(etherType) && start + 4 <= frame.length; start += 4) {
    etherType = createView(frame).getUint16(start + 2);
  }
  return IP_ETHERTYPES.includes(etherType) ? frame.subarray(start) : undefined;
}
