import assert from "node:assert/strict";
import { sendPacket } from "../../../shared/bus/contract/forwarder.ts";
import { setClient, signalingStatus } from "../../../shared/bus/contract/signaling.ts";
import { minutes, seconds } from "../../../shared/runtime/clock.ts";
import { SEQ } from "../../../shared/wire/parameters/base.ts";
import { REG_FROM } from "../../../shared/wire/parameters/nat.ts";
import * as reg from "../../../shared/wire/parameters/rendezvous.ts";
import { parse } from "../rig/forger.ts";
import type { Node } from "../rig/node.ts";
import { assertDelivers, delivers, viaRvs } from "../rig/stories.ts";
import { alike, assertTalk, hipv1Hosts } from "./stories.ts";

const registration = (node: Node) => node.request(signalingStatus, { offset: 0 }).registrations[0];

/** Alice registers with Bob. */
function clientAndServer(story = alike(), rendezvous: object = { serve: true }) {
  story.bob.configure({ rendezvous });
  story.alice.configure({ rendezvous: { register_with: ["bob"] } });
  return { ...story, clients: story.bob.bus.record(setClient) };
}

Deno.test("a host registers in the base exchange and refreshes by UPDATE, in both versions", () => {
  for (const story of [alike(), hipv1Hosts()]) {
    const { net, alice, clients } = clientAndServer(story);
    const sent = net.record({ where: ({ kind }) => ["R1", "I2", "R2", "UPDATE"].includes(kind) });
    net.runFor(seconds(25));
    const kinds = [reg.REG_INFO, reg.REG_REQUEST, reg.REG_RESPONSE];
    assert.deepEqual(sent.map(parse).map((p) => `${p.type} ${kinds.find((kind) => p.has(kind))?.name}`), [
      "R1 REG_INFO",
      "I2 REG_REQUEST",
      "R2 REG_RESPONSE",
      "UPDATE REG_REQUEST",
      "UPDATE REG_RESPONSE",
    ]);
    assert.deepEqual(registration(alice).types, ["rendezvous"]);
    assert.deepEqual([clients.at(-1)!.client, clients.at(-1)!.lifetime], [alice.hit, seconds(128)]);
  }
});

Deno.test("a relay tells its client how it is seen and where it relays", () => {
  const { net, alice, bob } = clientAndServer(alike(), { serve: true, relay: true });
  net.runFor(100);
  const { types, reflexive, relayed } = registration(alice);
  assert.deepEqual(types, ["control-relay", "data-relay"]);
  assert.deepEqual([reflexive, relayed], [alice, bob].map(({ address }) => ({ address, port: 10500 })));
});

Deno.test("a registration ends when the client cancels it, leaves, or stops refreshing", () => {
  const endings = [(alice: Node) => alice.configure({ rendezvous: {} }), (a: Node) => a.stop(), (a: Node) => a.kill()];
  endings.forEach((end, n) => {
    const { net, alice, clients } = clientAndServer();
    net.runFor(100);
    end(alice);
    const took = net.runUntil(() => clients.at(-1)!.types.length === 0, minutes(3));
    assert.ok(n < 2 ? took < 20 : took > minutes(2), `${took} ms`);
  });
});

Deno.test("a server that begins to serve says so, and one that stops cancels", () => {
  const { net, alice, bob } = clientAndServer(alike(), {});
  net.runFor(100);
  assert.match(registration(alice).problem!, /bob offers no rendezvous service/);
  bob.configure({ rendezvous: { serve: true } });
  net.runFor(100);
  assert.deepEqual([registration(alice).types, registration(alice).problem], [["rendezvous"], undefined]);
  bob.configure({ rendezvous: {} });
  net.runFor(100);
  assert.deepEqual(registration(alice).types, []);
});

