import assert from "node:assert/strict";
import { createHmac } from "node:crypto";
import { packetToRelay, sendPacket } from "../../shared/bus/contract/forwarder.ts";
import { type RegistrationType, setClient } from "../../shared/bus/contract/signaling.ts";
import { type Hit, hitVersion } from "../../shared/net/hit.ts";
import type { IpAddress } from "../../shared/net/ip.ts";
import type { Endpoint } from "../../shared/net/path.ts";
import { minutes, seconds } from "../../shared/runtime/clock.ts";
import { verifyMac } from "../../shared/wire/mac.ts";
import { buildPacket, Packet, type PacketType, type TlvList } from "../../shared/wire/packet.ts";
import { NAT_TRAVERSAL_MODE, RELAY_FROM, RELAY_HMAC, RELAY_TO } from "../../shared/wire/parameters/nat.ts";
import { FROM, RVS_HMAC, VIA_RVS } from "../../shared/wire/parameters/rendezvous.ts";
import { Network } from "./rig/network.ts";
import { Node } from "./rig/node.ts";
import { bucketOf } from "./rig/rvs.ts";

const at = (address: string, port = 10500): Endpoint => ({ address: address as IpAddress, port });
const [ALICE, BOB, OLD] = ["2001:22::a", "2001:22::b", "2001:10::c"] as Hit[];
const [HUB, ALICE_AT, BOB_AT] = [at("203.0.113.1"), at("192.0.2.1", 4000), at("198.51.100.1", 5000)];
const integrity = { hash: "sha256", key: new Uint8Array(32).fill(7) } as const;
const ICE = NAT_TRAVERSAL_MODE.of([3]);

const packet = (type: PacketType, sender: Hit, receiver: Hit, ...parameters: TlvList) =>
  buildPacket({ type, version: hitVersion(sender), sender, receiver }, parameters);

/** A server that runs only rvs, in two replicas that take turns. */
function server(...types: RegistrationType[]) {
  const net = new Network({});
  const hub = new Node(net, "hub", {
    addresses: [HUB.address],
    settings: { rendezvous: { serve: true, relay: true }, access: { allow: [ALICE, BOB, OLD] } },
    services: { forwarder: null, signaling: null, mobility: null, resolver: null },
  });
  hub.start("rvs");
  hub.start("rvs");
  const sent = hub.bus.record(sendPacket);
  const register = (client: Hit, remote: Endpoint, types: RegistrationType[]) => {
    hub.bus.send(setClient, { client, types, lifetime: seconds(60), path: { remote, local: HUB.address }, integrity });
    net.runFor(1);
  };
  const relay = (bytes: Uint8Array, remote = ALICE_AT) => {
    hub.bus.send(packetToRelay, { sender: ALICE, packet: bytes, path: { remote, local: HUB.address } });
    net.runFor(1);
    const out = sent.pop();
    return out && { packet: Packet.parse(out.packet), path: out.path };
  };
  register(BOB, BOB_AT, types);
  return { net, hub, register, relay };
}

Deno.test("I1 and UPDATE reach a rendezvous client with FROM and RVS_HMAC, in HIPv2 and HIPv1", () => {
  const { register, relay } = server("rendezvous");
  register(OLD, BOB_AT, ["rendezvous"]);
  for (
    const bytes of [packet("I1", ALICE, BOB), packet("UPDATE", ALICE, BOB), packet("I1", "2001:10::a" as Hit, OLD)]
  ) {
    const { packet, path } = relay(bytes)!;
    assert.deepEqual(path, { remote: BOB_AT, local: HUB.address });
    assert.deepEqual(packet.all(FROM), [ALICE_AT.address]);
    const covered = packet.bytes.slice(0, bytes.length + 24);
    covered[1] = covered.length / 8 - 1;
    assert.deepEqual([...packet.require(RVS_HMAC)], [...createHmac("sha256", integrity.key).update(covered).digest()]);
  }
});

Deno.test("an earlier server's FROM stays first, its HMAC goes, and a loop of servers ends", () => {
  const { hub, relay } = server("rendezvous");
  let bytes = packet("UPDATE", ALICE, BOB, VIA_RVS.of([HUB.address]));
  for (let hop = 1; hop <= 4; hop++) {
    const { packet } = relay(bytes, at(`192.0.2.${hop}`))!;
    assert.deepEqual(packet.all(FROM), Array.from({ length: hop }, (_, i) => `192.0.2.${i + 1}`));
    assert.ok(verifyMac(packet, RVS_HMAC, integrity));
    bytes = packet.bytes;
  }
  assert.equal(relay(bytes), undefined);
  assert.equal(hub.drops("already-relayed"), 1);
});

Deno.test("what a rendezvous server must not relay is dropped under its reason", () => {
  const { hub, relay } = server("rendezvous");
  const cases: [string, Uint8Array, Endpoint?][] = [
    ["not-registered", packet("I1", BOB, ALICE)],
    ["not-relayable", packet("I2", ALICE, BOB)],
    ["wrong-version", packet("I1", OLD, BOB)],
    ["relay-to-from-stranger", packet("R1", BOB, ALICE, ICE, RELAY_TO.of(ALICE_AT)), BOB_AT],
    ["truncated", packet("I1", ALICE, BOB).subarray(0, 39)],
    ["too-large", packet("I1", ALICE, BOB, { type: 2, contents: new Uint8Array(2000) })],
  ];
  for (const [reason, bytes, from] of cases) {
    assert.equal(relay(bytes, from), undefined, reason);
    assert.equal(hub.drops(reason), 1, reason);
  }
});

