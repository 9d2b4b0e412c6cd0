import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { profileOf, secretOf } from "../../../services/forwarder/control/sa_specs.ts";
import type { AssociationSpec, Order, Report, SaSpec } from "../../../services/forwarder/plane/orders.ts";
import { ipPacket } from "../../../services/forwarder/packet/build.ts";
import { Arena, FRAME_BYTES, PLANE_ARENA_BYTES } from "../../../services/forwarder/memory/arena.ts";
import { Cells, newChunk } from "../../../services/forwarder/memory/cells.ts";
import { DataPlane } from "../../../services/forwarder/plane/data_plane.ts";
import { endsOf } from "../../../services/forwarder/memory/ends.ts";
import type { FindSocket, Message } from "../../../services/forwarder/plane/environment.ts";
import { flowMemory } from "../../../services/forwarder/memory/flow_table.ts";
import { SequenceCounter } from "../../../services/forwarder/memory/ledger.ts";
import { portableCiphers } from "../../../services/forwarder/plane/portable_cipher.ts";
import { EspTransform } from "../../../shared/esp/esp_transform.ts";
import type { Hit } from "../../../shared/net/hit.ts";
import { type IpAddress, ipToBytes } from "../../../shared/net/ip.ts";
import type { Path } from "../../../shared/net/path.ts";
import { Counters } from "../../../shared/runtime/counters.ts";
import { gather } from "../../sim/rig/inline_plane.ts";
import { VirtualClock } from "../../sim/rig/virtual_clock.ts";

export const [LOCAL, PEER] = ["2001:22::1", "2001:22::2"] as Hit[];
export const [LOCAL_LSI, PEER_LSI] = ["198.19.0.1", "198.19.0.2"] as IpAddress[];
export const PATH = { remote: { address: "192.0.2.2", port: 10500 }, local: "192.0.2.1", ifindex: 3 } as Path;
export const [ICMP, TCP, UDP, FRAGMENT, ICMPV6, OPTIONS] = [1, 6, 17, 44, 58, 60];
export const [SYN, PSH, ACK] = [2, 8, 16];

const [INBOUND, OUTBOUND] = [1, 2];

const keysOf = (spi: number) => ({
  suite: 13,
  encryption: new Uint8Array(20).fill(spi),
  authentication: new Uint8Array(),
});

function sa(spi: number): SaSpec {
  return { pair: 0, spi, secret: secretOf(keysOf(spi)), profile: profileOf(keysOf(spi), {})!, cell: spi };
}

/** One packet thread's data plane with one association, between a test's "kernel" and a test's "peer". */
export class PlaneRig {
  readonly clock = new VirtualClock();
  readonly counters = new Counters();
  readonly reports: Report[] = [];
  /** The messages that the wire took, each as its datagrams. */
  readonly messages: { path: Path; datagrams: Uint8Array[]; trafficClass: number }[] = [];
  /** The frames that the TUN device took, with their offload header. */
  readonly frames: Buffer[] = [];
  readonly spec: AssociationSpec;
  readonly counter: SequenceCounter;
  linkMtu = 1500;
  sendError: (message: Message) => number = () => 0;
  writeError: (frame: Buffer) => number = () => 0;
  findSocket: FindSocket = () => "none";
  sequence = 0;
  /** The DSCP and ECN bits with which datagrams arrive. */
  outerClass = 0;
  readonly #arena = new Arena(PLANE_ARENA_BYTES + 2 * FRAME_BYTES);
  readonly #input = this.#arena.allocate(2 * FRAME_BYTES);
  readonly #plane: DataPlane;