Deno.test("lifetimes are held to the offer, an unknown type fails, and discovery keeps no state", () => {
  const { net, alice, bob, forger, clients } = clientAndServer(alike(), { serve: true, relay: true });
  net.runFor(100);
  const answers = net.record({ from: bob, kind: "UPDATE" });
  const ask = (id: number, lifetime: number, types: number[]) => {
    forger.send(alice, bob, "UPDATE", [SEQ.of(id), reg.REG_REQUEST.of({ lifetime, types })]);
    net.runFor(20);
    return parse(answers.at(-1)!);
  };
  assert.deepEqual(ask(10, 1, [2]).get(reg.REG_RESPONSE), { lifetime: 90, types: [2] });
  assert.deepEqual(ask(11, 255, [2]).get(reg.REG_RESPONSE), { lifetime: 160, types: [2] });
  assert.deepEqual(ask(12, 120, [77]).get(reg.REG_FAILED), { failure: 1, types: [77] });
  assert.deepEqual(ask(13, 0, [3]).get(reg.REG_RESPONSE), { lifetime: 0, types: [3] });
  assert.deepEqual(ask(14, 120, [4]).get(REG_FROM), { address: alice.address, port: 10500 });
  assert.deepEqual(ask(15, 120, [1]).get(reg.REG_FAILED), { failure: 9, types: [1] });
  assert.deepEqual(clients.at(-1)!.types, ["control-relay"]);
});

Deno.test("a session has rendezvous or the relay, never both, and a new one changes between them", () => {
  const { net, alice, bob, clients } = clientAndServer();
  net.runFor(100);
  for (const relay of [true, false]) {
    bob.configure({ rendezvous: { serve: true, relay } });
    net.runFor(200);
    const expected = relay ? ["control-relay", "data-relay"] : ["rendezvous"];
    assert.deepEqual([registration(alice).types, clients.at(-1)!.types], [expected, expected]);
  }
  assert.equal(alice.count("base-exchanges"), 3);
  assert.ok(!clients.some(({ types }) => types.includes("rendezvous") && types.includes("control-relay")));
});

Deno.test("a host that is not admitted cannot register", () => {
  const { net, alice, bob, clients } = clientAndServer();
  bob.removePeer(alice);
  net.runFor(seconds(2));
  assert.match(registration(alice).problem!, /BLOCKED_BY_POLICY/);
  assert.deepEqual(clients, []);
});

Deno.test("a client registers again within 30 seconds of its server's restart, with or without ICMP", () => {
  for (const service of [undefined, "signaling", "forwarder"] as const) {
    const { net, bob, clients } = clientAndServer();
    net.drop({ kind: "ICMP" });
    net.runFor(100);
    bob.restart(service);
    clients.length = 0;
    net.runUntil(() => clients.at(-1)?.types.length, seconds(30));
  }
});

Deno.test("an I1 through a server carries FROM and RVS_HMAC, and its R1 comes straight back with VIA_RVS", () => {
  const { net, alice, bob, hub } = viaRvs();
  net.runFor(100);
  const [i1s, r1s] = [net.record({ kind: "I1", from: hub }), net.record({ kind: "R1" })];
  assertDelivers(alice, bob);
  assert.deepEqual([parse(i1s[0]).get(reg.FROM), parse(i1s[0]).has(reg.RVS_HMAC)], [alice.address, true]);
  assert.deepEqual([r1s[0].destination, parse(r1s[0]).get(reg.VIA_RVS)], [alice.address, [hub.address]]);
});

Deno.test("a relayed packet with a bad RVS_HMAC or RELAY_HMAC is dropped", () => {
  for (const relay of [false, true]) {
    const { net, alice, bob, hub } = viaRvs({ relay });
    net.runFor(100);
    net.alter({ kind: "I1", from: hub }, (datagram) => parse(datagram).tlvs.at(-2)!.contents[15] ^= 1);
    assert.equal(delivers(alice, bob, seconds(1)), false);
    assert.ok(bob.drops(relay ? "bad-relay-hmac" : "bad-rvs-hmac") > 0);
  }
});

Deno.test("a replica accepts what a server relays although another replica holds the registration", () => {
  const story = viaRvs({ relay: true });
  const { net, bob, hub } = story;
  bob.kill("signaling");
  for (const ownsHub of [true, false]) bob.start("signaling", { owns: (peer) => (peer === hub.hit) === ownsHub });
  net.runFor(seconds(1));
  assertTalk(story);
});

Deno.test("a server is first called over UDP, although signaling starts well before the forwarder", () => {
  const { net, alice } = viaRvs({ relay: true });
  net.runFor(seconds(1));
  alice.kill();
  const sent = alice.bus.record(sendPacket);
  for (const name of ["signaling", "mobility", "resolver"] as const) alice.start(name);
  net.runFor(100);
  alice.configure({ log_level: "debug" });
  net.runFor(400);
  assert.deepEqual(sent, [], "a lost I1 would give plain IP its turn");
  alice.start("forwarder");
  net.runUntil(() => alice.logged(/registered/).length === 2, 100);
  assert.equal(sent[0].path?.remote.port, 10500);
});
