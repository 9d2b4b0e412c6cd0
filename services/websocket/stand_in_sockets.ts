/** The UDP sockets on loopback. They go through libc for GSO and GRO, which pass up to 64 datagrams in one call. */
import { Epoll } from "../../shared/linux/epoll.ts";
import { SystemError } from "../../shared/linux/errno.ts";
import {
  AF_INET,
  errno,
  libc,
  must,
  setOption,
  SO_RCVBUF,
  SOCK_CLOEXEC,
  SOCK_DGRAM,
  SOCK_NONBLOCK,
  SOL_SOCKET,
} from "../../shared/linux/libc.ts";
import { type IpAddress, ipToBytes } from "../../shared/net/ip.ts";
import { LOOPBACK, STAND_IN_PORT } from "../../shared/net/stand_in.ts";
import type { Context } from "../../shared/runtime/context.ts";
import { MAX_RUN_BYTES, type Run } from "../../shared/websocket/protocol.ts";

const SOL_UDP = 17;
const UDP_SEGMENT = 103;
const UDP_GRO = 104;
const RECEIVE_BUFFER_BYTES = 1024 * 1024;
/** A busy socket gives way to the others after so many runs. */
const RUNS_PER_TURN = 16;

/** One `struct mmsghdr` of 64-bit Linux, and after it all that it points to. */
const Header = { NAME: 0, NAME_LENGTH: 8, VECTOR: 16, VECTORS: 24, CONTROL: 32, CONTROL_LENGTH: 40, LENGTH: 56 };
const Room = { NAME: 64, VECTOR: 80, CONTROL: 96, DATA: 128 };
const Control = { LEVEL: 8, TYPE: 12, DATA: 16 };
const SOCKADDR_BYTES = 16;
const CONTROL_BYTES = 24;

function socketAddress(address: IpAddress, port: number): Uint8Array<ArrayBuffer> {
  const bytes = new Uint8Array(SOCKADDR_BYTES);
  bytes.set([AF_INET, 0, port >> 8, port, ...ipToBytes(address)]);
  return bytes;
}

export interface StandInSocket {
  /** Sends to the forwarder. */
  send(run: Run): void;
  close(): void;
}

/** Gets what the forwarder has sent. Each run is valid only until the next is taken. */
export type Receiver = (runs: Iterable<Run>) => void;

export class StandInSockets {
  readonly #epoll = new Epoll();
  readonly #receivers = new Map<number, Receiver>();
  readonly #bytes = new Uint8Array(Room.DATA + MAX_RUN_BYTES);
  readonly #view = new DataView(this.#bytes.buffer);
  readonly #pointer = Deno.UnsafePointer.of(this.#bytes);

  constructor(private readonly context: Pick<Context, "settings" | "counters">) {
    const point = (at: number, to: number): void =>
      this.#view.setBigUint64(at, Deno.UnsafePointer.value(this.#pointer) + BigInt(to), true);
    point(Header.NAME, Room.NAME);
    point(Header.VECTOR, Room.VECTOR);
    point(Header.CONTROL, Room.CONTROL);
    point(Room.VECTOR, Room.DATA);
    this.#view.setUint32(Header.VECTORS, 1, true);
    this.#serve();
  }

  open(address: IpAddress, receive: Receiver): StandInSocket {
    const fd = must(libc.socket(AF_INET, SOCK_DGRAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0), "open a socket");
    if (libc.bind(fd, socketAddress(address, STAND_IN_PORT), SOCKADDR_BYTES) < 0) {
      const error = new SystemError(`bind UDP port ${STAND_IN_PORT} of ${address}`, errno());
      libc.close(fd);
      throw error;
    }
    setOption(fd, SOL_UDP, UDP_GRO, 1);
    setOption(fd, SOL_SOCKET, SO_RCVBUF, RECEIVE_BUFFER_BYTES);
    this.#epoll.watch(fd, fd);
    this.#receivers.set(fd, receive);
    const isOpen = (): boolean => this.#receivers.get(fd) === receive;
    return {
      send: (run) => void (isOpen() && this.#send(fd, run)),
      close: () => void (isOpen() && this.#receivers.delete(fd) && libc.close(fd)),
    };
  }

  async #serve(): Promise<never> {
    for (;;) {
      await this.#epoll.whenReady();
      for (let i = 0, ready = this.#epoll.wait(0); i < ready; i++) {
        const fd = this.#epoll.nameOf(i);
        this.#receivers.get(fd)?.(this.#runs(fd));
      }
    }
  }

  *#runs(fd: number): Generator<Run> {
    const view = this.#view;
    for (let i = 0; i < RUNS_PER_TURN; i++) {
      this.#prepare(MAX_RUN_BYTES, CONTROL_BYTES);
      if (libc.recvmmsg(fd, this.#pointer, 1, 0, null) < 1) return;
      const length = view.getUint32(Header.LENGTH, true);
      const isJoined = view.getUint32(Header.CONTROL_LENGTH, true) > 0;
      const size = isJoined ? view.getInt32(Room.CONTROL + Control.DATA, true) : length;
      // The forwarder holds its port on every address of the host.
      if (view.getUint16(Room.NAME + 2) === this.context.settings.port && length > 0) {
        yield { size, bytes: this.#bytes.subarray(Room.DATA, Room.DATA + length) };
      } else this.context.counters.drop("websocket-not-from-forwarder");
    }
  }

  #send(fd: number, { size, bytes }: Run): void {
    const view = this.#view;
    this.#bytes.set(bytes, Room.DATA);
    this.#bytes.set(socketAddress(LOOPBACK, this.context.settings.port), Room.NAME);
    view.setBigUint64(Room.CONTROL, BigInt(Control.DATA + 2), true);
    view.setInt32(Room.CONTROL + Control.LEVEL, SOL_UDP, true);
    view.setInt32(Room.CONTROL + Control.TYPE, UDP_SEGMENT, true);
    view.setUint16(Room.CONTROL + Control.DATA, size, true);
    this.#prepare(bytes.length, size < bytes.length ? CONTROL_BYTES : 0);
    if (libc.sendmmsg(fd, this.#pointer, 1, 0) === 1) return;
    if (size === bytes.length) return this.context.counters.drop("websocket-not-passed-on");
    // A kernel without UDP GSO still takes the datagrams one by one.
    for (let at = 0; at < bytes.length; at += size) {
      const datagram = bytes.subarray(at, at + size);
      this.#send(fd, { size: datagram.length, bytes: datagram });
    }
  }

  #prepare(dataBytes: number, controlBytes: number): void {
    this.#view.setUint32(Header.NAME_LENGTH, SOCKADDR_BYTES, true);
    this.#view.setUint32(Header.CONTROL_LENGTH, controlBytes, true);
    this.#view.setUint32(Room.VECTOR + 8, dataBytes, true);
  }
}
