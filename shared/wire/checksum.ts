import { type IpAddress, ipToBytes } from "../net/ip.ts";

export const HIP_PROTOCOL = 139;

/**
 * RFC 7401 §5.1.1. For a packet whose Checksum field is zero, the value to put there; for a received packet, zero if
 * it is intact. The pseudo headers of IPv4 and IPv6 differ only in where their zeros stand.
 */
export function hipChecksum(packet: Uint8Array, source: IpAddress, destination: IpAddress): number {
  let sum = HIP_PROTOCOL + packet.length;
  for (const bytes of [ipToBytes(source), ipToBytes(destination), packet]) {
    for (let i = 0; i < bytes.length; i += 2) sum += bytes[i] << 8 | (bytes[i + 1] ?? 0);
  }
  while (sum > 0xffff) sum = (sum & 0xffff) + (sum >>> 16);
  return sum ^ 0xffff;
}
