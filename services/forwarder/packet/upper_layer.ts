import {
  FRAGMENT_HEADER_BYTES,
  ICMP_HEADER_BYTES,
  Protocol,
  TCP_HEADER_BYTES,
  tcpHeaderLength,
  UDP_HEADER_BYTES,
} from "./headers.ts";

const MAX_EXTENSION_BYTES = 256;

/** Finds the header that follows a payload's hop-by-hop and destination options. One instance serves all packets. */
export class UpperLayer {
  protocol = 0;
  at = 0;

  /** Says whether that header is whole, where it is one that the forwarder reads. */
  find(bytes: Uint8Array, nextHeader: number, start: number, end: number): boolean {
    return this.skipOptions(bytes, nextHeader, start, end) && this.isWhole(bytes, this.protocol, this.at, end);
  }

  skipOptions(bytes: Uint8Array, nextHeader: number, start: number, end: number): boolean {
    let at = start;
    while (nextHeader === Protocol.HOP_BY_HOP || nextHeader === Protocol.DESTINATION_OPTIONS) {
      if (at + 8 > end) return false;
      nextHeader = bytes[at];
      at += (bytes[at + 1] + 1) * 8;
      if (at - start > MAX_EXTENSION_BYTES) return false;
    }
    this.protocol = nextHeader;
    this.at = at;
    return true;
  }

  isWhole(bytes: Uint8Array, protocol: number, at: number, end: number): boolean {
    const length = end - at;
    switch (protocol) {
      case Protocol.TCP: {
        const headerBytes = tcpHeaderLength(bytes, at);
        return headerBytes >= TCP_HEADER_BYTES && length >= headerBytes;
      }
      case Protocol.UDP:
        return length >= UDP_HEADER_BYTES;
      case Protocol.ICMP:
      case Protocol.ICMPV6:
        return length >= ICMP_HEADER_BYTES;
      case Protocol.FRAGMENT:
        return length > FRAGMENT_HEADER_BYTES;
      default:
        return length >= 0;
    }
  }
}
