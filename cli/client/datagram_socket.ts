import { Errno, SystemError } from "../../shared/linux/errno.ts";
import {
  AF_INET,
  AF_INET6,
  errno,
  libc,
  MSG_DONTWAIT,
  must,
  POLLIN,
  setOption,
  SOCK_CLOEXEC,
  SOL_SOCKET,
} from "../../shared/linux/libc.ts";
import { SO_MARK, SOCKET_MARK } from "../../shared/linux/socket_mark.ts";
import { ipFamily, ipToBytes } from "../../shared/net/ip.ts";
import type { Endpoint } from "../../shared/net/path.ts";
import type { Millis } from "../../shared/runtime/clock.ts";
import { u16 } from "../../shared/wire/bytes.ts";

const families = { 4: { domain: AF_INET, addressAt: 4 }, 6: { domain: AF_INET6, addressAt: 8 } } as const;
const SOCKADDR_BYTES = 28;
const MAX_DATAGRAM_BYTES = 4096;

/** A connected socket with which a diagnostic asks and waits for the answer. Each call may throw a SystemError. */
export class DatagramSocket implements Disposable {
  readonly #fd: number;

  /** `type` and `protocol` are those of socket(2). As root, a `marked` socket is routed as the forwarder's are, past any exit. */
  constructor({ address, port }: Endpoint, type: number, protocol = 0, { marked = false } = {}) {
    const { domain, addressAt } = families[ipFamily(address)];
    const target = new Uint8Array(SOCKADDR_BYTES);
    target.set([domain, 0, ...u16(port)]);
    target.set(ipToBytes(address), addressAt);
    this.#fd = must(libc.socket(domain, type | SOCK_CLOEXEC, protocol), "open a socket");
    if (marked) setOption(this.#fd, SOL_SOCKET, SO_MARK, SOCKET_MARK);
    if (libc.connect(this.#fd, target, SOCKADDR_BYTES) === 0) return;
    const error = new SystemError(`connect to ${address}`, errno());
    libc.close(this.#fd);
    throw error;
  }

  setOption(level: number, option: number, value: number): void {
    setOption(this.#fd, level, option, value);
  }

  /** Sends the question up to `attempts` times, until `read` accepts a datagram as its answer. */
  async ask<Answer>(
    question: Uint8Array,
    read: (datagram: Uint8Array) => Answer | undefined,
    { attempts, patience }: { attempts: number; patience: Millis },
  ): Promise<{ answer: Answer; roundTrip: Millis } | undefined> {
    for (let attempt = 0; attempt < attempts; attempt++) {
      const start = performance.now();
      must(libc.send(this.#fd, question.slice(), question.length, 0), "send");
      for (let left = patience; left > 0; left = start + patience - performance.now()) {
        await libc.pollInBackground(Int32Array.of(this.#fd, POLLIN), 1, Math.ceil(left));
        const buffer = new Uint8Array(MAX_DATAGRAM_BYTES);
        const length = libc.recv(this.#fd, buffer, buffer.length, MSG_DONTWAIT);
        if (length < 0 && errno() === Errno.EAGAIN) continue;
        const answer = read(buffer.subarray(0, must(length, "receive")));
        if (answer !== undefined) return { answer, roundTrip: performance.now() - start };
      }
    }
  }

  [Symbol.dispose](): void {
    libc.close(this.#fd);
  }
}
