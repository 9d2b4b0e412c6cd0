import { type IpAddress, ipFamily, parseIp } from "../../../shared/net/ip.ts";
import { Packet } from "../../../shared/wire/packet.ts";
import { isPiece } from "../../../shared/wire/pieces.ts";

export const protocols = { icmp: 1, udp: 17, esp: 50, icmpv6: 58, hip: 139 } as const;

/** A packet on the simulated network, with its IP and UDP headers as fields. */
export interface Datagram {
  source: IpAddress;
  destination: IpAddress;
  protocol: number;
  /** 0 unless it is UDP. */
  sourcePort: number;
  destinationPort: number;
  /** What follows the IP header and any UDP header. */
  payload: Uint8Array;
  /** Without it, a datagram larger than a link's MTU passes as if in fragments. */
  dontFragment?: boolean;
  icmp?: IcmpError;
}

export interface IcmpError {
  kind: "too-big" | "unreachable" | "parameter-problem";
  /** The MTU, or the pointer from the start of the quoted IP header. */
  value: number;
  quoted: Datagram;
}

const hipTypes = {
  1: "I1",
  2: "R1",
  3: "I2",
  4: "R2",
  16: "UPDATE",
  17: "NOTIFY",
  18: "CLOSE",
  19: "CLOSE_ACK",
} as const;

export type Kind = typeof hipTypes[keyof typeof hipTypes] | "piece" | "ESP" | "ICMP" | "keepalive" | "other";

const ZERO_MARKER_BYTES = 4;

export function ip(text: string): IpAddress {
  const address = parseIp(text);
  if (!address) throw new Error(`${text} is not an IP address`);
  return address;
}

/** The HIP packet that a datagram carries in the clear. Writing to it alters the datagram. */
export function hipPacketOf({ protocol, payload }: Datagram): Uint8Array | undefined {
  if (protocol === protocols.hip) return payload;
  if (protocol !== protocols.udp || payload.length <= ZERO_MARKER_BYTES) return undefined;
  return payload.subarray(0, ZERO_MARKER_BYTES).some(Boolean) ? undefined : payload.subarray(ZERO_MARKER_BYTES);
}

function carriesPiece(packet: Uint8Array): boolean {
  try {
    return isPiece(Packet.parse(packet));
  } catch {
    return false;
  }
}

export function kindOf(datagram: Datagram): Kind {
  if (datagram.icmp) return "ICMP";
  const packet = hipPacketOf(datagram);
  if (packet && carriesPiece(packet)) return "piece";
  if (packet) return hipTypes[(packet[2] & 0x7f) as keyof typeof hipTypes] ?? "other";
  return datagram.payload.length > ZERO_MARKER_BYTES ? "ESP" : "keepalive";
}

/** Its size on the wire, from the IP header on. */
export function sizeOf({ destination, protocol, payload }: Datagram): number {
  return (ipFamily(destination) === 4 ? 20 : 40) + (protocol === protocols.udp ? 8 : 0) + payload.length;
}

export function icmpDatagram(source: IpAddress, icmp: IcmpError): Datagram {
  const protocol = ipFamily(source) === 4 ? protocols.icmp : protocols.icmpv6;
  const destination = icmp.quoted.source;
  return { source, destination, protocol, sourcePort: 0, destinationPort: 0, payload: new Uint8Array(8), icmp };
}

export function describe(datagram: Datagram): string {
  const end = (address: string, port: number) => port ? `${address}#${port}` : address;
  const { source, sourcePort, destination, destinationPort } = datagram;
  return `${kindOf(datagram)} ${end(source, sourcePort)} > ${end(destination, destinationPort)} ${sizeOf(datagram)}`;
}
