import { DEVICE_DNS_ADDRESS, DNS_PORT, LSI_DNS_PORT } from "../../../../shared/net/device_dns.ts";
import { ipv4Word } from "../../memory/words.ts";
import { adjusted, nonZero } from "../../packet/checksum.ts";
import {
  Icmp,
  Icmp4Type,
  ICMP_HEADER_BYTES,
  Ipv4,
  IPV4_HEADER_BYTES,
  Ipv4Fragment,
  Protocol,
  Tcp,
  TCP_HEADER_BYTES,
  Udp,
  UDP_HEADER_BYTES,
  Vnet,
  VNET_HEADER_BYTES,
  VNET_NEEDS_CHECKSUM,
} from "../../packet/headers.ts";
import type { Environment } from "../environment.ts";

const SERVER = ipv4Word(DEVICE_DNS_ADDRESS);
const Port = { SOURCE: 0, TARGET: 2 } as const;
/** The first byte of an IPv4 header without options. */
const PLAIN_IPV4 = 0x45;

/**
 * Turns what programs send to the DNS server behind the TUN device back into this host, where the resolver listens:
 *
 *   a query    LSI:p   → server:53   returns as   server:p  → LSI:553
 *   an answer  LSI:553 → server:p    returns as   server:53 → LSI:p
 *
 * It keeps no state. Swapping two addresses changes no checksum, so only the port has to be accounted for.
 */
export class DnsReflector {
  readonly #view: DataView;

  constructor(private readonly environment: Pick<Environment, "arena" | "tun" | "counters">) {
    this.#view = environment.arena.view;
  }

  /** Takes an IPv4 frame from the TUN device. Returns false, and leaves it unchanged, if it is for another address. */
  reflect(frame: number, length: number): boolean {
    const { tun, counters } = this.environment;
    const ip = frame + VNET_HEADER_BYTES;
    if (this.#view.getInt32(ip + Ipv4.TARGET) !== SERVER) return false;
    if (!this.#rewrite(frame, ip, frame + length)) counters.drop("dns-bad-query");
    else if (tun.write(Int32Array.of(frame, length), 1) !== 0) counters.drop("tun-write-failed");
    return true;
  }

  #rewrite(frame: number, ip: number, end: number): boolean {
    const view = this.#view;
    const isFragment = view.getUint16(ip + Ipv4.FRAGMENT) & (Ipv4Fragment.MORE | Ipv4Fragment.OFFSET);
    if (view.getUint8(ip) !== PLAIN_IPV4 || isFragment) return false;
    this.#swapAddresses(ip);
    const at = ip + IPV4_HEADER_BYTES;
    const protocol = view.getUint8(ip + Ipv4.PROTOCOL);
    if (protocol === Protocol.ICMP) return this.#rewriteRefusal(at, end);
    const isUdp = protocol === Protocol.UDP;
    if ((!isUdp && protocol !== Protocol.TCP) || at + (isUdp ? UDP_HEADER_BYTES : TCP_HEADER_BYTES) > end) return false;
    const field = at + (isUdp ? Udp.CHECKSUM : Tcp.CHECKSUM);
    // A checksum that is left to the device does not cover the ports yet, and UDP may have none.
    const isPartial = view.getUint8(frame + Vnet.FLAGS) & VNET_NEEDS_CHECKSUM;
    const checksum = isPartial || (isUdp && view.getUint16(field) === 0) ? undefined : field;
    return this.#replacePort(at + Port.SOURCE, LSI_DNS_PORT, DNS_PORT, checksum) ||
      this.#replacePort(at + Port.TARGET, DNS_PORT, LSI_DNS_PORT, checksum);
  }

  /** While no resolver listens, the kernel's refusal reaches the program, which then asks its next server at once. */
  #rewriteRefusal(icmp: number, end: number): boolean {
    const quoted = icmp + ICMP_HEADER_BYTES;
    const udp = quoted + IPV4_HEADER_BYTES;
    if (udp + UDP_HEADER_BYTES > end || this.#view.getUint8(icmp) !== Icmp4Type.UNREACHABLE) return false;
    this.#swapAddresses(quoted);
    return this.#replacePort(udp + Port.TARGET, LSI_DNS_PORT, DNS_PORT, icmp + Icmp.CHECKSUM);
  }

  #swapAddresses(ip: number): void {
    const source = this.#view.getInt32(ip + Ipv4.SOURCE);
    this.#view.setInt32(ip + Ipv4.SOURCE, this.#view.getInt32(ip + Ipv4.TARGET));
    this.#view.setInt32(ip + Ipv4.TARGET, source);
  }

  /** Returns whether the port was `before`. `checksum` is the place of a checksum that covers it. */
  #replacePort(port: number, before: number, after: number, checksum: number | undefined): boolean {
    const view = this.#view;
    if (view.getUint16(port) !== before) return false;
    view.setUint16(port, after);
    if (checksum !== undefined) view.setUint16(checksum, nonZero(adjusted(view.getUint16(checksum), before, after)));
    return true;
  }
}
