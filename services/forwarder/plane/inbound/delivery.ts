import { Errno } from "../../../../shared/linux/errno.ts";
import { adjusted, complement, fold, nonZero, sum, sumOfWord } from "../../packet/checksum.ts";
import {
  Gso,
  HOP_LIMIT,
  Ipv4,
  IPV4_HEADER_BYTES,
  Ipv4Fragment,
  Ipv6,
  IPV6_HEADER_BYTES,
  MAX_IP_BYTES,
  Protocol,
  Tcp,
  TcpFlag,
  tcpHeaderLength,
  Udp,
  UDP_HEADER_BYTES,
  Vnet,
  VNET_HEADER_BYTES,
  VNET_NEEDS_CHECKSUM,
} from "../../packet/headers.ts";
import { LOCAL, PEER, type PlaneAssociation } from "../tables/association.ts";
import type { Environment } from "../environment.ts";
import { type IpHeader, setIpLength } from "../../packet/ip_header.ts";
import { writeWords } from "../../memory/words.ts";

/** The most packets in one run: the kernel takes no more UDP datagrams than this in one frame. */
const MAX_RUN = 64;
export const MAX_PARTS = MAX_RUN + 1;
/** Room for a header, or for a whole ICMP error. */
const HEADER_ROOM = 2048;

/**
 * Writes decrypted payloads to the TUN device, behind the IP header that they came with or one that is made for them.
 * Consecutive TCP segments or UDP datagrams of one flow go as one frame, gathered from where they were decrypted. The ICV
 * has vouched for them, so the checksums within such a run are not verified.
 */
export class Delivery {
  readonly #environment: Environment;
  readonly #bytes: Uint8Array;
  readonly #view: DataView;
  readonly #header: number;
  /** The offset and length of each part of the frame: the header, the run's first packet, and the data of the others. */
  readonly #parts = new Int32Array(2 * MAX_PARTS);
  readonly #single = new Int32Array(4);
  #joinsTcp: boolean;
  #joinsUdp: boolean;

  #association: PlaneAssociation | undefined;
  #asIpv4 = false;
  /** Where the IP header of the run's first packet lies, or -1 if it came without one. */
  #ip = -1;
  #trafficClass = 0;
  #protocol = 0;
  #count = 0;
  /** The run that is being gathered can take another packet. */
  #open = false;
  #transportBytes = 0;
  #segment = 0;
  #total = 0;