Deno.test("relaying ends when a registration is cancelled, expires, or is no longer admitted", () => {
  const { net, hub, register, relay } = server("rendezvous");
  const relays = () => [1, 2].map(() => !!relay(packet("I1", ALICE, BOB)));
  register(BOB, BOB_AT, []);
  assert.deepEqual(relays(), [false, false]);
  register(BOB, BOB_AT, ["rendezvous"]);
  net.runFor(seconds(59));
  assert.deepEqual(relays(), [true, true]);
  net.runFor(seconds(1));
  assert.deepEqual(relays(), [false, false]);
  net.runFor(minutes(3));
  assert.equal(bucketOf(hub).entries.size, 0);
  register(BOB, BOB_AT, ["rendezvous"]);
  hub.configure({ access: { allow: [] } });
  assert.deepEqual(relays(), [false, false]);
});

Deno.test("a replica that starts later relays from the shared table alone", () => {
  const { hub, relay } = server("rendezvous");
  hub.restart("rvs");
  assert.deepEqual(relay(packet("I1", ALICE, BOB))?.path?.remote, BOB_AT);
});

Deno.test("a Control Relay passes every packet type to its client with RELAY_FROM and RELAY_HMAC, never RVS_HMAC", () => {
  const { hub, relay } = server("rendezvous", "control-relay");
  for (const type of ["I1", "R1", "I2", "R2", "UPDATE", "NOTIFY", "CLOSE", "CLOSE_ACK"] as const) {
    const relayed = relay(packet(type, ALICE, BOB, ICE, RVS_HMAC.of(new Uint8Array(32))))!;
    assert.deepEqual(relayed.packet.tlvs.map(({ type }) => type), [ICE.type, RELAY_FROM.type, RELAY_HMAC.type]);
    assert.deepEqual(relayed.packet.get(RELAY_FROM), ALICE_AT);
    assert.ok(verifyMac(relayed.packet, RELAY_HMAC, integrity));
  }
  assert.equal(relay(packet("I1", ALICE, BOB), at(ALICE_AT.address, 0)), undefined);
  assert.equal(hub.drops("relay-needs-udp"), 1);
});

Deno.test("a client's packet goes on to RELAY_TO unchanged, and only from its registered endpoint", () => {
  const { hub, relay } = server("control-relay");
  const r1 = packet("R1", BOB, ALICE, ICE, RELAY_TO.of(ALICE_AT));
  const relayed = relay(r1, BOB_AT)!;
  assert.deepEqual([relayed.packet.bytes, relayed.path], [r1, { remote: ALICE_AT, local: HUB.address }]);
  for (const source of [at(BOB_AT.address, 5001), at("198.51.100.2", 5000)]) assert.equal(relay(r1, source), undefined);
  assert.equal(hub.drops("relay-to-from-stranger"), 2);
  const targets = [at("127.0.0.1"), at("224.0.0.1"), at(ALICE), at("198.19.0.9"), at("192.0.2.1", 0)];
  for (const target of targets) assert.equal(relay(packet("R2", BOB, ALICE, RELAY_TO.of(target)), BOB_AT), undefined);
  assert.equal(hub.drops("bad-relay-to"), targets.length);
});

Deno.test("a Control Relay drops R1 and I2 without a NAT traversal mode", () => {
  const { hub, relay } = server("control-relay");
  assert.equal(relay(packet("I2", ALICE, BOB)), undefined);
  assert.equal(relay(packet("R1", BOB, ALICE, RELAY_TO.of(ALICE_AT)), BOB_AT), undefined);
  assert.equal(hub.drops("no-nat-traversal-mode"), 2);
});

Deno.test("a check between two relayed addresses arrives from the relayed address, on one relay or two", () => {
  const { register, relay } = server("control-relay", "data-relay");
  register(ALICE, ALICE_AT, ["control-relay", "data-relay"]);
  const check = packet("UPDATE", ALICE, BOB, RELAY_TO.of(HUB));
  const otherRelay = at("203.0.113.2");
  for (const [source, seenAs] of [[ALICE_AT, HUB], [otherRelay, otherRelay]]) {
    const { packet, path } = relay(check, source)!;
    assert.deepEqual([path?.remote, packet.get(RELAY_FROM), packet.has(RELAY_TO)], [BOB_AT, seenAs, false]);
  }
});

Deno.test("a relay names a WebSocket by its alias, and takes no client's word for a stand-in", () => {
  const { hub, relay } = server("control-relay");
  hub.configure({ websocket: { listen: "[::]:443" } });
  const [standIn, alias] = [at("127.65.2.3", 61439), at("100::41:203", 61439)];
  assert.deepEqual(relay(packet("I1", ALICE, BOB), standIn)!.packet.get(RELAY_FROM), alias);
  const answerTo = (target: Endpoint) =>
    relay(packet("R1", BOB, ALICE, ICE, RELAY_TO.of(target)), BOB_AT)?.path?.remote;
  assert.deepEqual(answerTo(alias), standIn);
  assert.equal(answerTo(standIn), undefined);
  assert.equal(answerTo(at("127.129.2.3", 61439)), undefined);
  assert.equal(server("rendezvous").relay(packet("I1", ALICE, BOB), standIn), undefined);
});
