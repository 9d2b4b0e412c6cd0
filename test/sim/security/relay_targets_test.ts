import assert from "node:assert/strict";
import { wantPermissions } from "../../../shared/bus/contract/signaling.ts";
import type { Endpoint } from "../../../shared/net/path.ts";
import { minutes, seconds } from "../../../shared/runtime/clock.ts";
import { concat, u32 } from "../../../shared/wire/bytes.ts";
import { buildPacket } from "../../../shared/wire/packet.ts";
import { RELAY_TO } from "../../../shared/wire/parameters/nat.ts";
import { ip } from "../rig/datagram.ts";
import { hipDatagram, parse } from "../rig/forger.ts";
import type { Node } from "../rig/node.ts";
import { assertDelivers, connect, delivers, viaRvs } from "../rig/stories.ts";
import { statusOf } from "../mobility/views.ts";
import { relayedPair } from "./stories.ts";

const at = (address: string, port = 5353): Endpoint => ({ address: ip(address), port });
const SPI = 0x1234_5678;

/** Alice and Bob are registered with a relay, which has a second public address and a private network. */
function registered(addresses: { alice?: string; bob?: string; hub?: string } = {}) {
  const story = viaRvs({ relay: true });
  const { net, alice, bob, hub } = story;
  for (const node of [hub, alice, bob]) {
    const address = addresses[node.name as keyof typeof addresses];
    if (address) node.moveTo(address);
  }
  for (const client of [alice, bob]) client.addPeer(hub);
  hub.eth0.add("203.0.113.2");
  hub.eth0.add("2001:db8:f::1");
  hub.eth0.add("10.0.0.1");
  net.runFor(seconds(1));
  return story;
}

/** Whether the hub sends to `target` what Alice gives it, as ESP under a permission and as HIP with RELAY_TO. */
function passesOn({ net, alice, bob, hub }: ReturnType<typeof registered>, target: Endpoint) {
  const sent = net.record({
    from: hub,
    where: ({ destination, destinationPort }) => destination === target.address && destinationPort === target.port,
  });
  const permissions = [{ peer: target, outboundSpi: SPI, inboundSpi: SPI + 1 }];
  alice.bus.send(wantPermissions, { local: alice.hit, peer: bob.hit, permissions });
  net.runFor(100);
  const header = { type: "NOTIFY", version: 2, sender: alice.hit, receiver: bob.hit } as const;
  const datagram = hipDatagram(alice, hub, buildPacket(header, [RELAY_TO.of(target)]));
  net.inject(datagram);
  net.inject({ ...datagram, payload: concat(u32(SPI), new Uint8Array(40)) });
  net.runFor(100);
  return sent.map(({ kind }) => kind).sort();
}

const BOTH = ["ESP", "NOTIFY"];

Deno.test("a relay sends nothing to its own, loopback, link-local, group or private addresses on a client's word", () => {
  const unfit = [
    ...["203.0.113.1", "203.0.113.2", "2001:db8:f::1", "10.0.0.1"],
    ...["127.0.0.1", "127.0.0.53", "::1", "0.0.0.0", "::", "169.254.1.1", "fe80::1"],
    ...["224.0.0.251", "ff02::fb", "255.255.255.255", "::7f00:1", "64:ff9b::a00:2"],
    ...["10.0.0.2", "172.17.0.2", "192.168.1.1", "100.64.0.1", "fd00::2", "198.19.0.9", "2001:22::1"],
  ];
  for (const address of unfit) {
    const story = registered();
    assert.deepEqual(passesOn(story, at(address)), [], address);
    assert.deepEqual([story.hub.drops("bad-permission") > 0, story.hub.drops("bad-relay-to")], [true, 1], address);
  }
  for (const address of ["198.51.100.77", "172.32.0.1", "2001:db8:b::7"]) {
    assert.deepEqual(passesOn(registered(), at(address)), BOTH, address);
  }
});

