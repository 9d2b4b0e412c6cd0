import { Errno, errnoName } from "../../shared/linux/errno.ts";
import {
  AF_INET,
  AF_INET6,
  errno,
  libc,
  MSG_DONTWAIT,
  POLLIN,
  setOption,
  SOCK_CLOEXEC,
  SOCK_DGRAM,
} from "../../shared/linux/libc.ts";
import { type Hit, hitVersion } from "../../shared/net/hit.ts";
import { ipFamily, ipToBytes } from "../../shared/net/ip.ts";
import type { Endpoint } from "../../shared/net/path.ts";
import type { Millis } from "../../shared/runtime/clock.ts";
import { concat, Malformed, u16 } from "../../shared/wire/bytes.ts";
import { appendParameters, buildPacket, MAX_PACKET_BYTES, Packet } from "../../shared/wire/packet.ts";
import { DH_GROUP_LIST } from "../../shared/wire/parameters/base.ts";
import { TLV_HEADER_BYTES } from "../../shared/wire/tlv.ts";

/** IP_PMTUDISC_PROBE and its IPv6 twin: never fragment, whatever the kernel believes of the path. */
const PMTUDISC_PROBE = 3;
const families = {
  4: { domain: AF_INET, level: 0, mtuDiscover: 10, addressAt: 4, headerBytes: 20 + 8 },
  6: { domain: AF_INET6, level: 41, mtuDiscover: 23, addressAt: 8, headerBytes: 40 + 8 },
} as const;
const SOCKADDR_BYTES = 28;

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
    const { address, port } = this.#endpoint;
    const { domain, level, mtuDiscover, addressAt } = families[ipFamily(address)];
    const target = new Uint8Array(SOCKADDR_BYTES);
    target.set([domain, 0, ...u16(port)]);
    target.set(ipToBytes(address), addressAt);
    const fd = libc.socket(domain, SOCK_DGRAM | SOCK_CLOEXEC, 0);
    try {
      if (fd < 0 || libc.connect(fd, target, SOCKADDR_BYTES) < 0) return { cause: describe(errno()) };
      setOption(fd, level, mtuDiscover, PMTUDISC_PROBE);
      return await this.#exchange(fd, size ? this.#padded(size - this.#headerBytes) : this.#i1, patience);
    } finally {
      libc.close(fd);
    }
  }

  async #exchange(fd: number, packet: Uint8Array, patience: Millis): Promise<Reply> {
    const datagram = new Uint8Array(concat(ZERO_MARKER, packet));
    for (let attempt = 0; attempt < ATTEMPTS; attempt++) {
      const start = performance.now();
      if (libc.send(fd, datagram, datagram.length, 0) < 0) return { cause: describe(errno()) };
      for (let left = patience; left > 0; left = start + patience - performance.now()) {
        await libc.pollInBackground(Int32Array.of(fd, POLLIN), 1, Math.ceil(left));
        const received = this.#receive(fd);
        if (received instanceof Packet) return { packet: received, roundTrip: performance.now() - start };
        if (received !== undefined && received !== Errno.EAGAIN) return { cause: describe(received) };
      }
    }
    return {};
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

  /** A HIP packet is a multiple of 8 bytes long; the rest trails it. */
  #padded(length: number): Uint8Array {
    const contents = new Uint8Array((length & ~7) - this.#i1.length - TLV_HEADER_BYTES);
    return concat(appendParameters(this.#i1, [{ type: PADDING_TYPE, contents }]), new Uint8Array(length & 7));
  }

  /** A HIP packet for this host, an errno, or nothing for any other datagram. */
  #receive(fd: number): Packet | number | undefined {
    const buffer = new Uint8Array(ZERO_MARKER.length + MAX_PACKET_BYTES);
    const length = libc.recv(fd, buffer, buffer.length, MSG_DONTWAIT);
    if (length < 0) return errno();
    try {
      const packet = Packet.parse(buffer.subarray(ZERO_MARKER.length, length));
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
