/** Numbers and offsets of the headers that the forwarder reads and writes. */
import { type Hit, hitFromBytes } from "../../../shared/net/hit.ts";

export const Protocol = {
  HOP_BY_HOP: 0,
  ICMP: 1,
  IPV4: 4,
  TCP: 6,
  UDP: 17,
  IPV6: 41,
  ROUTING: 43,
  FRAGMENT: 44,
  ESP: 50,
  ICMPV6: 58,
  NONE: 59,
  DESTINATION_OPTIONS: 60,
  HIP: 139,
} as const;

export const IPV4_HEADER_BYTES = 20;
export const IPV6_HEADER_BYTES = 40;
export const FRAGMENT_HEADER_BYTES = 8;
export const TCP_HEADER_BYTES = 20;
export const UDP_HEADER_BYTES = 8;
export const ICMP_HEADER_BYTES = 8;
export const HIP_HEADER_BYTES = 40;
/** The zeros that tell HIP from ESP in UDP (RFC 9028 §5.1). */
export const UDP_MARKER_BYTES = 4;
export const MAX_IP_BYTES = 0xffff;
export const HOP_LIMIT = 64;

export const Ipv4 = {
  CLASS: 1,
  LENGTH: 2,
  ID: 4,
  FRAGMENT: 6,
  TTL: 8,
  PROTOCOL: 9,
  CHECKSUM: 10,
  SOURCE: 12,
  TARGET: 16,
} as const;
export const Ipv4Fragment = { DONT: 0x4000, MORE: 0x2000, OFFSET: 0x1fff } as const;
export const Ipv6 = { LENGTH: 4, NEXT_HEADER: 6, HOP_LIMIT: 7, SOURCE: 8, TARGET: 24 } as const;
export const Ipv6Fragment = { OFFSET: 0xfff8, MORE: 1 } as const;
export const Tcp = { SEQUENCE: 4, ACK: 8, DATA_OFFSET: 12, FLAGS: 13, WINDOW: 14, CHECKSUM: 16 } as const;
export const TcpFlag = { FIN: 0x01, SYN: 0x02, PSH: 0x08, ACK: 0x10, CWR: 0x80 } as const;
export const Udp = { LENGTH: 4, CHECKSUM: 6 } as const;
export const Icmp = { CODE: 1, CHECKSUM: 2, REST: 4 } as const;
export const Hip = { LENGTH: 1, TYPE: 2, CHECKSUM: 4, SENDER: 8, RECEIVER: 24 } as const;

export const Icmp4Type = { ECHO_REPLY: 0, UNREACHABLE: 3, ECHO: 8, TIME_EXCEEDED: 11, PARAMETER_PROBLEM: 12 } as const;
export const Icmp4Unreachable = { HOST: 1, PORT: 3, TOO_BIG: 4, PROHIBITED: 13 } as const;
export const Icmp6Type = { UNREACHABLE: 1, TOO_BIG: 2, PARAMETER_PROBLEM: 4, ECHO: 128, ECHO_REPLY: 129 } as const;
export const Icmp6Unreachable = { NO_ROUTE: 0, PROHIBITED: 1, ADDRESS: 3, PORT: 4 } as const;

/** `struct virtio_net_hdr`, little-endian, which precedes each packet on the TUN device. */
export const VNET_HEADER_BYTES = 10;
export const Vnet = { FLAGS: 0, GSO_TYPE: 1, HEADER_LENGTH: 2, GSO_SIZE: 4, SUM_START: 6, SUM_OFFSET: 8 } as const;
export const VNET_NEEDS_CHECKSUM = 1;
export const VNET_CHECKSUM_VALID = 2;
export const Gso = { NONE: 0, TCP4: 1, TCP6: 4, UDP: 5 } as const;

export function tcpHeaderLength(bytes: Uint8Array, at: number): number {
  return (bytes[at + Tcp.DATA_OFFSET] >> 4) * 4;
}

/** The TCP header at `at` has SYN without ACK. */
export function opensConnection(bytes: Uint8Array, at: number): boolean {
  return (bytes[at + Tcp.FLAGS] & (TcpFlag.SYN | TcpFlag.ACK)) === TcpFlag.SYN;
}

export function isIcmpError(isIpv4: boolean, type: number): boolean {
  if (!isIpv4) return type < Icmp6Type.ECHO;
  return type === Icmp4Type.UNREACHABLE || type === Icmp4Type.TIME_EXCEEDED || type === Icmp4Type.PARAMETER_PROBLEM;
}

export function hitAt(packet: Uint8Array, at: number): Hit {
  return hitFromBytes(packet.subarray(at, at + 16));
}

/** The 16 bytes at `at` lie in 2001:10::/28 or 2001:20::/28. */
export function isHitAt(view: DataView, at: number): boolean {
  const prefix = view.getUint32(at) >>> 4;
  return prefix === 0x2001001 || prefix === 0x2001002;
}
