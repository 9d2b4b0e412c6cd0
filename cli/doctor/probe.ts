import { Errno, errnoName, SystemError } from "../../shared/linux/errno.ts";
import { SOCK_DGRAM } from "../../shared/linux/libc.ts";
import { type Hit, hitVersion } from "../../shared/net/hit.ts";
import { ipFamily } from "../../shared/net/ip.ts";
import type { Endpoint } from "../../shared/net/path.ts";
import type { Millis } from "../../shared/runtime/clock.ts";
import { concat, Malformed } from "../../shared/wire/bytes.ts";
import { appendParameters, buildPacket, Packet } from "../../shared/wire/packet.ts";
import { DH_GROUP_LIST } from "../../shared/wire/parameters/base.ts";
import { TLV_HEADER_BYTES } from "../../shared/wire/tlv.ts";
import { DatagramSocket } from "../client/datagram_socket.ts";

/** IP_PMTUDISC_PROBE and its IPv6 twin: never fragment, whatever the kernel believes of the path. */
const PMTUDISC_PROBE = 3;
const families = {
  4: { level: 0, mtuDiscover: 10, headerBytes: 20 + 8 },
  6: { level: 41, mtuDiscover: 23, headerBytes: 40 + 8 },
} as const;

/** Sets HIP apart from ESP in UDP (RFC 9028 §5.1). */
const ZERO_MARKER = new Uint8Array(4);
/** Not critical, and in the range for experiments (RFC 7401 §9), so a receiver skips it. */
const PADDING_TYPE = 32768;
const ATTEMPTS = 3;

export type Reply = { packet: Packet; roundTrip: Millis } | { packet?: undefined; cause?: string };

/** Sends I1s to one host. An I1 makes no state there, and needs no running node here. */
export class Probe {
  readonly #endpoint: Endpoint;
  readonly #i1: Uint8Array;
  readonly #own: Hit;
  readonly #headerBytes: number;

  constructor(endpoint: Endpoint, own: Hit, peer: Hit, dhGroups: readonly number[]) {
    const version = hitVersion(peer);
    this.#endpoint = endpoint;
    this.#own = own;
    this.#headerBytes = families[ipFamily(endpoint.address)].headerBytes + ZERO_MARKER.length;
    this.#i1 = buildPacket({ type: "I1", version, sender: own, receiver: peer }, [
      version === 2 && DH_GROUP_LIST.of(dhGroups),
    ]);
  }

  /**
   * Sends an I1, padded to an IP packet of `size` bytes if that is given, until an answer comes. Each call has its own
   * socket, so that a late answer to one size is never taken for another's.
   */
  async ask(patience: Millis, size?: number): Promise<Reply> {
    const { level, mtuDiscover } = families[ipFamily(this.#endpoint.address)];
    const question = concat(ZERO_MARKER, size ? this.#padded(size - this.#headerBytes) : this.#i1);
    try {
      using socket = new DatagramSocket(this.#endpoint, SOCK_DGRAM, 0, { marked: true });
      socket.setOption(level, mtuDiscover, PMTUDISC_PROBE);
      const reply = await socket.ask(question, (datagram) => this.#read(datagram), { attempts: ATTEMPTS, patience });
      return reply ? { packet: reply.answer, roundTrip: reply.roundTrip } : {};
    } catch (error) {
      if (!(error instanceof SystemError)) throw error;
      return { cause: describe(error.errno) };
    }
  }

  /** The largest IP packet up to `most` that arrives, given that a bare I1 does. */
  async largest(patience: Millis, most: number): Promise<number> {
    let [arrives, lost] = [this.#headerBytes + this.#i1.length + 8, most + 1];
    for (let size = most; lost - arrives > 1; size = (arrives + lost) >> 1) {
      if ((await this.ask(patience, size)).packet) arrives = size;
      else lost = size;
    }
    return arrives;
  }

  /** The I1 at this length. A HIP packet is a multiple of 8 bytes long, so up to 7 zero bytes follow it. */
  #padded(length: number): Uint8Array {
    const contents = new Uint8Array((length & ~7) - this.#i1.length - TLV_HEADER_BYTES);
    return concat(appendParameters(this.#i1, [{ type: PADDING_TYPE, contents }]), new Uint8Array(length & 7));
  }

  /** The HIP packet in a datagram, if it holds one for this host. */
  #read(datagram: Uint8Array): Packet | undefined {
    try {
      const packet = Packet.parse(datagram.subarray(ZERO_MARKER.length));
      return packet.receiver === this.#own ? packet : undefined;
    } catch (error) {
      if (!(error instanceof Malformed)) throw error;
    }
  }
}

function describe(error: number): string {
  if (error === Errno.ECONNREFUSED) return "nothing listens on that port";
  if (error === Errno.EPERM) return "this host's firewall refuses it";
  const noRoute: number[] = [Errno.ENETUNREACH, Errno.EHOSTUNREACH, Errno.EADDRNOTAVAIL, Errno.EAFNOSUPPORT];
  return noRoute.includes(error) ? "there is no route to it" : errnoName(error);
}