  constructor(environment: Environment) {
    this.#environment = environment;
    ({ bytes: this.#bytes, view: this.#view } = environment.arena);
    this.#header = this.#parts[0] = this.#single[0] = environment.arena.allocate(HEADER_ROOM);
    this.#joinsTcp = environment.options.offloads.tunTcp;
    this.#joinsUdp = environment.options.offloads.tunUdp;
  }

  /** The payload must stay in place until `flush`. TCP and UDP headers are whole, with checksums over the HITs. */
  add(
    association: PlaneAssociation,
    asIpv4: boolean,
    protocol: number,
    at: number,
    length: number,
    trafficClass: number,
  ): void {
    if (asIpv4 === this.#asIpv4 && this.continues(association, protocol, at, length, trafficClass)) return;
    this.#begin(association, asIpv4, protocol, at, length);
    this.#ip = -1;
    this.#trafficClass = trafficClass;
  }

  /** The same for a packet that has its IP header. */
  addRouted(association: PlaneAssociation, header: IpHeader): void {
    const { at, end, isIpv4 } = header;
    this.#begin(association, isIpv4, isPlain(header) ? header.protocol : Protocol.NONE, at, end - at);
    this.#ip = header.ip;
  }

  /** Takes a payload if it is the next of the run that is being gathered, and so of the same flow. */
  continues(
    association: PlaneAssociation,
    protocol: number,
    at: number,
    length: number,
    trafficClass: number,
  ): boolean {
    return this.#open && association === this.#association && protocol === this.#protocol && this.#ip < 0 &&
      trafficClass === this.#trafficClass && this.#join(at, length);
  }

  /** The same for a packet that has its IP header. */
  continuesRouted(association: PlaneAssociation, header: IpHeader): boolean {
    return this.#open && association === this.#association && this.#ip >= 0 && isPlain(header) &&
      this.#followsHeader(header.ip) && this.#join(header.at, header.end - header.at);
  }

  /** The header at `ip` is what the kernel would make of the run's first one, were it to cut the run again. */
  #followsHeader(ip: number): boolean {
    const view = this.#view;
    const first = this.#ip;
    const isIpv4 = this.#asIpv4;
    const start = isIpv4 ? Ipv4.SOURCE : Ipv6.SOURCE;
    const end = isIpv4 ? IPV4_HEADER_BYTES : IPV6_HEADER_BYTES;
    let differences = view.getUint16(ip) ^ view.getUint16(first);
    for (let i = start; i < end; i += 4) differences |= view.getInt32(ip + i) ^ view.getInt32(first + i);
    if (isIpv4) {
      differences |= view.getInt32(ip + Ipv4.FRAGMENT) ^ view.getInt32(first + Ipv4.FRAGMENT);
      const isAtomic = view.getUint16(ip + Ipv4.FRAGMENT) & Ipv4Fragment.DONT;
      if (!isAtomic) {
        differences |= view.getUint16(ip + Ipv4.ID) - view.getUint16(first + Ipv4.ID) - this.#count & 0xffff;
      }
    } else {
      differences |= view.getInt32(ip) ^ view.getInt32(first);
      differences |= view.getUint16(ip + Ipv6.NEXT_HEADER) ^ view.getUint16(first + Ipv6.NEXT_HEADER);
    }
    return differences === 0;
  }

  #begin(association: PlaneAssociation, asIpv4: boolean, protocol: number, at: number, length: number): void {
    this.flush();
    this.#association = association;
    this.#asIpv4 = asIpv4;
    this.#protocol = protocol;
    this.#count = 1;
    this.#parts[2] = at;
    this.#parts[3] = this.#total = length;
    if (protocol === Protocol.TCP) {
      this.#transportBytes = tcpHeaderLength(this.#bytes, at);
      this.#open = this.#joinsTcp && this.#bytes[at + Tcp.FLAGS] === TcpFlag.ACK;
    } else if (protocol === Protocol.UDP) {
      this.#transportBytes = UDP_HEADER_BYTES;
      this.#open = this.#joinsUdp && this.#view.getUint16(at + Udp.LENGTH) === length;
    }
    this.#segment = length - this.#transportBytes;
  }

  /** Writes a small packet that already has its IP header. */
  addWhole(packet: Uint8Array): void {
    this.flush();
    this.#bytes.fill(0, this.#header, this.#header + VNET_HEADER_BYTES);
    this.#bytes.set(packet, this.#header + VNET_HEADER_BYTES);
    this.#single[1] = VNET_HEADER_BYTES + packet.length;
    if (this.#environment.tun.write(this.#single, 1) !== 0) this.#environment.counters.drop("tun-write-failed");
  }

  flush(): void {
    if (this.#count === 1) this.#writeSingle(this.#parts[2], this.#parts[3]);
    else if (this.#count > 1) this.#writeRun();
    this.#count = 0;
    this.#open = false;
  }

  #join(at: number, length: number): boolean {
    const view = this.#view;
    const first = this.#parts[2];
    const data = length - this.#transportBytes;
    if (data <= 0 || data > this.#segment || this.#total + data > MAX_IP_BYTES - IPV6_HEADER_BYTES) return false;
    if (view.getInt32(at) !== view.getInt32(first)) return false;
    let last = data < this.#segment || this.#count + 1 === MAX_RUN;
    if (this.#protocol === Protocol.TCP) {
      const expected = view.getInt32(first + Tcp.SEQUENCE) + this.#total - this.#transportBytes | 0;
      if (view.getInt32(at + Tcp.SEQUENCE) !== expected) return false;
      if (view.getInt32(at + Tcp.ACK) !== view.getInt32(first + Tcp.ACK)) return false;
      const differences = view.getInt32(at + Tcp.DATA_OFFSET) ^ view.getInt32(first + Tcp.DATA_OFFSET);
      if ((differences & ~(TcpFlag.PSH << 16)) !== 0) return false;
      for (let option = Tcp.CHECKSUM + 4; option < this.#transportBytes; option += 4) {
        if (view.getInt32(at + option) !== view.getInt32(first + option)) return false;
      }
      last ||= differences !== 0;
    } else if (view.getUint16(at + Udp.LENGTH) !== length) return false;
    this.#count++;
    this.#parts[2 * this.#count] = at + this.#transportBytes;
    this.#parts[2 * this.#count + 1] = data;
    this.#total += data;
    this.#open = !last;
    return true;
  }

  #writeSingle(at: number, length: number): void {
    if (this.#asIpv4 && this.#ip < 0 && this.#protocol !== Protocol.ICMP) {
      const field = at + this.#checksumOffset();
      const checksum = adjusted(this.#view.getUint16(field), this.#association!.hitSum, this.#addressSum());
      this.#view.setUint16(field, nonZero(checksum));
    }
    this.#single[1] = this.#writeHeader(length);
    this.#single[2] = at;
    this.#single[3] = length;
    if (this.#environment.tun.write(this.#single, 2) !== 0) this.#environment.counters.drop("tun-write-failed");
  }

  #writeRun(): void {
    const view = this.#view;
    const parts = this.#parts;
    const header = this.#header;
    const first = parts[2];
    const isTcp = this.#protocol === Protocol.TCP;
    const ipBytes = (parts[1] = this.#writeHeader(this.#total)) - VNET_HEADER_BYTES;
    view.setUint8(header + Vnet.FLAGS, VNET_NEEDS_CHECKSUM);
    view.setUint8(header + Vnet.GSO_TYPE, !isTcp ? Gso.UDP : this.#asIpv4 ? Gso.TCP4 : Gso.TCP6);
    view.setUint16(header + Vnet.HEADER_LENGTH, ipBytes + this.#transportBytes, true);
    view.setUint16(header + Vnet.GSO_SIZE, this.#segment, true);
    view.setUint16(header + Vnet.SUM_START, ipBytes, true);
    view.setUint16(header + Vnet.SUM_OFFSET, this.#checksumOffset(), true);

    // The run's header takes the last segment's PSH, or the whole length.
    const field = first + (isTcp ? Tcp.DATA_OFFSET : Udp.LENGTH);
    const fieldBefore = view.getUint16(field);
    const checksumBefore = view.getUint16(first + this.#checksumOffset());
    const last = parts[2 * this.#count] - this.#transportBytes;
    view.setUint16(field, isTcp ? view.getUint16(last + Tcp.DATA_OFFSET) : this.#total);
    view.setUint16(first + this.#checksumOffset(), fold(this.#addressSum() + this.#protocol + this.#total));

    const errno = this.#environment.tun.write(parts, this.#count + 1);
    if (errno === 0) return;
    if (errno !== Errno.EINVAL) return this.#environment.counters.drop("tun-write-failed", this.#count);
    this.#joinsTcp = this.#joinsUdp = false;
    this.#environment.report({ kind: "offload-failed", offload: "tun", errno });
    view.setUint16(field, fieldBefore);
    view.setUint16(first + this.#checksumOffset(), checksumBefore);
    this.#writeSingle(first, parts[3]);
    for (let i = 2; i <= this.#count; i++) {
      this.#writeSingle(parts[2 * i] - this.#transportBytes, parts[2 * i + 1] + this.#transportBytes);
    }
  }

  /** Writes an empty offload header and the IP header, and returns their length. */
  #writeHeader(payloadLength: number): number {
    const view = this.#view;
    const association = this.#association!;
    const ip = this.#header + VNET_HEADER_BYTES;
    for (let at = this.#header; at < ip; at += 2) view.setUint16(at, 0);
    if (this.#ip >= 0) {
      const ipBytes = this.#parts[2] - this.#ip;
      for (let i = 0; i < ipBytes; i += 4) view.setInt32(ip + i, view.getInt32(this.#ip + i, true), true);
      setIpLength(view, ip, ipBytes + payloadLength);
      return VNET_HEADER_BYTES + ipBytes;
    }
    if (!this.#asIpv4) {
      view.setInt32(ip, 0x6000_0000 | this.#trafficClass << 20);
      view.setUint16(ip + Ipv6.LENGTH, payloadLength);
      view.setUint16(ip + Ipv6.NEXT_HEADER, this.#protocol << 8 | HOP_LIMIT);
      writeWords(view, ip + Ipv6.SOURCE, association.hits, PEER, 4);
      writeWords(view, ip + Ipv6.TARGET, association.hits, LOCAL, 4);
      return VNET_HEADER_BYTES + IPV6_HEADER_BYTES;
    }
    view.setInt32(ip, 0x4500_0000 | this.#trafficClass << 16 | IPV4_HEADER_BYTES + payloadLength);
    view.setInt32(ip + Ipv4.ID, Ipv4Fragment.DONT);
    view.setInt32(ip + Ipv4.TTL, HOP_LIMIT << 24 | this.#protocol << 16);
    view.setInt32(ip + Ipv4.SOURCE, association.peerLsi);
    view.setInt32(ip + Ipv4.TARGET, association.localLsi);
    view.setUint16(ip + Ipv4.CHECKSUM, complement(sum(view, ip, IPV4_HEADER_BYTES)));
    return VNET_HEADER_BYTES + IPV4_HEADER_BYTES;
  }

  #checksumOffset(): number {
    return this.#protocol === Protocol.TCP ? Tcp.CHECKSUM : Udp.CHECKSUM;
  }

  #addressSum(): number {
    const association = this.#association!;
    if (this.#ip >= 0) {
      return this.#asIpv4 ? sum(this.#view, this.#ip + Ipv4.SOURCE, 8) : sum(this.#view, this.#ip + Ipv6.SOURCE, 32);
    }
    return this.#asIpv4 ? sumOfWord(association.localLsi) + sumOfWord(association.peerLsi) : association.hitSum;
  }
}

/** The transport header follows the IP header at once, and the packet is whole. */
function isPlain({ ip, at, isIpv4, isFragment }: IpHeader): boolean {
  return !isFragment && at - ip === (isIpv4 ? IPV4_HEADER_BYTES : IPV6_HEADER_BYTES);
}
