import { Errno } from "../../../../shared/linux/errno.ts";
import { Protocol } from "../../packet/headers.ts";
import type { Environment, Message } from "../environment.ts";
import type { Route } from "../route.ts";

export const MAX_MESSAGES = 64;
const BUFFER_BYTES = 192 * 1024;
/** The kernel's bounds on one UDP_SEGMENT message. */
const MAX_SEGMENTS = 64;
const MAX_MESSAGE_BYTES = 0xffff - 48;

/** The errors that say that an address, a link or a route has gone. */
const PATH_GONE: readonly number[] = [
  Errno.ENETUNREACH,
  Errno.EHOSTUNREACH,
  Errno.ENETDOWN,
  Errno.ENODEV,
  Errno.EADDRNOTAVAIL,
  Errno.EINVAL,
];

/** Collects outgoing datagrams, joins runs of them for UDP GSO, and sends them with few system calls. */
export class Outbox {
  /** Offered each datagram whose path has gone; says whether it has kept a copy. */
  onPathGone: (route: Route, at: number, length: number) => boolean = () => false;
  readonly #environment: Environment;
  readonly #start: number;
  readonly #messages: Message[] = [];
  #count = 0;
  #end: number;
  /** How many more datagrams can join the last message. */
  #room = 0;
  #gso: boolean;

  constructor(environment: Environment) {
    this.#environment = environment;
    this.#start = this.#end = environment.arena.allocate(BUFFER_BYTES);
    this.#gso = environment.options.offloads.udp;
  }

  /** Returns where to write a datagram, which must be complete before the next call. */
  reserve(route: Route, length: number, trafficClass: number): number {
    if (this.#end + length > this.#start + BUFFER_BYTES) this.flush();
    if (this.#room > 0) {
      const last = this.#messages[this.#count - 1];
      const isAlike = last.route === route && last.trafficClass === trafficClass;
      if (isAlike && length <= last.segment && last.length + length <= MAX_MESSAGE_BYTES) {
        last.length += length;
        this.#room = length < last.segment ? 0 : this.#room - 1;
        return (this.#end += length) - length;
      }
    }
    if (this.#count === MAX_MESSAGES) this.flush();
    const message = this.#messages[this.#count++] ??= { route, at: 0, length: 0, segment: 0, trafficClass: 0 };
    message.route = route;
    message.trafficClass = trafficClass;
    message.at = this.#end;
    message.length = message.segment = length;
    this.#room = this.#gso && route.protocol === Protocol.UDP ? MAX_SEGMENTS - 1 : 0;
    this.#end += length;
    return message.at;
  }

  add(route: Route, datagram: Uint8Array): void {
    this.#environment.arena.bytes.set(datagram, this.reserve(route, datagram.length, 0));
  }

  flush(): void {
    for (let next = 0; next < this.#count;) {
      const sent = this.#environment.wire.send(this.#messages, next, this.#count);
      if (sent > 0) next += sent;
      else this.#recover(this.#messages[next++], -sent);
    }
    this.#count = this.#room = 0;
    this.#end = this.#start;
  }

  /**
   * A joined message fails with EIO where the device cannot checksum, and with EINVAL or EMSGSIZE where a segment exceeds
   * the MTU; but EINVAL is also a source address that has gone. Sending its datagrams singly tells these apart.
   */
  #recover({ route, at, length, segment, trafficClass }: Message, errno: number): void {
    const { wire, counters } = this.#environment;
    const retry = segment < length && (errno === Errno.EIO || errno === Errno.EINVAL || errno === Errno.EMSGSIZE);
    let passedSingly = false;
    for (let start = at; start < at + length; start += segment) {
      const size = Math.min(segment, at + length - start);
      const result = retry
        ? wire.send([{ route, at: start, length: size, segment: size, trafficClass }], 0, 1)
        : -errno;
      if (result > 0) passedSingly = true;
      else if (-result === Errno.EAGAIN || -result === Errno.ENOBUFS) counters.drop("send-queue-full");
      else if (!PATH_GONE.includes(-result)) counters.drop("send-failed");
      else if (!this.onPathGone(route, start, size)) counters.drop("no-route");
    }
    if (!passedSingly) return;
    route.kernelMtu = wire.lookUp(route.path)?.mtu ?? 0;
    if (this.#gso && (errno === Errno.EIO || segment + route.outerBytes <= route.kernelMtu)) {
      this.#gso = false;
      this.#environment.report({ kind: "offload-failed", offload: "udp", errno });
    }
  }
}
