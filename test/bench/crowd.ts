/**
 * Thousands of light HIPv2 initiators, spread over this host's addresses: crowd.ts ADDRESS HIT. Each line of input is a
 * number to grow to, "enough" to stop growing, or "busy N" to have the last N keep pinging the node. They share one
 * Diffie-Hellman key, ask for no hybrid keys, sign cheaply and check no signature, so that the node under test has most
 * of the machine.
 * With DATABASE ONLINE STORED after those, they are members of that authority's network.
 */
import { createSocket, type Socket } from "node:dgram";
import { createInterface } from "node:readline";
import process from "node:process";
import { setImmediate } from "node:timers";
import { randomBytes } from "@noble/hashes/utils.js";
import { echoesOf } from "../../services/signaling/session/echoes.ts";
import { generateDhKey } from "../../services/signaling/core/diffie_hellman.ts";
import type { LocalIdentity } from "../../shared/crypto/identity.ts";
import { type HipKeys, Keymat } from "../../shared/crypto/keymat.ts";
import { puzzleTest } from "../../shared/crypto/puzzle.ts";
import { type EspPayload, EspTransform } from "../../shared/esp/esp_transform.ts";
import { type Hit, hitToBytes } from "../../shared/net/hit.ts";
import { espSuites } from "../../shared/registry/esp_suites.ts";
import { hipCiphers } from "../../shared/registry/hip_ciphers.ts";
import { lookUp } from "../../shared/registry/registry.ts";
import { concat, Reader, u16, u32, u8 } from "../../shared/wire/bytes.ts";
import { encryptParameters } from "../../shared/wire/encrypted.ts";
import { appendMac } from "../../shared/wire/mac.ts";
import { buildPacket, Packet, type PacketType, type TlvList } from "../../shared/wire/packet.ts";
import * as base from "../../shared/wire/parameters/base.ts";
import { LOCATOR_SET } from "../../shared/wire/parameters/locator_set.ts";
import { appendSignature } from "../../shared/wire/signature.ts";
import { CrowdMembers } from "./crowd_members.ts";
import { nextLightIdentity } from "./light_identity.ts";

const [GROUP, CIPHER, SUITE] = [7, 2, 13];
const IN_FLIGHT = 16;
const PING_EVERY = 500;
const [HIP, ICMPV6, ECHO_REQUEST, ECHO_REPLY] = [139, 58, 128, 129];

interface Member {
  identity: LocalIdentity;
  spi: number;
  socket: Socket;
  /** Where it takes the node to be. */
  address: string;
  sentAt?: number;
  keys?: HipKeys;
  esp?: { inbound: EspTransform; outbound: EspTransform; spi: number; sequence: number };
}

const node = Deno.args[1] as Hit;
let latestAddress = Deno.args[0];
const sockets = Deno.networkInterfaces()
  .filter(({ name, family }) => name !== "lo" && family === "IPv4")
  .map(({ address }) => createSocket("udp4", onDatagram).bind(10500, address));
const dh = generateDhKey(GROUP, randomBytes);
const secrets = new Map<string, Uint8Array>();
const [members, byHit] = [[] as Member[], new Map<Hit, Member>()];
const inFlight = new Set<Member>();
const r1s: [Member, Packet][] = [];
let busy = new Set<Member>();
/** Who has been told of the latest address. */
const told = { all: new Set<Member>(), busy: new Set<Member>() };
let [called, startedAt, startedWith] = [0, 0, 0];

const [database, online, stored] = Deno.args.slice(2);
const network = database ? new CrowdMembers(database, Number(online), Number(stored), notifyInsideEsp) : undefined;
if (network) console.log("enrolled");

function sendEsp({ esp, socket, address }: Member, contents: EspPayload, to = address) {
  socket.send(esp!.outbound.seal(esp!.spi, ++esp!.sequence, contents), 10500, to);
}

/** The checksum covers the two HITs, as the addresses that the node's kernel sees. */
function sendEcho(member: Member, type: number, body: Uint8Array, to?: string) {
  const payload = concat(u8(type, 0, 0, 0), body);
  const covered = new Reader(
    concat(
      hitToBytes(member.identity.hit),
      hitToBytes(node),
      u16(payload.length, ICMPV6),
      payload,
      new Uint8Array(payload.length % 2),
    ),
  );
  const sum = covered.list(() => covered.u16()).reduce((a, b) => a + b);
  payload.set(u16(0xffff - sum % 0xffff), 2);
  sendEsp(member, { nextHeader: ICMPV6, payload }, to);
}

function notifyInsideEsp(sender: Hit, parameter: TlvList[number]) {
  const payload = buildPacket({ type: "NOTIFY", version: 2, sender, receiver: node }, [parameter]);
  sendEsp(byHit.get(sender)!, { nextHeader: HIP, payload });
}

function send({ identity, keys, socket, address }: Member, type: PacketType, parameters: TlvList) {
  let packet = buildPacket({ type, version: 2, sender: identity.hit, receiver: node }, parameters);
  if (type !== "I1") packet = appendSignature(appendMac(packet, base.HIP_MAC, keys!.integrity), identity);
  socket.send(concat(u32(0), packet), 10500, address);
}

function call(member: Member) {
  member.sentAt = performance.now();
  member.keys = undefined;
  inFlight.add(member);
  send(member, "I1", [base.DH_GROUP_LIST.of([GROUP])]);
}

