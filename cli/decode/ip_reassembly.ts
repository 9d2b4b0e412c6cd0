// IPv4 and IPv6 headers, and the joining of fragments.
import { createView } from "@noble/hashes/utils.js";
import { type IpAddress, ipFromBytes } from "../../shared/net/ip.ts";

export interface Datagram {
  readonly source: IpAddress;
  readonly destination: IpAddress;
  readonly protocol: number;
  readonly payload: Uint8Array;
  /** The capture holds only the start of the payload. */
  readonly cut: boolean;
}

interface Fragment {
  readonly id: number;
  readonly offset: number;
  readonly more: boolean;
}

interface Partial {
  readonly since: number;
  readonly pieces: Map<number, Uint8Array>;
  end?: number;
}

export const MAX_OPEN_DATAGRAMS = 1024;
const MAX_FRAGMENTS = 256;
const REASSEMBLY_SECONDS = 60;
const IPV6_FRAGMENT = 44;
/** The IPv6 extension headers that are stepped over: hop-by-hop options, routing and destination options. */
const IPV6_SKIPPED = [0, 43, 60];

export class IpReassembly {
  readonly #open = new Map<string, Partial>();

  /** The datagram that this IP packet is or completes. */
  add(packet: Uint8Array, time: number): Datagram | undefined {
    const version = packet[0] >> 4;
    const parsed = version === 4 ? parseIpv4(packet) : version === 6 ? parseIpv6(packet) : undefined;
    if (!parsed) return undefined;
    const [datagram, fragment] = parsed;
    if (!fragment || (fragment.offset === 0 && !fragment.more)) return datagram;
    if (datagram.cut) return fragment.offset === 0 ? datagram : undefined;
    const payload = this.#join(datagram, fragment, time);
    return payload && { ...datagram, payload };
  }

  #join(datagram: Datagram, { id, offset, more }: Fragment, time: number): Uint8Array | undefined {
    const key = `${datagram.source} ${datagram.destination} ${datagram.protocol} ${id}`;
    let partial = this.#open.get(key);
    if (!partial || time - partial.since > REASSEMBLY_SECONDS || partial.pieces.size >= MAX_FRAGMENTS) {
      this.#open.set(key, partial = { since: time, pieces: new Map() });
      if (this.#open.size > MAX_OPEN_DATAGRAMS) this.#open.delete(this.#open.keys().next().value!);
    }
    partial.pieces.set(offset, datagram.payload);
    if (!more) partial.end = offset + datagram.payload.length;
    if (partial.end === undefined) return undefined;

    const whole = new Uint8Array(partial.end);
    let filled = 0;
    for (const [start, piece] of [...partial.pieces].sort(([a], [b]) => a - b)) {
      if (start > filled) return undefined;
      whole.set(piece.subarray(0, whole.length - start), start);
      filled = Math.max(filled, start + piece.length);
      if (filled >= whole.length) break;
    }
    this.#open.delete(key);
    return whole;
  }
}

function parseIpv4(packet: Uint8Array): [Datagram, Fragment] | undefined {
  const headerBytes = (packet[0] & 0x0f) * 4;
  if (headerBytes < 20 || packet.length < headerBytes) return undefined;
  const header = createView(packet);
  const [length, flags] = [header.getUint16(2), header.getUint16(6)];
  return [{
    source: ipFromBytes(packet.subarray(12, 16)),
    destination: ipFromBytes(packet.subarray(16, 20)),
    protocol: packet[9],
    payload: packet.subarray(headerBytes, length),
    cut: packet.length < length,
  }, { id: header.getUint16(4), offset: (flags & 0x1fff) * 8, more: (flags & 0x2000) !== 0 }];
}

function parseIpv6(packet: Uint8Array): [Datagram, Fragment | undefined] | undefined {
  if (packet.length < 40) return undefined;
  const header = createView(packet);
  const length = 40 + header.getUint16(4);
  let [protocol, at] = [packet[6], 40];
  let fragment: Fragment | undefined;
  while (!fragment && (protocol === IPV6_FRAGMENT || IPV6_SKIPPED.includes(protocol))) {
    if (at + 8 > packet.length) return undefined;
    if (protocol === IPV6_FRAGMENT) {
      const flags = header.getUint16(at + 2);
      fragment = { id: header.getUint32(at + 4), offset: flags & 0xfff8, more: (flags & 1) !== 0 };
    }
    [protocol, at] = [packet[at], at + 8 + (fragment ? 0 : packet[at + 1] * 8)];
  }
  return [{
    source: ipFromBytes(packet.subarray(8, 24)),
    destination: ipFromBytes(packet.subarray(24, 40)),
    protocol,
    payload: packet.subarray(at, length),
    cut: packet.length < length,
  }, fragment];
}