Deno.test("a relay on a LAN serves that LAN, and no other private network", () => {
  const onLan = () => registered({ hub: "192.168.1.1", alice: "192.168.1.2" });
  assert.deepEqual(passesOn(onLan(), at("192.168.1.3")), BOTH);
  for (const address of ["192.168.1.1", "10.0.0.2", "127.0.0.1"]) {
    assert.deepEqual(passesOn(onLan(), at(address)), [], address);
  }
});

Deno.test("a client on the internet reaches the HIP port of one on the relay's LAN, and no other port of it", () => {
  const story = registered({ bob: "10.0.0.2" });
  assert.deepEqual(passesOn(story, at("10.0.0.2")), []);
  assert.deepEqual([...new Set(passesOn(story, at("10.0.0.2", 10500)))], BOTH);
});

/** Alice and Bob talk through the relay, whose signaling then dies. */
function relayedWithoutSignaling() {
  const story = connect(relayedPair());
  const { alice, bob, hub } = story;
  assert.ok(statusOf(alice, bob).relayed);
  hub.kill("signaling");
  assertDelivers(alice, bob);
  return story;
}

function keepTalking(alice: Node, bob: Node, time: number): boolean[] {
  return Array.from({ length: time / seconds(10) }, () => {
    const arrived = [delivers(alice, bob, 100), delivers(bob, alice, 100)];
    alice.net.runFor(seconds(10));
    return arrived.every(Boolean);
  });
}

Deno.test("a relay's permission ends after five minutes although signaling has restarted", () => {
  const story = registered();
  const { net, alice, hub } = story;
  const target = at("198.51.100.77");
  assert.deepEqual(passesOn(story, target), BOTH);
  alice.kill();
  hub.restart("signaling");
  const sent = net.record({ from: hub, where: ({ destination }) => destination === target.address });
  for (const wait of [minutes(4.9), minutes(0.1)]) {
    net.runFor(wait);
    net.inject({ ...hipDatagram(alice, hub, new Uint8Array()), payload: concat(u32(SPI), new Uint8Array(40)) });
    net.runFor(100);
    assert.equal(sent.length, 1);
  }
});

Deno.test("relaying ends with the clients' entries and with relay = false, although signaling has forgotten them", () => {
  for (const change of ["remove", "relay = false"]) {
    const { alice, bob, hub } = relayedWithoutSignaling();
    if (change === "remove") hub.configure({ peers: [] });
    else hub.configure({ rendezvous: { serve: true, relay: false } });
    assert.deepEqual([delivers(alice, bob, 100), delivers(bob, alice, 100)], [false, false], change);

    const story = registered();
    const target = at("198.51.100.77");
    assert.deepEqual(passesOn(story, target), BOTH);
    // No new base exchange tells the new signaling of its clients.
    story.net.drop({ kind: "R1" });
    story.hub.restart("signaling");
    story.net.runFor(100);
    story.hub.configure(change === "remove" ? { peers: [] } : { rendezvous: { serve: true, relay: false } });
    assert.deepEqual(passesOn(story, target), [], change);
  }
});

Deno.test("rendezvous ends with serve = false, although signaling has forgotten the client", () => {
  const { net, alice, bob, hub } = viaRvs();
  net.runFor(seconds(1));
  net.drop({ kind: "R1" });
  hub.restart("signaling");
  const sent = net.record({ from: hub, kind: "I1" });
  const i1 = buildPacket({ type: "I1", version: 2, sender: alice.hit, receiver: bob.hit }, []);
  for (const serve of [true, false]) {
    hub.configure({ rendezvous: { serve } });
    net.inject(hipDatagram(alice, hub, i1));
    net.runFor(100);
    assert.equal(sent.filter((datagram) => parse(datagram).sender === alice.hit).length, 1);
  }
});

Deno.test("relayed traffic does not notice that the relay's signaling restarts", () => {
  const { alice, bob, hub } = relayedWithoutSignaling();
  hub.start("signaling");
  assert.ok(keepTalking(alice, bob, minutes(6)).every(Boolean));
});
