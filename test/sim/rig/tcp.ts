import { Buffer } from "node:buffer";
import type { Connection, ConnectionEvents, Tcp } from "../../../services/forwarder/control/machine.ts";
import { ipPacket, splitIpPacket } from "../../../services/forwarder/packet/build.ts";
import { type Hit, hitFromBytes, hitToBytes } from "../../../shared/net/hit.ts";
import type { Clock, Timer } from "../../../shared/runtime/clock.ts";
import type { Host } from "./host.ts";

const TCP = 6;
const [FIN, SYN, RST, ACK] = [1, 2, 4, 16];
/** Small and odd, so that HIP packets are cut in every way. */
const SEGMENT_BYTES = 333;
const RETRANSMIT_AFTER = 200;
const MAX_RETRANSMISSIONS = 7;

interface Ends {
  local: Hit;
  peer: Hit;
  port: number;
  peerPort: number;
}

interface Socket extends Ends {
  events?: ConnectionEvents & { opened?(): void };
  established: boolean;
  /** Sequence numbers count segments, and the SYN is number 0. */
  unacknowledged: { sequence: number; flags: number; data: Uint8Array }[];
  next: number;
  expected: number;
  retransmissions: number;
  timer?: Timer;
}

const nameOf = ({ local, peer, port, peerPort }: Ends) => `${local} ${port} ${peer} ${peerPort}`;
const stacks = new WeakMap<Host, SimulatedTcp>();

/** The TCP stack of a host's running forwarder. */
export function tcpOf(host: Host): SimulatedTcp {
  return stacks.get(host)!;
}

/** As much of TCP as ESP-TCP needs. Its segments really pass through the forwarder, its filter and the network. */
export class SimulatedTcp implements Tcp {
  /** It answers every SYN with a reset. */
  refusing = false;
  readonly #listeners = new Map<string, Parameters<Tcp["listen"]>[2]>();
  readonly #sockets = new Map<string, Socket>();
  #lastPort: number;

  constructor(private readonly clock: Clock, private readonly host: Host) {
    this.#lastPort = stacks.has(host) ? tcpOf(host).#lastPort : 50_000;
    stacks.set(host, this);
  }

  get connections(): number {
    return [...this.#sockets.values()].filter(({ established, events }) => established && events).length;
  }

  /** Resets every connection, as `ss -K` does. */
  reset(): void {
    for (const socket of this.#sockets.values()) {
      this.#transmit(socket, RST, 0, 0);
      this.#drop(socket);
    }
  }

  listen(local: Hit, port: number, accept: Parameters<Tcp["listen"]>[2]): { close(): void } {
    this.#listeners.set(`${local} ${port}`, accept);
    return { close: () => this.#listeners.delete(`${local} ${port}`) };
  }

  connect(local: Hit, peer: Hit, port: number, events: Socket["events"]): Connection {
    const socket = this.#open({ local, peer, port: ++this.#lastPort, peerPort: port });
    socket.events = events;
    return this.#connection(socket);
  }

  receive(packet: Uint8Array): void {
    const ip = splitIpPacket(packet);
    if (ip?.protocol !== TCP || ip.source.length !== 16) return;
    const segment = Buffer.from(ip.payload);
    const [peerPort, port] = [segment.readUint16BE(0), segment.readUint16BE(2)];
    const ends = { local: hitFromBytes(ip.target), peer: hitFromBytes(ip.source), port, peerPort };
    this.clock.after(0, () => this.#handle(ends, segment));
  }

  #handle(ends: Ends, segment: Buffer): void {
    const [sequence, acknowledged, flags] = [segment.readUint32BE(4), segment.readUint32BE(8), segment[13]];
    let socket = this.#sockets.get(nameOf(ends));
    if (flags & RST) return socket && this.#drop(socket);
    if (!socket && flags === SYN && !this.refusing && this.#listeners.has(`${ends.local} ${ends.port}`)) {
      socket = this.#open(ends, 1);
      return;
    }
    if (!socket) return this.#transmit(ends, RST | ACK, 0, 0);
    if (flags & ACK && socket.unacknowledged[0]?.sequence < acknowledged) {
      socket.unacknowledged = socket.unacknowledged.filter((sent) => sent.sequence >= acknowledged);
      socket.retransmissions = 0;
      this.#arm(socket);
      if (!socket.established) this.#establish(socket);
    }
    if (!(flags & (SYN | FIN)) && segment.length === 20) return;
    const fresh = sequence === socket.expected;
    if (fresh) socket.expected++;
    this.#transmit(socket, ACK, socket.next, socket.expected);
    if (fresh && flags & FIN) this.#drop(socket);
    else if (fresh && segment.length > 20) socket.events?.data(new Uint8Array(segment.subarray(20)));
  }

  #open(ends: Ends, expected = 0): Socket {
    const socket: Socket = { ...ends, established: false, unacknowledged: [], next: 0, expected, retransmissions: 0 };
    this.#sockets.set(nameOf(ends), socket);
    this.#queue(socket, expected ? SYN | ACK : SYN);
    return socket;
  }

  #establish(socket: Socket): void {
    socket.established = true;
    if (socket.events) return socket.events.opened?.();
    const connection = this.#connection(socket);
    socket.events = this.#listeners.get(`${socket.local} ${socket.port}`)?.(socket.peer, connection);
    if (!socket.events) connection.close();
  }

  #connection(socket: Socket): Connection {
    return {
      write: (bytes) => {
        for (let at = 0; at < bytes.length; at += SEGMENT_BYTES) {
          this.#queue(socket, ACK, bytes.slice(at, at + SEGMENT_BYTES));
        }
      },
      close: () => {
        socket.events = undefined;
        if (socket.established && this.#sockets.has(nameOf(socket))) this.#queue(socket, FIN | ACK);
        else this.#drop(socket);
      },
    };
  }

  #queue(socket: Socket, flags: number, data: Uint8Array = new Uint8Array()): void {
    const sequence = socket.next++;
    if (socket.unacknowledged.push({ sequence, flags, data }) === 1) this.#arm(socket);
    this.clock.after(0, () => this.#transmit(socket, flags, sequence, socket.expected, data));
  }

  #arm(socket: Socket): void {
    socket.timer?.cancel();
    if (socket.unacknowledged.length === 0) return;
    socket.timer = this.clock.after(RETRANSMIT_AFTER * 2 ** socket.retransmissions, () => {
      if (socket.retransmissions++ === MAX_RETRANSMISSIONS) return this.#drop(socket);
      for (const { flags, sequence, data } of socket.unacknowledged) {
        this.#transmit(socket, flags, sequence, socket.expected, data);
      }
      this.#arm(socket);
    });
  }

  #drop(socket: Socket): void {
    const { events } = socket;
    socket.events = undefined;
    socket.timer?.cancel();
    this.#sockets.delete(nameOf(socket));
    events?.closed();
  }

  /** The forwarder writes the checksum. */
  #transmit(ends: Ends, flags: number, sequence: number, acknowledged: number, data: Uint8Array = new Uint8Array()) {
    const segment = Buffer.concat([new Uint8Array(20), data]);
    segment.writeUint16BE(ends.port, 0);
    segment.writeUint16BE(ends.peerPort, 2);
    segment.writeUint32BE(sequence, 4);
    segment.writeUint32BE(acknowledged, 8);
    segment.writeUint16BE(5 << 12 | flags, 12);
    this.host.programs.write(ipPacket({ source: hitToBytes(ends.local), target: hitToBytes(ends.peer) }, TCP, segment));
  }
}
