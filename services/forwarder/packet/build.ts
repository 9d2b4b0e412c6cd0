/** Builds the few packets that the forwarder makes itself. The length of the addresses chooses the IP version. */
import { complement, sumOf } from "./checksum.ts";
import {
  HOP_LIMIT,
  Icmp,
  ICMP_HEADER_BYTES,
  Ipv4,
  IPV4_HEADER_BYTES,
  Ipv6,
  IPV6_HEADER_BYTES,
  Protocol,
} from "./headers.ts";

export interface Addresses {
  readonly source: Uint8Array;
  readonly target: Uint8Array;
}

export interface IcmpFields {
  readonly type: number;
  readonly code: number;
  /** The header's second word: an MTU, a pointer, or an echo's identifier and sequence number. */
  readonly rest: number;
  readonly body: Uint8Array;
}

/** An ICMP error is kept within what every path carries (RFC 1812 §4.3.2.3, RFC 4443 §2.4). */
export const MAX_QUOTE_BYTES = { 4: 576 - 28, 6: 1280 - 48 } as const;

function pseudoHeaderSum({ source, target }: Addresses, protocol: number, length: number): number {
  return sumOf(source) + sumOf(target) + protocol + length;
}

/** `length` is what the header states, for a quoted packet whose payload is cut short. */
export function ipPacket(
  { source, target }: Addresses,
  protocol: number,
  payload: Uint8Array,
  length = payload.length,
): Uint8Array {
  const headerBytes = source.length === 4 ? IPV4_HEADER_BYTES : IPV6_HEADER_BYTES;
  const packet = new Uint8Array(headerBytes + payload.length);
  const view = new DataView(packet.buffer);
  if (source.length === 4) {
    packet[0] = 0x45;
    view.setUint16(Ipv4.LENGTH, headerBytes + length);
    packet[Ipv4.TTL] = HOP_LIMIT;
    packet[Ipv4.PROTOCOL] = protocol;
    packet.set(source, Ipv4.SOURCE);
    packet.set(target, Ipv4.TARGET);
    view.setUint16(Ipv4.CHECKSUM, complement(sumOf(packet)));
  } else {
    packet[0] = 0x60;
    view.setUint16(Ipv6.LENGTH, length);
    packet[Ipv6.NEXT_HEADER] = protocol;
    packet[Ipv6.HOP_LIMIT] = HOP_LIMIT;
    packet.set(source, Ipv6.SOURCE);
    packet.set(target, Ipv6.TARGET);
  }
  packet.set(payload, headerBytes);
  return packet;
}

export function icmpMessage(addresses: Addresses, { type, code, rest, body }: IcmpFields): Uint8Array {
  const message = new Uint8Array(ICMP_HEADER_BYTES + body.length);
  const view = new DataView(message.buffer);
  message[0] = type;
  message[Icmp.CODE] = code;
  view.setUint32(Icmp.REST, rest);
  message.set(body, ICMP_HEADER_BYTES);
  const pseudo = addresses.source.length === 4 ? 0 : pseudoHeaderSum(addresses, Protocol.ICMPV6, message.length);
  view.setUint16(Icmp.CHECKSUM, complement(pseudo + sumOf(message)));
  return message;
}

/** Splits an IP packet, which may be cut short. Extension headers count as payload. */
export function splitIpPacket(
  packet: Uint8Array,
): Addresses & { protocol: number; payload: Uint8Array; length: number } | undefined {
  const word = (at: number): number => packet[at] << 8 | packet[at + 1];
  if (packet[0] >> 4 === 6 && packet.length >= IPV6_HEADER_BYTES) {
    return {
      source: packet.subarray(Ipv6.SOURCE, Ipv6.TARGET),
      target: packet.subarray(Ipv6.TARGET, IPV6_HEADER_BYTES),
      protocol: packet[Ipv6.NEXT_HEADER],
      payload: packet.subarray(IPV6_HEADER_BYTES),
      length: word(Ipv6.LENGTH),
    };
  }
  const headerBytes = (packet[0] & 0xf) * 4;
  if (packet[0] >> 4 !== 4 || headerBytes < IPV4_HEADER_BYTES || packet.length < headerBytes) return undefined;
  return {
    source: packet.subarray(Ipv4.SOURCE, Ipv4.TARGET),
    target: packet.subarray(Ipv4.TARGET, IPV4_HEADER_BYTES),
    protocol: packet[Ipv4.PROTOCOL],
    payload: packet.subarray(headerBytes),
    length: Math.max(0, word(Ipv4.LENGTH) - headerBytes),
  };
}
