/**
 * Thousands of light HIPv2 initiators on one UDP socket: crowd.ts ADDRESS HIT. Each line of input is a number to grow
 * to. They share one Diffie-Hellman key and check no signature, so that the node under test has most of the machine.
 * With DATABASE ONLINE STORED after those, they are members of that authority's network.
 */
import { createSocket } from "node:dgram";
import { createInterface } from "node:readline";
import process from "node:process";
import { setImmediate } from "node:timers";
import { randomBytes } from "@noble/hashes/utils.js";
import { echoesOf } from "../../services/signaling/session/echoes.ts";
import { generateDhKey } from "../../services/signaling/core/diffie_hellman.ts";
import { generateHostKey, type LocalIdentity } from "../../shared/crypto/identity.ts";
import { type HipKeys, Keymat } from "../../shared/crypto/keymat.ts";
import { puzzleTest } from "../../shared/crypto/puzzle.ts";
import { EspTransform } from "../../shared/esp/esp_transform.ts";
import type { Hit } from "../../shared/net/hit.ts";
import { espSuites } from "../../shared/registry/esp_suites.ts";
import { hipCiphers } from "../../shared/registry/hip_ciphers.ts";
import { lookUp } from "../../shared/registry/registry.ts";
import { concat, Reader, u32 } from "../../shared/wire/bytes.ts";
import { encryptParameters } from "../../shared/wire/encrypted.ts";
import { appendMac } from "../../shared/wire/mac.ts";
import { buildPacket, Packet, type PacketType, type TlvList } from "../../shared/wire/packet.ts";
import * as base from "../../shared/wire/parameters/base.ts";
import { LOCATOR_SET } from "../../shared/wire/parameters/locator_set.ts";
import { appendSignature } from "../../shared/wire/signature.ts";
import { CrowdMembers } from "./crowd_members.ts";

const [GROUP, CIPHER, SUITE] = [7, 2, 13];
const IN_FLIGHT = 16;
const [HIP, ICMPV6, ECHO_REQUEST, ECHO_REPLY] = [139, 58, 128, 129];

interface Member {
  identity: LocalIdentity;
  spi: number;
  sentAt?: number;
  keys?: HipKeys;
  esp?: { inbound: EspTransform; outbound: EspTransform; spi: number; sequence: number };
}

const node = Deno.args[1] as Hit;
let address = Deno.args[0];
const socket = createSocket("udp4");
const dh = generateDhKey(GROUP, randomBytes);
const secrets = new Map<string, Uint8Array>();
const [members, byHit] = [[] as Member[], new Map<Hit, Member>()];
const inFlight = new Set<Member>();
const r1s: [Member, Packet][] = [];
/** Who has been told of each new address. */
const told = new Map<string, Set<Member>>();
let [called, startedAt, startedWith] = [0, 0, 0];

const [database, online, stored] = Deno.args.slice(2);
const network = database ? new CrowdMembers(database, Number(online), Number(stored), notifyInsideEsp) : undefined;
if (network) console.log("enrolled");

function notifyInsideEsp(sender: Hit, parameter: TlvList[number]) {
  const { esp } = byHit.get(sender)!;
  const payload = buildPacket({ type: "NOTIFY", version: 2, sender, receiver: node }, [parameter]);
  socket.send(esp!.outbound.seal(esp!.spi, ++esp!.sequence, { nextHeader: HIP, payload }), 10500, address);
}

function send({ identity, keys }: Member, type: PacketType, parameters: TlvList) {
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
  if (!secrets.has(value.join())) secrets.set(value.join(), dh.agree(value)!);
  const input = { hash: "sha384", local: identity.hit, peer: node, i: puzzle.i, j } as const;
  const keymat = new Keymat(input, secrets.get(value.join())!);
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
  address = source;
  send(member, "UPDATE", [base.ACK.of([update.require(base.SEQ)]), ...echoesOf(update).signed]);
  if (!update.has(LOCATOR_SET)) return;
  const informed = told.get(source) ?? new Set();
  if (!informed.has(member) && informed.add(member).size === members.length) console.log(`all know ${source}`);
  told.set(source, informed);
}

/** Answers probes as a kernel would. The pseudo-header's sum stays, so only the type changes the checksum. */
function onEsp(packet: Uint8Array, source: string) {
  const { esp, identity } = members[new Reader(packet).u32() - 256] ?? {};
  const opened = esp?.spi ? esp.inbound.open(packet, 0) : undefined;
  if (typeof opened !== "object") return;
  if (opened.nextHeader === HIP) return network?.receive(identity, Packet.parse(opened.payload));
  if (opened.nextHeader !== ICMPV6 || opened.payload[0] !== ECHO_REQUEST) return;
  const sum = (~(opened.payload[2] << 8 | opened.payload[3]) & 0xffff) + (ECHO_REPLY - ECHO_REQUEST << 8);
  const checksum = ~((sum & 0xffff) + (sum >>> 16));
  opened.payload.set([ECHO_REPLY, 0, checksum >>> 8, checksum]);
  socket.send(esp!.outbound.seal(esp!.spi, ++esp!.sequence, opened), 10500, source);
}

socket.on("message", (buffer, { address: source }) => {
  const bytes = new Uint8Array(buffer);
  if (bytes.subarray(0, 4).some(Boolean)) return onEsp(bytes, source);
  const packet = Packet.parse(bytes.subarray(4));
  const member = byHit.get(packet.receiver)!;
  if (packet.type === "R1" && r1s.push([member, packet]) === 1) setImmediate(answerNextR1);
  if (packet.type === "R2" && inFlight.has(member)) onR2(member, packet);
  if (packet.type === "UPDATE") onUpdate(member, packet, source);
});
socket.bind(10500);
setInterval(() => [...inFlight].filter(({ sentAt }) => performance.now() - sentAt! > 2000).forEach(call), 500);

for await (const line of createInterface({ input: process.stdin })) {
  while (members.length < Number(line)) {
    const identity = network?.identities[members.length] ?? generateHostKey("ecdsa-p256").identity(2);
    const member = { identity, spi: 256 + members.length };
    members.push(member);
    byHit.set(member.identity.hit, member);
  }
  [startedAt, startedWith] = [performance.now(), called];
  while (called < members.length && inFlight.size < IN_FLIGHT) call(members[called++]);
}
Deno.exit(0);
