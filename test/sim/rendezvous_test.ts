import assert from "node:assert/strict";
import { signalingStatus } from "../../shared/bus/contract/signaling.ts";
import { generateHostKey } from "../../shared/crypto/identity.ts";
import { minutes, seconds } from "../../shared/runtime/clock.ts";
import { Packet } from "../../shared/wire/packet.ts";
import { VIA_RVS } from "../../shared/wire/parameters/rendezvous.ts";
import { hipDataOf } from "./rig/dns.ts";
import { UPSTREAM } from "./rig/dns_stories.ts";
import { Network } from "./rig/network.ts";
import { Node } from "./rig/node.ts";
import { dig, diskOf, dnsOf } from "./rig/resolver.ts";
import { bucketOf } from "./rig/rvs.ts";
import { assertDelivers, connectedViaRvs, delivers, Stream, viaRvs } from "./rig/stories.ts";

const registeredAt = (hub: Node, client: Node) => bucketOf(hub).entries.get(client.hit)?.path.remote.address;

function registered(options?: Parameters<typeof viaRvs>[0]) {
  const story = viaRvs(options);
  story.net.runFor(seconds(1));
  return story;
}

function dnsFor(node: Node) {
  diskOf(node).files.resolvConf = `nameserver ${UPSTREAM}\n`;
  return dnsOf(node.net).server(UPSTREAM);
}

Deno.test("only I1 passes through the server, and R1 names it in VIA_RVS", () => {
  const { net, alice, bob, hub } = registered();
  const [relayed, answers] = [net.record({ from: hub }), net.record({ kind: "R1", from: bob })];
  assertDelivers(alice, bob, 50);
  assert.deepEqual(relayed.map(({ kind }) => kind), ["I1"]);
  assert.deepEqual(Packet.parse(answers[0].payload.subarray(4)).get(VIA_RVS), [hub.address]);
});

Deno.test("rendezvous works over plain IP, and in HIPv1", () => {
  const net = new Network();
  const [alice, bob, hub] = ["alice", "bob", "hub"].map((name, i) => {
    const settings = { transport: "ip", hipv1: { enabled: true }, rendezvous: { serve: name === "hub" } } as const;
    const node = new Node(net, name, { addresses: [`192.0.2.${i + 1}`], key: generateHostKey("rsa"), settings });
    node.hit = node.key.identity(1).hit;
    return node;
  });
  for (const host of [alice, bob]) host.addPeer(hub);
  hub.addPeer(bob, { addresses: [] });
  bob.addPeer(alice, { addresses: [] });
  bob.configure({ rendezvous: { register_with: ["hub"] } });
  alice.addPeer(bob, { addresses: [], via: ["hub"] });
  net.runFor(seconds(1));
  assertDelivers(alice, bob);
  assert.equal(hub.count("relayed-i1"), 1);
});

Deno.test("a host that knows only a name reaches it through its server, and the other cannot call back", () => {
  const { net, alice, bob, hub } = viaRvs();
  alice.configure({ peers: [], rendezvous: {} });
  dnsFor(alice).add("bob.example.net", "HIP", hipDataOf(bob.key.identity(2), "hub.example.net"))
    .add("hub.example.net", "A", hub.address);
  net.runFor(seconds(1));
  assert.deepEqual(dig(alice, "AAAA", "bob.example.net").data, [bob.hit]);
  assertDelivers(alice, bob, 50);
  assert.equal(alice.association(bob)?.name, "bob.example.net");
  bob.send(alice, "uninvited", { port: 22 });
  net.runFor(seconds(1));
  assert.deepEqual(alice.received, []);
});

Deno.test("a packet whose FROM was changed on the way is dropped for its RVS_HMAC", () => {
  const { net, alice, bob, hub } = registered();
  const answers = net.record({ from: bob, kind: "R1" });
  net.alter({ kind: "I1", from: hub, where: ({ protocol }) => protocol === 17 }, ({ payload }) => {
    const packet = Packet.parse(payload.subarray(4));
    packet.tlvs.at(-2)!.contents[15] ^= 1;
  });
  assert.ok(!delivers(alice, bob));
  assert.ok(bob.drops("bad-rvs-hmac") > 0);
  assert.deepEqual(answers, []);
});

Deno.test("a host that is not admitted cannot register, and one that is removed is no longer relayed for", () => {
  const { net, alice, bob, hub } = registered();
  hub.removePeer(bob);
  net.runFor(seconds(30));
  assert.equal(registeredAt(hub, bob), undefined);
  assert.ok(!delivers(alice, bob));
  assert.deepEqual(bob.request(signalingStatus, { offset: 0 }).registrations[0].types, []);
});

