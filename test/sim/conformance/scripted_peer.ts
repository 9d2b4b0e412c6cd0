// A HIP host with no state machine: a test builds each of its packets, and may bend any of them. It shares the packet
// and key code with hipnet, which the captures of other hosts check, and none of signaling's logic.
import assert from "node:assert/strict";
import { icmpMessage } from "../../../services/forwarder/packet/build.ts";
import { type DhKey, generateDhKey } from "../../../services/signaling/core/diffie_hellman.ts";
import { hashes, hashOfHit } from "../../../shared/crypto/hashes.ts";
import { generateHostKey, type LocalIdentity } from "../../../shared/crypto/identity.ts";
import { type Drawn, type HipKeys, Keymat } from "../../../shared/crypto/keymat.ts";
import { puzzleTest } from "../../../shared/crypto/puzzle.ts";
import { EspTransform } from "../../../shared/esp/esp_transform.ts";
import { type Hit, hitToBytes } from "../../../shared/net/hit.ts";
import { espSuites } from "../../../shared/registry/esp_suites.ts";
import { hipCiphers } from "../../../shared/registry/hip_ciphers.ts";
import { notifyName } from "../../../shared/registry/notifications.ts";
import { lookUp } from "../../../shared/registry/registry.ts";
import type { Millis } from "../../../shared/runtime/clock.ts";
import { concat, Reader, u16, u32 } from "../../../shared/wire/bytes.ts";
import { hipChecksum } from "../../../shared/wire/checksum.ts";
import { appendMac, verifyMac } from "../../../shared/wire/mac.ts";
import { appendParameters, buildPacket, headerOffsets, Packet, type PacketType } from "../../../shared/wire/packet.ts";
import * as p from "../../../shared/wire/parameters/base.ts";
import { appendSignature, verifySignature } from "../../../shared/wire/signature.ts";
import { encodeTlv, type Tlv } from "../../../shared/wire/tlv.ts";
import { type Datagram, hipPacketOf, type IcmpError, protocols } from "../rig/datagram.ts";
import { Host } from "../rig/host.ts";
import { Network } from "../rig/network.ts";
import { type Configuration, Node } from "../rig/node.ts";

/** Changes a packet's parameters before its MAC and signature are made. */
export type Edit = (parameters: Tlv[]) => Tlv[];

export const adding = (...more: Tlv[]): Edit => (tlvs) => [...tlvs, ...more];
export const without = ({ type }: { type: number }): Edit => (tlvs) => tlvs.filter((tlv) => tlv.type !== type);
export const replacing = (...others: Tlv[]): Edit => (tlvs) => [
  ...tlvs.filter(({ type }) => !others.some((other) => other.type === type)),
  ...others,
];

export interface Bending {
  edit?: Edit;
  /** Changes the header or the padding, also before the MAC. */
  bytes?(packet: Uint8Array): void;
  spoil?: "mac" | "signature";
}

export interface PeerOptions {
  seed?: number;
  plainIp?: boolean;
  /** The node's. */
  settings?: Configuration;
  addresses?: string[];
  /** Replaces the peer's identity before the node lists it. */
  identity?(usual: LocalIdentity): LocalIdentity;
}

/** The mandatory algorithms, but for a quicker group. */
const [GROUP, CIPHER, SUITE] = [7, 2, 8];
const [ECHO, ECHO_REPLY] = [128, 129];
/** Longer than a round trip, and shorter than any retransmission. */
const ANSWER_TIME: Millis = 30;

export class ScriptedPeer {
  readonly net: Network;
  readonly node: Node;
  readonly host: Host;
  readonly identity: LocalIdentity;
  readonly hit: Hit;
  /** What the node has sent and the test has not yet taken. */
  readonly inbox: Packet[] = [];
  readonly icmp: IcmpError[] = [];
  dh: DhKey;
  nodeDh!: Uint8Array;
  keymat!: Keymat;
  keys!: Drawn<HipKeys>;
  /** The next unused byte of KEYMAT, and the SPIs on which each side receives. */
  index = 0;
  spi = 0x1000;
  nodeSpi = 0;
  nextId = 0;
  readonly #plainIp: boolean;
  #pongs = 0;
  #hostId!: Uint8Array;
  #nodeIdentity?: LocalIdentity;
  #sas?: { inbound: EspTransform; outbound: EspTransform; sequence: number };

  constructor(
    { seed, plainIp = false, settings, addresses = ["192.0.2.1"], identity = (usual) => usual }: PeerOptions = {},
  ) {
    const net = this.net = new Network({ seed });
    this.#plainIp = plainIp;
    this.identity = identity(generateHostKey("ecdsa-p256", net.random.bytes).identity(2));
    this.hit = this.identity.hit;
    this.dh = generateDhKey(GROUP, net.random.bytes);
    this.host = new Host(net, "peer");
    this.host.addInterface("eth0", ["198.51.100.1"]);
    this.host.attachForwarder({
      port: 10500,
      receive: (d) => this.#receive(d),
      icmp: (e) => this.icmp.push(e),
      fromTun() {},
    });
    const peers = [{ name: "peer", hit: this.hit, addresses: ["198.51.100.1"] }];
    this.node = new Node(net, "node", {
      addresses,
      settings: { transport: plainIp ? "ip" : "udp", peers, ...settings },
    });
    net.runFor(5);
  }