function onR1(member: Member, r1: Packet) {
  const { identity, spi } = member;
  const puzzle = r1.require(base.PUZZLE);
  const test = puzzleTest({ ...puzzle, hash: "sha384", initiator: identity.hit, responder: node });
  const j = randomBytes(puzzle.i.length);
  for (let n = 0; !test(j); n++) j.set(u32(n));
  const [{ value }] = r1.require(base.DIFFIE_HELLMAN);
  const name = value.toBase64();
  if (!secrets.has(name)) secrets.set(name, dh.agree(value)!);
  const input = { hash: "sha384", local: identity.hit, peer: node, i: puzzle.i, j } as const;
  const keymat = new Keymat(input, secrets.get(name)!);
  const hip = keymat.hipKeys(lookUp(hipCiphers, CIPHER)!);
  const esp = keymat.espKeys(lookUp(espSuites, SUITE)!, hip.end);
  const [inbound, outbound] = [esp.inbound, esp.outbound].map((keys) => new EspTransform({ suite: SUITE, ...keys }));
  Object.assign(member, { keys: hip.outbound, esp: { inbound, outbound, spi: 0, sequence: 0 } });
  const { clear = [], hidden = [] } = network?.shownBy(identity, r1) ?? {};
  send(member, "I2", [
    base.ESP_INFO.of({ keymatIndex: hip.end, oldSpi: 0, newSpi: spi }),
    r1.find(base.R1_COUNTER),
    base.SOLUTION.of({ ...puzzle, j }),
    base.DIFFIE_HELLMAN.of([dh]),
    base.HIP_CIPHER.of([CIPHER]),
    encryptParameters([base.HOST_ID.of(identity), ...hidden], hip.outbound.encryption, randomBytes),
    base.TRANSPORT_FORMAT_LIST.of([base.ESP_TRANSFORM.type]),
    base.ESP_TRANSFORM.of([SUITE]),
    ...clear,
  ]);
}

/** Each I2 leaves before the next is begun. In batches, the node and the crowd would take turns waiting for each other. */
function answerNextR1() {
  const [member, r1] = r1s.shift()!;
  if (inFlight.has(member) && !member.keys) onR1(member, r1);
  if (r1s.length > 0) setImmediate(answerNextR1);
}

function onR2(member: Member, r2: Packet) {
  member.esp!.spi = r2.require(base.ESP_INFO).newSpi;
  inFlight.delete(member);
  network?.connected(member.identity);
  if (called < members.length) call(members[called++]);
  if (inFlight.size > 0) return;
  console.log(`connected ${called} at ${(called - startedWith) / ((performance.now() - startedAt) / 1000)} a second`);
}

function onUpdate(member: Member, update: Packet, source: string) {
  if (!update.has(base.SEQ)) return;
  member.address = source;
  send(member, "UPDATE", [base.ACK.of([update.require(base.SEQ)]), ...echoesOf(update).signed]);
  if (!update.has(LOCATOR_SET)) return;
  if (source !== latestAddress) Object.values(told).forEach((set) => set.clear());
  latestAddress = source;
  if (told.all.has(member)) return;
  if (busy.has(member) && told.busy.add(member).size === busy.size) console.log(`the busy know ${source}`);
  if (told.all.add(member).size === members.length) console.log(`all know ${source}`);
}

/** Answers probes as a kernel would. */
function onEsp(packet: Uint8Array, source: string) {
  const member = members[new Reader(packet).u32() - 256];
  const { esp, identity } = member ?? {};
  const opened = esp?.spi ? esp.inbound.open(packet, 0) : undefined;
  if (typeof opened !== "object") return;
  if (opened.nextHeader === HIP) return network?.receive(identity, Packet.parse(opened.payload));
  if (opened.nextHeader !== ICMPV6 || opened.payload[0] !== ECHO_REQUEST) return;
  sendEcho(member, ECHO_REPLY, opened.payload.subarray(4), source);
}

function onDatagram(buffer: Uint8Array, { address: source }: { address: string }) {
  const bytes = new Uint8Array(buffer);
  if (bytes.subarray(0, 4).some(Boolean)) return onEsp(bytes, source);
  const packet = Packet.parse(bytes.subarray(4));
  const member = byHit.get(packet.receiver)!;
  if (packet.type === "R1" && r1s.push([member, packet]) === 1) setImmediate(answerNextR1);
  if (packet.type === "R2" && inFlight.has(member)) onR2(member, packet);
  if (packet.type === "UPDATE") onUpdate(member, packet, source);
}

setInterval(() => busy.forEach((member) => sendEcho(member, ECHO_REQUEST, u32(0))), PING_EVERY);
setInterval(() => [...inFlight].filter(({ sentAt }) => performance.now() - sentAt! > 2000).forEach(call), 500);

for await (const line of createInterface({ input: process.stdin })) {
  if (line === "enough") {
    members.length = called;
    network?.identities.splice(called);
    continue;
  }
  if (line.startsWith("busy")) {
    busy = new Set(members.slice(members.length - Number(line.split(" ")[1])));
    continue;
  }
  while (members.length < Number(line)) {
    const identity = network?.identities[members.length] ?? nextLightIdentity();
    const member = {
      identity,
      spi: 256 + members.length,
      socket: sockets[members.length % sockets.length],
      address: latestAddress,
    };
    members.push(member);
    byHit.set(member.identity.hit, member);
  }
  [startedAt, startedWith] = [performance.now(), called];
  while (called < members.length && inFlight.size < IN_FLIGHT) call(members[called++]);
}
Deno.exit(0);
