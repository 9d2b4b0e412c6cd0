import { writeChecksum } from "./checksum.ts";
import { Icmp, Icmp4Type, Icmp6Type, ICMP_HEADER_BYTES, opensConnection, Protocol } from "./headers.ts";
import { IpHeader, sameAddress } from "./ip_header.ts";

/** An LSI means nothing to another host, so on the wire this address stands for the sender's or the receiver's own. */
export const LSI_ON_THE_WIRE = 0;

/**
 * A packet that travels as IP in IP, and the flow that it belongs to. An ICMP error belongs to the flow of the packet
 * that it quotes, whichever router has sent it. One instance serves all packets of one direction.
 */
export class InnerPacket {
  readonly header: IpHeader;
  readonly #quote: IpHeader;
  isIpv4 = false;
  isError = false;
  /** The offsets of the flow's address on this host's side of the tunnel, and of that on the peer's. */
  near = 0;
  far = 0;
  /** ICMPV6 stands for the echoes of both versions, and ICMP for their other messages. */
  protocol = 0;
  /** The near port times 65,536 plus the far one. An echo's identifier is the port of the side that asks. */
  ports = 0;
  /** It is a TCP SYN. */
  opens = false;

  constructor(
    private readonly bytes: Uint8Array,
    private readonly view: DataView,
    private readonly isOutgoing: boolean,
  ) {
    this.header = new IpHeader(bytes, view);
    this.#quote = new IpHeader(bytes, view);
  }

  /** Says whether the packet is well formed. */
  read(ip: number, end: number): boolean {
    const { header, view } = this;
    if (!header.read(ip, end, false)) return false;
    const isIpv4 = this.isIpv4 = header.isIpv4;
    const isError = this.isError = header.isError;
    const subject = isError ? this.#quote : header;
    if (isError) {
      if (header.isFragment || !subject.read(header.at + ICMP_HEADER_BYTES, header.end, true)) return false;
      if (subject.isIpv4 !== isIpv4 || !sameAddress(view, header.target, subject.source, isIpv4)) return false;
    }
    const leaves = this.isOutgoing !== isError;
    this.near = leaves ? subject.source : subject.target;
    this.far = leaves ? subject.target : subject.source;
    const ports = this.#readPorts(subject);
    this.ports = leaves ? ports : ports << 16 | ports >>> 16;
    this.opens = header.protocol === Protocol.TCP && !header.isLater && opensConnection(this.bytes, header.at);
    return true;
  }

  /** It is an ICMP error from a router on the way, not from the end of the flow. */
  get isFromRouter(): boolean {
    return this.isError && !sameAddress(this.view, this.header.source, this.#quote.target, this.isIpv4);
  }

  /** Replaces the IPv4 source and target, each if it is the `old` one, and likewise in the packet that an error quotes. */
  readdress(oldSource: number, source: number, oldTarget: number, target: number): void {
    const { header } = this;
    header.replaceIpv4(header.source, oldSource, source);
    header.replaceIpv4(header.target, oldTarget, target);
    if (!this.isError) return;
    this.#quote.replaceIpv4(this.#quote.target, oldSource, source);
    this.#quote.replaceIpv4(this.#quote.source, oldTarget, target);
    this.checksumError();
  }

  /** Computes the checksum of an ICMP error anew. */
  checksumError(): void {
    const { header, header: { at, end } } = this;
    writeChecksum(this.view, at + Icmp.CHECKSUM, this.isIpv4 ? 0 : header.pseudoSum(), at, end - at);
  }

  /** Sets `protocol`, and returns the source port times 65,536 plus the target port. */
  #readPorts({ protocol, at, isLater, isIcmp, isIpv4 }: IpHeader): number {
    this.protocol = protocol === Protocol.ICMPV6 ? Protocol.ICMP : protocol;
    if (!isLater && (protocol === Protocol.TCP || protocol === Protocol.UDP)) return this.view.getInt32(at);
    if (!isIcmp) return 0;
    const types = isIpv4 ? Icmp4Type : Icmp6Type;
    const type = this.bytes[at];
    if (type !== types.ECHO && type !== types.ECHO_REPLY) return 0;
    this.protocol = Protocol.ICMPV6;
    return this.view.getUint16(at + Icmp.REST) << (type === types.ECHO ? 16 : 0);
  }
}
