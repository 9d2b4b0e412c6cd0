/** The ICMP errors that the forwarder gives local programs about packets that they sent. */
import { icmpMessage, ipPacket, MAX_QUOTE_BYTES, splitIpPacket } from "./build.ts";
import { Icmp4Type, Icmp4Unreachable, Icmp6Type, Icmp6Unreachable, Ipv4, Ipv4Fragment, Protocol } from "./headers.ts";

const errors = {
  unreachable: {
    4: [Icmp4Type.UNREACHABLE, Icmp4Unreachable.HOST],
    6: [Icmp6Type.UNREACHABLE, Icmp6Unreachable.ADDRESS],
  },
  "no-route": {
    4: [Icmp4Type.UNREACHABLE, Icmp4Unreachable.HOST],
    6: [Icmp6Type.UNREACHABLE, Icmp6Unreachable.NO_ROUTE],
  },
  prohibited: {
    4: [Icmp4Type.UNREACHABLE, Icmp4Unreachable.PROHIBITED],
    6: [Icmp6Type.UNREACHABLE, Icmp6Unreachable.PROHIBITED],
  },
  "too-big": { 4: [Icmp4Type.UNREACHABLE, Icmp4Unreachable.TOO_BIG], 6: [Icmp6Type.TOO_BIG, 0] },
} as const;

export type ProgramError = keyof typeof errors;

/** A whole IP packet from the destination of `packet`, or nothing if that is itself an ICMP error. */
export function programError(error: ProgramError, packet: Uint8Array, mtu = 0): Uint8Array | undefined {
  const sent = splitIpPacket(packet);
  if (!sent) return undefined;
  const family = sent.source.length === 4 ? 4 : 6;
  const protocol = family === 4 ? Protocol.ICMP : Protocol.ICMPV6;
  if (sent.protocol === protocol && sent.payload[0] !== (family === 4 ? Icmp4Type.ECHO : Icmp6Type.ECHO)) {
    return undefined;
  }
  // Only a datagram's first fragment is answered (RFC 1812 §4.3.2.7).
  if (family === 4 && (packet[Ipv4.FRAGMENT] << 8 | packet[Ipv4.FRAGMENT + 1]) & Ipv4Fragment.OFFSET) return undefined;
  const back = { source: sent.target, target: sent.source };
  const [type, code] = errors[error][family];
  const body = packet.subarray(0, MAX_QUOTE_BYTES[family]);
  return ipPacket(back, protocol, icmpMessage(back, { type, code, rest: mtu, body }));
}