Deno.test("a registration is refreshed, follows a move, and is cancelled when it leaves the configuration", () => {
  const { net, bob, hub } = registered();
  net.runFor(minutes(5));
  assert.equal(registeredAt(hub, bob), bob.address);
  bob.moveTo("198.51.100.9");
  net.runUntil(() => registeredAt(hub, bob) === "198.51.100.9", 100);
  bob.configure({ rendezvous: {} });
  net.runUntil(() => !registeredAt(hub, bob), 100);
});

Deno.test("the registration of a host that has vanished expires", () => {
  const { net, bob, hub } = registered();
  bob.kill();
  net.runUntil(() => !registeredAt(hub, bob), minutes(3));
});

for (const after of [1, 10, 19]) {
  Deno.test(`a client registers again within 30 s of its server's restart, ${after} s after a refresh`, () => {
    const { net, alice, bob, hub } = viaRvs();
    net.runFor(seconds(after));
    hub.kill();
    bucketOf(hub).entries.clear();
    hub.start();
    net.runUntil(() => registeredAt(hub, bob), seconds(30));
    assertDelivers(alice, bob);
  });
}

Deno.test("with two servers, a dead address and a dead server are not waited out", () => {
  const { net, alice, bob, hub } = viaRvs();
  const spare = new Node(net, "spare", { addresses: ["203.0.113.2"], settings: { rendezvous: { serve: true } } });
  spare.addPeer(bob, { addresses: [] });
  for (const host of [alice, bob]) host.addPeer(spare);
  bob.configure({ rendezvous: { register_with: ["hub", "spare"] } });
  alice.addPeer(bob, { addresses: ["198.51.100.200"], via: ["hub", "spare"] });
  net.runFor(seconds(1));
  assert.deepEqual([registeredAt(hub, bob), registeredAt(spare, bob)], [bob.address, bob.address]);
  hub.kill();
  assertDelivers(alice, bob, 300);
});

for (const relay of [false, true]) {
  for (const sender of ["initiator", "responder"]) {
    Deno.test(`the ${sender}'s stream continues within 1 s when both hosts move at once${relay ? ", with a relay" : ""}`, () => {
      const { net, alice, bob } = connectedViaRvs({ relay });
      const stream = sender === "initiator" ? new Stream(alice, bob) : new Stream(bob, alice);
      net.runFor(seconds(1));
      alice.moveTo("192.0.2.9");
      bob.moveTo("198.51.100.9");
      net.runFor(seconds(3));
      assert.ok(stream.longestGap < 1000, `a gap of ${stream.longestGap} ms`);
    });
  }
}

Deno.test("a double jump also works when only the named host has a server, which the other found in DNS", () => {
  const { net, alice, bob, hub } = viaRvs();
  alice.configure({ peers: [], rendezvous: {} });
  const dns = dnsFor(alice).add("bob.example.net", "HIP", hipDataOf(bob.key.identity(2), "hub.example.net"), 5)
    .add("hub.example.net", "A", hub.address, 5);
  net.runFor(seconds(1));
  dig(alice, "AAAA", "bob.example.net");
  const stream = new Stream(alice, bob, { every: 50 });
  net.runFor(seconds(10));
  dns.silent = true;
  alice.moveTo("192.0.2.9");
  bob.moveTo("198.51.100.9");
  net.runFor(seconds(3));
  assert.ok(stream.longestGap < 1000, `a gap of ${stream.longestGap} ms`);
});

Deno.test("when DNS comes up 10 s after the host, it starts, keeps trying, and registers", () => {
  const { net, bob, hub } = viaRvs();
  bob.addPeer(hub, { addresses: ["hub.example.net"] });
  const dns = dnsFor(bob).add("hub.example.net", "A", hub.address);
  dns.silent = true;
  net.runFor(seconds(10));
  assert.ok(bob.processes.every(({ isReady }) => isReady));
  dns.silent = false;
  net.runUntil(() => registeredAt(hub, bob), seconds(6));
});

Deno.test("a client follows its server's name to a new address, and keeps the last one while DNS is silent", () => {
  const { net, bob, hub } = viaRvs();
  bob.addPeer(hub, { addresses: ["hub.example.net"] });
  const dns = dnsFor(bob).add("hub.example.net", "A", hub.address, 5);
  const restartAt = (address: string) => {
    hub.kill();
    bucketOf(hub).entries.clear();
    hub.moveTo(address);
    hub.start();
  };
  net.runFor(seconds(1));
  restartAt("203.0.113.9");
  dns.remove("hub.example.net", "A").add("hub.example.net", "A", "203.0.113.9", 5);
  net.runUntil(() => registeredAt(hub, bob), seconds(7));
  dns.silent = true;
  net.runFor(seconds(60));
  restartAt("203.0.113.9");
  net.runUntil(() => registeredAt(hub, bob), seconds(30));
});
