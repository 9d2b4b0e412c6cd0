import { Buffer } from "node:buffer";
import { type IpAddress, ipFamily, ipFromBytes, ipToBytes } from "../../../shared/net/ip.ts";
import type { Millis } from "../../../shared/runtime/clock.ts";
import { protocols } from "./datagram.ts";
import type { Host } from "./host.ts";

/** A UDP datagram that has reached a program. */
export interface Received {
  readonly source: IpAddress;
  readonly destination: IpAddress;
  readonly sourcePort: number;
  readonly port: number;
  readonly payload: Uint8Array;
  readonly text: string;
  readonly at: Millis;
}

export interface Ping {
  /** Set once the answer has come. */
  roundTrip?: Millis;
}

const icmpOf = {
  4: { protocol: protocols.icmp, request: 8, reply: 0 },
  6: { protocol: protocols.icmpv6, request: 128, reply: 129 },
} as const;

const PING_IDENTIFIER = 0x5157;

/** The programs on a host, and as much of an IP stack as they need: UDP, ping, and ICMP errors. */
export class Programs {
  readonly received: Received[] = [];
  /** ICMP messages other than echoes; `value` is the word after the checksum, such as an MTU. */
  readonly errors: { type: number; code: number; value: number; at: Millis }[] = [];
  /** Every packet that came out of the TUN device. */
  readonly packets: Uint8Array[] = [];
  readonly #host: Host;
  readonly #pings: { ping: Ping; sentAt: Millis }[] = [];

  constructor(host: Host) {
    this.#host = host;
  }

  sendUdp(source: IpAddress, destination: IpAddress, payload: Uint8Array, port: number, sourcePort: number): void {
    const segment = Buffer.concat([new Uint8Array(8), payload]);
    segment.writeUint16BE(sourcePort, 0);
    segment.writeUint16BE(port, 2);
    segment.writeUint16BE(segment.length, 4);
    this.#send(source, destination, protocols.udp, segment);
  }

  ping(source: IpAddress, destination: IpAddress, size = 56): Ping {
    const { protocol, request } = icmpOf[ipFamily(source)];
    const message = Buffer.alloc(8 + size);
    const ping: Ping = {};
    message[0] = request;
    message.writeUint16BE(PING_IDENTIFIER, 4);
    message.writeUint16BE(this.#pings.push({ ping, sentAt: this.#host.net.now }) - 1, 6);
    this.#send(source, destination, protocol, message);
    return ping;
  }

  /** Gives the forwarder a whole IP packet. */
  write(packet: Uint8Array): void {
    if (!this.#host.asleep) this.#host.forwarder?.fromTun(packet);
  }

  receive(packet: Uint8Array): void {
    this.packets.push(packet);
    const at = this.#host.net.now;
    const [protocol, addressAt, addressBytes] = packet[0] >> 4 === 4 ? [packet[9], 12, 4] : [packet[6], 8, 16];
    const source = ipFromBytes(packet.subarray(addressAt, addressAt + addressBytes));
    const destination = ipFromBytes(packet.subarray(addressAt + addressBytes, addressAt + 2 * addressBytes));
    const body = Buffer.from(packet.subarray(addressAt + 2 * addressBytes));
    const icmp = icmpOf[ipFamily(source)];
    if (protocol !== protocols.udp && protocol !== icmp.protocol) return;
    if (transportChecksum(source, destination, protocol, body) !== 0) {
      throw new Error(`${this.#host.name} got a packet from ${source} with a bad checksum`);
    }
    if (protocol === protocols.udp) {
      const payload = new Uint8Array(body.subarray(8));
      const ports = { sourcePort: body.readUint16BE(0), port: body.readUint16BE(2) };
      this.received.push({ source, destination, ...ports, payload, text: body.toString("utf8", 8), at });
    } else if (body[0] === icmp.request) {
      body[0] = icmp.reply;
      this.#send(destination, source, protocol, body);
    } else if (body[0] === icmp.reply) {
      const sent = body.readUint16BE(4) === PING_IDENTIFIER ? this.#pings[body.readUint16BE(6)] : undefined;
      if (sent) sent.ping.roundTrip ??= at - sent.sentAt;
    } else this.errors.push({ type: body[0], code: body[1], value: body.readUint32BE(4), at });
  }

  #send(source: IpAddress, destination: IpAddress, protocol: number, body: Buffer): void {
    const checksumAt = protocol === protocols.udp ? 6 : 2;
    body.writeUint16BE(0, checksumAt);
    body.writeUint16BE(transportChecksum(source, destination, protocol, body) || 0xffff, checksumAt);
    const [from, to] = [ipToBytes(source), ipToBytes(destination)];
    const length = body.length + (from.length === 4 ? 20 : 0);
    const fixed = from.length === 4
      ? [0x45, 0, length >> 8, length & 0xff, 0, 0, 0x40, 0, 64, protocol, 0, 0]
      : [0x60, 0, 0, 0, length >> 8, length & 0xff, protocol, 64];
    const header = Buffer.concat([Uint8Array.from(fixed), from, to]);
    if (from.length === 4) header.writeUint16BE(checksum(header), 10);
    this.write(new Uint8Array(Buffer.concat([header, body])));
  }
}

function transportChecksum(source: IpAddress, destination: IpAddress, protocol: number, body: Uint8Array): number {
  if (protocol === protocols.icmp) return checksum(body);
  const rest = Uint8Array.of(0, protocol, body.length >> 8, body.length & 0xff);
  return checksum(Buffer.concat([ipToBytes(source), ipToBytes(destination), rest, body]));
}

/** Written apart from the product's, so that it checks it. */
function checksum(bytes: Uint8Array): number {
  let sum = bytes.reduce((total, byte, i) => total + (i % 2 ? byte : byte << 8), 0);
  while (sum > 0xffff) sum = (sum & 0xffff) + (sum >>> 16);
  return ~sum & 0xffff;
}
