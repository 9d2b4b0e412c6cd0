/**
 * V8 compiles a function when it is first called, and optimises it after thousands of calls. A quiet host would never get
 * there, and would take twice as long over each packet. So each packet thread starts by letting two throw-away loops
 * talk over loopback, with socket pairs for TUN devices. They share nothing with the real loop but their code.
 * "Tuning" in docs/performance.md has what this gains.
 */
import { SystemError } from "../../../../shared/linux/errno.ts";
import { libc, MSG_DONTWAIT, must, SOCK_CLOEXEC, SOCK_NONBLOCK } from "../../../../shared/linux/libc.ts";
import { type Hit, hitToBytes } from "../../../../shared/net/hit.ts";
import type { IpAddress } from "../../../../shared/net/ip.ts";
import type { Path } from "../../../../shared/net/path.ts";
import type { Millis } from "../../../../shared/runtime/clock.ts";
import type { Order, SaSpec } from "../../plane/orders.ts";
import { type Addresses, icmpMessage, ipPacket } from "../../packet/build.ts";
import { EchoPurpose, ownEcho } from "../../packet/echo.ts";
import {
  Hip,
  HIP_HEADER_BYTES,
  Icmp6Type,
  IPV6_HEADER_BYTES,
  Protocol,
  Tcp,
  TcpFlag,
  Udp,
  Vnet,
  VNET_HEADER_BYTES,
  VNET_NEEDS_CHECKSUM,
} from "../../packet/headers.ts";
import { newChunk } from "../../memory/cells.ts";
import type { MakeCipher, PlaneOptions } from "../../plane/environment.ts";
import { flowMemory } from "../../memory/flow_table.ts";
import type { NativeArena } from "../native_arena.ts";
import { PacketLoop } from "./packet_loop.ts";
import { openLoopback } from "../sockets/sockets.ts";

/** The default ESP suite, aes128-gcm16. */
export const REHEARSED_SUITE = 13;

const AF_UNIX = 1;
const SOCK_SEQPACKET = 5;
const LOOPBACKS = ["127.0.0.1", "::1"] as IpAddress[];
const LOOPBACK_IFINDEX = 1;
/** Half of all real SPIs are too large for V8's small integers. */
const LARGE_SPI = 2 ** 31;
const SEGMENT_BYTES = 1406;
const ONE = BigUint64Array.of(1n);

/**
 * V8 throws optimised code away when it meets a case that it has not seen. So several short-lived pairs of loops first
 * play the rare cases, and only the last pair plays all the rounds.
 */
const LIVES = 6;
const ROUNDS = 4000;
/** A slow or busy machine plays fewer rounds rather than start late. */
const LONGEST: Millis = 600;

type Ciphers = (arena: NativeArena) => MakeCipher;
type Frame = Uint8Array<ArrayBuffer>;

/** Each loop posts to a different function, so that V8 does not optimise the call for a single target. */
const discards = [(): void => {}, (): void => {}];

class Actor {
  readonly hit: Hit;
  readonly path: Path;
  readonly loop: PacketLoop;
  readonly #program: number;
  readonly #doorbell: number;
  readonly #sink = new Uint8Array(1);