  get state(): string | undefined {
    return this.node.association(this.hit)?.state;
  }

  send(packet: Uint8Array): void {
    if (!this.#plainIp) return this.sendAs(protocols.udp, concat(u32(0), packet));
    const summed = packet.slice();
    summed.set(
      u16(hipChecksum(packet, this.host.sourceFor(this.node.address)!, this.node.address)),
      headerOffsets.checksum,
    );
    this.sendAs(protocols.hip, summed);
  }

  sendAs(protocol: number, payload: Uint8Array): void {
    const port = protocol === protocols.udp ? 10500 : 0;
    this.host.send({ destination: this.node.address, protocol, sourcePort: port, destinationPort: port, payload });
  }

  /** Sends a packet, and returns all that comes back at once. */
  ask(packet: Uint8Array): Packet[] {
    this.inbox.length = this.icmp.length = 0;
    this.send(packet);
    this.net.runFor(ANSWER_TIME);
    return this.inbox.splice(0);
  }

  /** The types of the answers, with each NOTIFY by the name of its notification. */
  answersTo(packet: Uint8Array): (string | undefined)[] {
    return this.ask(packet).map((a) => a.type === "NOTIFY" ? notifyName(a.require(p.NOTIFICATION).type) : a.type);
  }

  /** Waits for a packet of this type, and passes over others. */
  next(type: PacketType, within: Millis = 3000): Packet {
    this.net.runUntil(() => this.inbox.some((packet) => packet.type === type), within);
    return this.inbox.splice(0, this.inbox.findIndex((packet) => packet.type === type) + 1).at(-1)!;
  }

  i1(groups = [GROUP], bending?: Bending): Uint8Array {
    return this.build("I1", [p.DH_GROUP_LIST.of(groups)], bending);
  }

  /** Answers an R1, and takes on the keys that follow from it. */
  i2(r1: Packet, bending?: Bending): Uint8Array {
    const puzzle = r1.require(p.PUZZLE);
    const solves = puzzleTest({ ...puzzle, hash: hashOfHit(r1.sender)!, initiator: this.hit, responder: r1.sender });
    let j;
    do j = this.net.random.bytes(puzzle.i.length); while (!solves(j));
    this.#hostId = r1.find(p.HOST_ID)!.whole;
    this.#agree(r1, r1.sender, puzzle.i, j);
    return this.build("I2", [
      p.ESP_INFO.of({ keymatIndex: this.index, oldSpi: 0, newSpi: ++this.spi }),
      ...r1.tlvs.filter(({ type }) => type === p.R1_COUNTER.type),
      p.SOLUTION.of({ ...puzzle, j }),
      ...this.#common(),
    ], bending);
  }

  acceptR2(r2: Packet): void {
    assert.ok(verifyMac(r2, p.HIP_MAC_2, this.keys.inbound.integrity, this.#hostId));
    this.draw(r2.require(p.ESP_INFO));
  }

  /** Each has a new Diffie-Hellman key and a new #I, and the earlier ones are forgotten. */
  r1({ edit = (tlvs) => tlvs, ...bending }: Bending = {}, difficulty = 0): Uint8Array {
    const i = this.net.random.bytes(hashes[this.identity.hash].outputLen);
    this.dh = generateDhKey(GROUP, this.net.random.bytes);
    const parameters = edit([
      p.PUZZLE.of({ difficulty, lifetime: 37, opaque: 0xabcd, i }),
      p.DH_GROUP_LIST.of([GROUP]),
      p.HIT_SUITE_LIST.of([2, 1]),
      ...this.#common(),
    ]);
    this.#hostId = concat(...parameters.filter(({ type }) => type === p.HOST_ID.type).map(encodeTlv));
    return this.build("R1", parameters, bending);
  }

  /** False if the I2 does not answer the latest R1. */
  acceptI2(i2: Packet): boolean {
    const { i, j } = i2.require(p.SOLUTION);
    this.#agree(i2, this.hit, i, j);
    if (!verifyMac(i2, p.HIP_MAC, this.keys.inbound.integrity)) return false;
    this.spi++;
    this.draw(i2.require(p.ESP_INFO));
    return true;
  }

  r2(bending?: Bending): Uint8Array {
    return this.build("R2", [p.ESP_INFO.of({ keymatIndex: this.keys.end, oldSpi: 0, newSpi: this.spi })], bending);
  }

  /** A whole base exchange that this peer begins. */
  initiate(bending?: Bending): this {
    this.acceptR2(this.ask(this.i2(this.ask(this.i1())[0], bending))[0]);
    return this;
  }

  /** Has a program on the node call this peer, and returns the I1. */
  called(): Packet {
    this.node.send(this.hit, "first");
    return this.next("I1");
  }

  /** A whole base exchange that the node begins. Returns its I2. */
  respond(bending?: Bending, difficulty?: number): Packet {
    this.called();
    this.send(this.r1(bending, difficulty));
    const i2 = this.next("I2");
    assert.ok(this.acceptI2(i2));
    this.send(this.r2());
    this.net.runFor(ANSWER_TIME);
    return i2;
  }

  /** An UPDATE with the next Update ID. */
  update(...parameters: Tlv[]): Uint8Array {
    return this.build("UPDATE", [p.SEQ.of(this.nextId++), ...parameters]);
  }

  ack(update: Packet, ...more: Tlv[]): Uint8Array {
    return this.build("UPDATE", [p.ACK.of([update.require(p.SEQ)]), ...more]);
  }

  /** Adds the MAC and the signature that the type calls for. */
  build(type: PacketType, parameters: Tlv[], { edit = (tlvs) => tlvs, bytes, spoil }: Bending = {}): Uint8Array {
    const all = edit(parameters);
    const header = { type, version: 2, sender: this.hit, receiver: this.node.hit } as const;
    let packet = buildPacket(header, all.filter((tlv) => tlv.type < p.HIP_MAC.type));
    bytes?.(packet);
    if (type === "R2") packet = appendMac(packet, p.HIP_MAC_2, this.keys.outbound.integrity, this.#hostId);
    else if (!["I1", "R1", "NOTIFY"].includes(type)) {
      packet = appendMac(packet, p.HIP_MAC, this.keys.outbound.integrity);
    }
    if (spoil === "mac") packet[packet.length - 9] ^= 1;
    if (type !== "I1") packet = appendSignature(packet, this.identity);
    if (spoil === "signature") packet[packet.length - 9] ^= 1;
    return appendParameters(packet, all.filter((tlv) => tlv.type > p.HIP_SIGNATURE.type));
  }

  /** Starts a new KEYMAT from the latest public value of each side. */
  renewKeymat(): void {
    this.keymat = new Keymat(this.keymat.input, this.dh.agree(this.nodeDh)!);
  }

  /** Takes the node's ESP_INFO, and switches to SAs with keys from its index. */
  draw({ keymatIndex, newSpi }: p.EspInfo): void {
    const { inbound, outbound, end } = this.keymat.espKeys(lookUp(espSuites, SUITE)!, keymatIndex);
    const [receiving, sending] = [inbound, outbound].map((keys) => new EspTransform({ suite: SUITE, ...keys }));
    this.#sas = { inbound: receiving, outbound: sending, sequence: 0 };
    [this.index, this.nodeSpi] = [end, newSpi];
  }

  /** Whether a ping through the current SAs is answered. */
  pings(): boolean {
    const before = this.#pongs;
    this.#sendEcho(ECHO, u32(1));
    this.net.runFor(ANSWER_TIME);
    return this.#pongs > before;
  }

  #sendEcho(type: number, body: Uint8Array): void {
    const ends = { source: hitToBytes(this.hit), target: hitToBytes(this.node.hit) };
    const payload = icmpMessage(ends, { type, code: 0, rest: new Reader(body).u32(), body: body.subarray(4) });
    const content = { nextHeader: protocols.icmpv6, payload };
    const packet = this.#sas!.outbound.seal(this.nodeSpi, ++this.#sas!.sequence, content, new Uint8Array(16));
    this.sendAs(this.#plainIp ? protocols.esp : protocols.udp, packet);
  }

  /** Answers pings, as any kernel does. */
  #receiveEsp(packet: Uint8Array): void {
    const opened = new Reader(packet).u32() === this.spi && this.#sas?.inbound.open(packet, 0);
    if (typeof opened !== "object" || opened.nextHeader !== protocols.icmpv6) return;
    if (opened.payload[0] === ECHO) this.#sendEcho(ECHO_REPLY, opened.payload.subarray(4));
    if (opened.payload[0] === ECHO_REPLY) this.#pongs++;
  }

  #common(): Tlv[] {
    return [
      p.DIFFIE_HELLMAN.of([this.dh]),
      p.HIP_CIPHER.of([CIPHER]),
      p.HOST_ID.of(this.identity),
      p.TRANSPORT_FORMAT_LIST.of([p.ESP_TRANSFORM.type]),
      p.ESP_TRANSFORM.of([SUITE]),
    ];
  }

  #agree(packet: Packet, responder: Hit, i: Uint8Array, j: Uint8Array): void {
    this.nodeDh = packet.require(p.DIFFIE_HELLMAN)[0].value;
    const input = { hash: hashOfHit(responder)!, local: this.hit, peer: this.node.hit, i, j };
    this.keymat = new Keymat(input, this.dh.agree(this.nodeDh)!);
    this.keys = this.keymat.hipKeys(lookUp(hipCiphers, CIPHER)!);
    [this.index, this.nextId] = [this.keys.end, 0];
  }

  /** Everything that the node sends must parse, and all but I1 must be signed. */
  #receive(datagram: Datagram): void {
    const bytes = hipPacketOf(datagram);
    if (!bytes) return this.#receiveEsp(datagram.payload);
    const packet = Packet.parse(bytes);
    assert.ok(packet.type === "I1" || verifySignature(packet, this.#nodeIdentity ??= this.node.key.identity(2)));
    this.inbox.push(packet);
  }
}