  constructor(changes: Partial<AssociationSpec> = {}) {
    const arena = this.#arena;
    this.#plane = new DataPlane({
      options: { shared: true, flows: flowMemory(16), seed: 7, offloads: { tunTcp: true, tunUdp: true, udp: true } },
      arena,
      clock: this.clock,
      counters: this.counters,
      tun: {
        write: (parts, count) => {
          const frame = gather(parts, count, (at, length) => arena.slice(at, length));
          const errno = this.writeError(frame);
          if (errno === 0) this.frames.push(frame);
          return errno;
        },
      },
      wire: {
        send: (messages, first) => {
          const { route: { path }, at, length, segment, trafficClass } = messages[first];
          const errno = this.sendError(messages[first]);
          if (errno !== 0) return -errno;
          const datagrams = [];
          for (let done = 0; done < length; done += segment) {
            datagrams.push(arena.slice(at + done, Math.min(segment, length - done)));
          }
          this.messages.push({ path, datagrams, trafficClass });
          return 1;
        },
        lookUp: () => ({ source: PATH.local!, mtu: this.linkMtu }),
        setSparePorts() {},
      },
      findSocket: (...question) => this.findSocket(...question),
      makeCipher: portableCiphers(arena),
      report: (report) => this.reports.push(report),
    });
    this.spec = {
      local: LOCAL,
      peer: PEER,
      ledger: 0,
      inbound: [sa(INBOUND)],
      outbound: [sa(OUTBOUND)],
      routes: [{ pair: 0, path: PATH, verified: true, silenceAfter: 300 }],
      access: "everything",
      ...changes,
    };
    const [cells, memory] = [new Cells(), newChunk()];
    cells.add(memory);
    this.counter = new SequenceCounter(cells, OUTBOUND);
    this.obey({ kind: "chunk", memory });
    this.obey({ kind: "policy", policy: { locals: [LOCAL], named: [PEER], serves: false, relays: false } });
    this.obey({ kind: "lsis", entries: [{ hit: LOCAL, lsi: LOCAL_LSI }, { hit: PEER, lsi: PEER_LSI }] });
    this.update({});
  }

  obey(order: Order): void {
    this.#plane.obey(order);
    this.#plane.flush();
  }

  update(changes: Partial<AssociationSpec>): void {
    this.obey({ kind: "association", spec: { ...Object.assign(this.spec, changes) } });
  }

  wait(duration: number): void {
    this.clock.run(duration);
    this.#plane.flush();
  }

  /** A program's packet, which the kernel has left to be cut at `gsoSize` if that is given. */
  fromProgram(packet: Uint8Array, gsoSize = 0): void {
    const header = Buffer.alloc(10);
    header.writeUint16LE(gsoSize, 4);
    this.fromTun(Buffer.concat([header, packet]));
  }

  fromTun(frame: Uint8Array): void {
    this.#arena.bytes.set(frame, this.#input);
    this.#plane.fromTun(this.#input, frame.length);
    this.#plane.flush();
  }

  /** One batch. */
  fromWire(datagrams: Uint8Array[], path = PATH, protocol = UDP): void {
    let at = this.#input;
    for (const datagram of datagrams) {
      this.#arena.bytes.set(datagram, at);
      this.#plane.fromWire(protocol, endsOf(path), at, datagram.length, this.outerClass);
      at += datagram.length;
    }
    this.#plane.flush();
  }

  /** The ESP packet that the peer would send. */
  sealed(nextHeader: number, payload: Uint8Array, sequence = ++this.sequence): Uint8Array {
    return new EspTransform(keysOf(INBOUND)).seal(INBOUND, sequence, { nextHeader, payload });
  }

  /** Says whether the peer's payloads, sent as one batch, gave the TUN device anything. */
  fromPeer(nextHeader: number, ...payloads: Uint8Array[]): boolean {
    const before = this.frames.length;
    this.fromWire(payloads.map((payload) => this.sealed(nextHeader, payload)));
    return this.frames.length > before;
  }

  /** Takes what has been sent, as the peer would read it. */
  takeSent(high = 0): { nextHeader: number; payload: Buffer; size: number }[] {
    return this.messages.splice(0).flatMap(({ datagrams }) => datagrams).map((datagram) => {
      const opened = new EspTransform(keysOf(OUTBOUND)).open(datagram, high);
      assert.ok(typeof opened !== "string", opened as string);
      return { nextHeader: opened.nextHeader, payload: Buffer.from(opened.payload), size: 28 + datagram.length };
    });
  }

  /** The IP packet of the last frame. */
  get delivered(): Buffer {
    return this.frames.at(-1)!.subarray(10);
  }
}

/** Zero for a payload with a good checksum. Written apart from the product's, so that it checks it. */
export function checksumOf(source: IpAddress, target: IpAddress, protocol: number, payload: Uint8Array): number {
  const pseudo = [...ipToBytes(source), ...ipToBytes(target), 0, protocol, payload.length >> 8, payload.length & 0xff];
  const bytes = [...protocol === ICMP ? [] : pseudo, ...payload];
  return 0xffff - (bytes.reduce((sum, byte, i) => sum + (i % 2 ? byte : byte << 8), 0) % 0xffff || 0xffff);
}

export const pattern = (length: number): Buffer => Buffer.from(Array.from({ length }, (_, i) => i * 7 % 251));

/** With a checksum over the HITs. `from` and `to` are ports. */
export function tcp(from: number, to: number, flags: number, data: Uint8Array = Buffer.alloc(0), sequence = 0): Buffer {
  const segment = Buffer.concat([Buffer.alloc(20), Buffer.of(1, 1, 8, 10, 0, 0, 0, 1, 0, 0, 0, 2), data]);
  segment.writeUint16BE(from, 0);
  segment.writeUint16BE(to, 2);
  segment.writeUint32BE(sequence >>> 0, 4);
  segment.writeUint16BE(8 << 12 | flags, 12);
  segment.writeUint16BE(checksumOf(LOCAL, PEER, TCP, segment), 16);
  return segment;
}

export function udp(from: number, to: number, data: Uint8Array = pattern(5)): Buffer {
  const datagram = Buffer.concat([Buffer.alloc(8), data]);
  datagram.writeUint16BE(from, 0);
  datagram.writeUint16BE(to, 2);
  datagram.writeUint16BE(datagram.length, 4);
  datagram.writeUint16BE(checksumOf(LOCAL, PEER, UDP, datagram), 6);
  return datagram;
}

export function icmp(type: number, code: number, rest: number, body: Uint8Array = pattern(16)): Buffer {
  const message = Buffer.concat([Buffer.of(type, code, 0, 0, 0, 0, 0, 0), body]);
  message.writeUint32BE(rest, 4);
  return message;
}

export function fragment(protocol: number, id: number, offset: number, more: boolean, data: Uint8Array): Buffer {
  return Buffer.concat([Buffer.of(protocol, 0, offset >> 8, offset & 0xf8 | Number(more), 0, 0, 0, id), data]);
}

export function packet(
  protocol: number,
  payload: Uint8Array,
  source: IpAddress = LOCAL,
  target: IpAddress = PEER,
): Buffer {
  return Buffer.from(ipPacket({ source: ipToBytes(source), target: ipToBytes(target) }, protocol, payload));
}

export const lsiPacket = (protocol: number, payload: Uint8Array): Buffer =>
  packet(protocol, payload, LOCAL_LSI, PEER_LSI);