  constructor(
    readonly number: number,
    address: IpAddress,
    options: PlaneOptions,
    ciphers: Ciphers,
    descriptors: number[],
  ) {
    const pair = new Int32Array(2);
    must(libc.socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_NONBLOCK | SOCK_CLOEXEC, 0, pair), "make a socket pair");
    descriptors.push(...pair, this.#doorbell = libc.eventfd(0, SOCK_CLOEXEC));
    const { socket, port } = openLoopback(address);
    descriptors.push(socket.fd);
    this.#program = pair[0];
    this.hit = `2001:20::${number}` as Hit;
    this.path = { remote: { address, port } };
    const queue = { read: pair[1], write: pair[1] };
    // A real loop has to pass over other sockets to find the one that it sends by.
    const sockets = [{ ...socket, protocol: Protocol.ESP, sendOnly: true }, socket];
    const setup = { options: { ...options, flows: flowMemory(1) }, queue, sockets, port, gro: true };
    this.loop = new PacketLoop(
      { ...setup, doorbell: this.#doorbell, unread: new Int32Array(new SharedArrayBuffer(4)) },
      ciphers,
      discards[number - 1],
    );
  }

  obey(...orders: Order[]): void {
    libc.write(this.#doorbell, Deno.UnsafePointer.of(ONE), ONE.byteLength);
    this.loop.turn(false);
    this.loop.obey(structuredClone(orders));
  }

  send(frame: Frame, to: Actor, copies = 1): void {
    for (let i = 0; i < copies; i++) libc.send(this.#program, frame, frame.length, MSG_DONTWAIT);
    this.loop.turn(false);
    to.loop.turn(false);
    for (let i = 0; i < copies; i++) libc.recv(to.#program, to.#sink, 1, MSG_DONTWAIT);
  }
}

/** The last two actors are kept, since V8 drops optimised code once no object has the shapes that it was made for. */
let actors: Actor[] = [];

export function rehearse(options: PlaneOptions, ciphers: Ciphers): void {
  for (let life = 1; life <= LIVES; life++) {
    const descriptors: number[] = [];
    actors = [];
    try {
      for (const number of [1, 2]) {
        actors.push(new Actor(number, LOOPBACKS[life === LIVES ? 0 : life % 2], options, ciphers, descriptors));
      }
      play(actors[0], actors[1], life < LIVES ? 5 : ROUNDS);
    } catch (error) {
      // Without a loopback address there is no rehearsal, and the first packets are slower.
      if (!(error instanceof SystemError)) throw error;
    } finally {
      for (const { loop } of actors) loop.close();
      for (const fd of descriptors) libc.close(fd);
    }
  }
}

function play(alice: Actor, bob: Actor, rounds: number): void {
  const [request, reply] = [echoFrame(alice, bob, Icmp6Type.ECHO), echoFrame(bob, alice, Icmp6Type.ECHO_REPLY)];
  const encryption = crypto.getRandomValues(new Uint8Array(20));
  const sides = [[alice, bob], [bob, alice]];
  for (const [self, peer] of sides) {
    self.obey({ kind: "chunk", memory: newChunk() });
    self.obey({ kind: "policy", policy: { locals: [self.hit], named: [peer.hit], serves: false, relays: false } });
  }
  alice.send(request, bob);
  for (const [self, peer] of sides) self.obey(hipPacket(self, peer));
  for (const [self, peer] of [...sides, ...sides]) self.obey(association(self, peer, encryption));
  for (const [self, peer] of sides) self.obey(probe(self, peer), hipPacket(self, peer), { kind: "report-next-packet" });
  for (const [self, peer] of sides) {
    for (const segments of [1, 3]) self.send(tcpFrame(self, peer, segments), peer, 2);
    self.send(udpFrame(self, peer), peer, 3);
  }
  for (let i = 0, end = performance.now() + LONGEST; i < rounds && performance.now() < end; i++) {
    alice.send(request, bob);
    bob.send(reply, alice);
  }
  alice.obey(hipPacket(alice, bob));
}

function addresses(from: Actor, to: Actor): Addresses {
  return { source: hitToBytes(from.hit), target: hitToBytes(to.hit) };
}

function frame(from: Actor, to: Actor, protocol: number, payload: Uint8Array): Frame {
  return Uint8Array.of(...new Uint8Array(VNET_HEADER_BYTES), ...ipPacket(addresses(from, to), protocol, payload));
}

function echoFrame(from: Actor, to: Actor, type: number): Frame {
  const message = icmpMessage(addresses(from, to), { type, code: 0, rest: 0xabcd_0001, body: new Uint8Array(56) });
  return frame(from, to, Protocol.ICMPV6, message);
}

/** As the kernel hands it over: uncut, and with its checksum left to be done. */
function tcpFrame(from: Actor, to: Actor, segments: number): Frame {
  const packet = new Uint8Array(32 + segments * SEGMENT_BYTES).fill(0xab);
  packet.set([8 << 4, TcpFlag.ACK], Tcp.DATA_OFFSET);
  return offloaded(frame(from, to, Protocol.TCP, packet), Tcp.CHECKSUM, segments > 1 ? SEGMENT_BYTES : 0);
}

function udpFrame(from: Actor, to: Actor): Frame {
  const datagram = new Uint8Array(72).fill(0xab);
  datagram.set([0, datagram.length], Udp.LENGTH);
  return offloaded(frame(from, to, Protocol.UDP, datagram), Udp.CHECKSUM, 0);
}

function offloaded(frame: Frame, checksumOffset: number, gsoSize: number): Frame {
  const view = new DataView(frame.buffer);
  view.setUint8(Vnet.FLAGS, VNET_NEEDS_CHECKSUM);
  view.setUint16(Vnet.GSO_SIZE, gsoSize, true);
  view.setUint16(Vnet.SUM_START, IPV6_HEADER_BYTES, true);
  view.setUint16(Vnet.SUM_OFFSET, checksumOffset, true);
  return frame;
}

function hipPacket(from: Actor, to: Actor): Order {
  const packet = new Uint8Array(HIP_HEADER_BYTES);
  packet[Hip.LENGTH] = HIP_HEADER_BYTES / 8 - 1;
  packet.set(hitToBytes(from.hit), Hip.SENDER);
  packet.set(hitToBytes(to.hit), Hip.RECEIVER);
  return { kind: "hip", packet, path: to.path };
}

function association(self: Actor, peer: Actor, encryption: Uint8Array): Order {
  const format = { headerBytes: 16, blockBytes: 4, icvBytes: 16 };
  const profile = { name: "rehearsed", suite: REHEARSED_SUITE, dialect: {}, format };
  const sa = (spi: number): SaSpec => ({
    pair: 0,
    spi: LARGE_SPI + spi,
    secret: `${encryption.with(0, spi).toBase64()} `,
    profile,
    cell: spi,
  });
  const sas = { inbound: [sa(self.number)], outbound: [sa(peer.number)] };
  const routes = [{ pair: 0, path: peer.path, verified: true, silenceAfter: 1 }];
  return {
    kind: "association",
    spec: { local: self.hit, peer: peer.hit, ledger: 0, ...sas, routes, access: "everything" },
  };
}

function probe(from: Actor, to: Actor): Order {
  const payload = ownEcho(addresses(from, to), Icmp6Type.ECHO, EchoPurpose.PROBE, 0);
  const key = { local: from.hit, peer: to.hit };
  const path = { ...to.path, ifindex: LOOPBACK_IFINDEX };
  return {
    kind: "inject",
    injection: { key, nextHeader: Protocol.ICMPV6, payload, pair: 0, path, paid: false },
  };
}
