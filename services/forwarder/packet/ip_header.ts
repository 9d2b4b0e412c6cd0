import { adjusted, complement, sum, sumOfWord } from "./checksum.ts";
import {
  FRAGMENT_HEADER_BYTES,
  Ipv4,
  IPV4_HEADER_BYTES,
  Ipv4Fragment,
  Ipv6,
  IPV6_HEADER_BYTES,
  Ipv6Fragment,
  isIcmpError,
  Protocol,
  Tcp,
  Udp,
} from "./headers.ts";
import { UpperLayer } from "./upper_layer.ts";

const Ipv4Option = { END: 0, NO_OPERATION: 1, LOOSE_ROUTE: 131, STRICT_ROUTE: 137 } as const;
/** An ICMP error quotes at least this much of a transport header (RFC 792). */
const QUOTED_BYTES = 8;
/** A later fragment that began sooner could overwrite the TCP flags that a filter has judged (RFC 1858 §3.2). */
const MIN_TCP_FRAGMENT_OFFSET = 16;

/** Reads an IP packet of either version where it lies. One instance serves all packets, and its numbers are offsets. */
export class IpHeader {
  ip = 0;
  end = 0;
  isIpv4 = false;
  source = 0;
  target = 0;
  /** The transport protocol, and where its header or a later fragment's data begins. */
  protocol = 0;
  at = 0;
  isFragment = false;
  /** It is a fragment other than the first, and so has no transport header. */
  isLater = false;
  fragmentId = 0;
  readonly #upper = new UpperLayer();

  constructor(private readonly bytes: Uint8Array, private readonly view: DataView) {}

  get isIcmp(): boolean {
    return this.protocol === (this.isIpv4 ? Protocol.ICMP : Protocol.ICMPV6) && !this.isLater;
  }

  get isError(): boolean {
    return this.isIcmp && isIcmpError(this.isIpv4, this.bytes[this.at]);
  }

  /**
   * Says whether the headers are whole. A source route counts as broken, since it would lead past the target that is
   * checked. A packet that `isQuoted` may be cut short.
   */
  read(ip: number, available: number, isQuoted: boolean): boolean {
    const { bytes, view } = this;
    const isIpv4 = this.isIpv4 = bytes[ip] >> 4 === 4;
    const payload = ip + (isIpv4 ? (bytes[ip] & 0xf) * 4 : IPV6_HEADER_BYTES);
    if ((!isIpv4 && bytes[ip] >> 4 !== 6) || payload < ip + IPV4_HEADER_BYTES || payload > available) return false;
    const stated = isIpv4 ? ip + view.getUint16(ip + Ipv4.LENGTH) : payload + view.getUint16(ip + Ipv6.LENGTH);
    if (!isQuoted && (stated > available || stated < payload)) return false;
    this.ip = ip;
    this.end = isQuoted ? available : stated;
    this.source = ip + (isIpv4 ? Ipv4.SOURCE : Ipv6.SOURCE);
    this.target = ip + (isIpv4 ? Ipv4.TARGET : Ipv6.TARGET);
    const offset = isIpv4 ? this.#readIpv4(payload) : this.#readIpv6(payload);
    this.isLater = offset > 0;
    if (offset !== 0) return offset >= (this.protocol === Protocol.TCP ? MIN_TCP_FRAGMENT_OFFSET : 1);
    return isQuoted ? this.at + QUOTED_BYTES <= this.end : this.#upper.isWhole(bytes, this.protocol, this.at, this.end);
  }

  /** The sum of the pseudo header for all that follows the IP headers. */
  pseudoSum(): number {
    return sum(this.view, this.source, this.isIpv4 ? 8 : 32) + this.protocol + this.end - this.at;
  }

  /** If the IPv4 address at `field` is `before`, it becomes `after`, in the checksums too. */
  replaceIpv4(field: number, before: number, after: number): void {
    if (this.view.getInt32(field) !== before) return;
    this.view.setInt32(field, after);
    this.#adjust(this.ip + Ipv4.CHECKSUM, before, after);
    const isUdp = this.protocol === Protocol.UDP;
    if (this.isLater || (!isUdp && this.protocol !== Protocol.TCP)) return;
    const checksum = this.at + (isUdp ? Udp.CHECKSUM : Tcp.CHECKSUM);
    if (checksum + 2 > this.end || (isUdp && this.view.getUint16(checksum) === 0)) return;
    this.#adjust(checksum, before, after);
    if (isUdp && this.view.getUint16(checksum) === 0) this.view.setUint16(checksum, 0xffff);
  }

  #adjust(field: number, before: number, after: number): void {
    this.view.setUint16(field, adjusted(this.view.getUint16(field), sumOfWord(before), sumOfWord(after)));
  }

  /** Returns the fragment's offset, or -1 for a broken header. */
  #readIpv4(payload: number): number {
    const { bytes, view, ip } = this;
    for (let at = ip + IPV4_HEADER_BYTES; at < payload && bytes[at] !== Ipv4Option.END;) {
      if (bytes[at] === Ipv4Option.LOOSE_ROUTE || bytes[at] === Ipv4Option.STRICT_ROUTE) return -1;
      at += bytes[at] === Ipv4Option.NO_OPERATION ? 1 : Math.max(2, bytes[at + 1]);
    }
    const place = view.getUint16(ip + Ipv4.FRAGMENT);
    this.protocol = bytes[ip + Ipv4.PROTOCOL];
    this.at = payload;
    this.isFragment = (place & (Ipv4Fragment.MORE | Ipv4Fragment.OFFSET)) !== 0;
    this.fragmentId = view.getUint16(ip + Ipv4.ID);
    return (place & Ipv4Fragment.OFFSET) * 8;
  }

  /** The same for IPv6. */
  #readIpv6(payload: number): number {
    const { bytes, view, end } = this;
    const upper = this.#upper;
    if (!upper.skipOptions(bytes, bytes[this.ip + Ipv6.NEXT_HEADER], payload, end)) return -1;
    let offset = 0;
    this.isFragment = upper.protocol === Protocol.FRAGMENT;
    if (this.isFragment) {
      const { at } = upper;
      if (at + FRAGMENT_HEADER_BYTES > end) return -1;
      offset = view.getUint16(at + 2) & Ipv6Fragment.OFFSET;
      this.fragmentId = view.getInt32(at + 4);
      upper.protocol = bytes[at];
      upper.at += FRAGMENT_HEADER_BYTES;
      if (offset === 0 && !upper.skipOptions(bytes, upper.protocol, upper.at, end)) return -1;
    }
    this.protocol = upper.protocol;
    this.at = upper.at;
    return this.protocol === Protocol.ROUTING || this.protocol === Protocol.FRAGMENT ? -1 : offset;
  }
}

/** Gives the IP header at `ip` the length of a whole packet, and in IPv4 a new checksum. */
export function setIpLength(view: DataView, ip: number, length: number): void {
  const first = view.getUint8(ip);
  if (first >> 4 === 6) return view.setUint16(ip + Ipv6.LENGTH, length - IPV6_HEADER_BYTES);
  view.setUint16(ip + Ipv4.LENGTH, length);
  view.setUint16(ip + Ipv4.CHECKSUM, 0);
  view.setUint16(ip + Ipv4.CHECKSUM, complement(sum(view, ip, (first & 0xf) * 4)));
}

export function sameAddress(view: DataView, a: number, b: number, isIpv4: boolean): boolean {
  for (let i = 0; i < (isIpv4 ? 4 : 16); i += 4) if (view.getInt32(a + i) !== view.getInt32(b + i)) return false;
  return true;
}
