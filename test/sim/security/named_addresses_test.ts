import assert from "node:assert/strict";
import { sendPacket } from "../../../shared/bus/contract/forwarder.ts";
import { setClient, signalingStatus } from "../../../shared/bus/contract/signaling.ts";
import { seconds } from "../../../shared/runtime/clock.ts";
import { appendMac } from "../../../shared/wire/mac.ts";
import { buildPacket, type TlvList } from "../../../shared/wire/packet.ts";
import { LOCATOR_SET } from "../../../shared/wire/parameters/locator_set.ts";
import { RELAY_FROM, RELAY_HMAC, RELAYED_ADDRESS } from "../../../shared/wire/parameters/nat.ts";
import { FROM, RVS_HMAC } from "../../../shared/wire/parameters/rendezvous.ts";
import { ip } from "../rig/datagram.ts";
import { hipDatagram, replacing } from "../rig/forger.ts";
import { assertDelivers, connected, viaRvs } from "../rig/stories.ts";
import { claim } from "../mobility/views.ts";
import { alike } from "../signaling/stories.ts";

/** Where Bob sends his R1 for an I1 in Alice's name that reaches his server from `source`. */
function answersTo(source: string, parameters: TlvList = [], relay = false) {
  const { net, alice, bob, hub } = viaRvs({ relay });
  net.runFor(seconds(1));
  const sent = bob.bus.record(sendPacket);
  const i1 = buildPacket({ type: "I1", version: 2, sender: alice.hit, receiver: bob.hit }, parameters);
  net.inject({ ...hipDatagram(alice, hub, i1), source: ip(source) });
  net.runFor(100);
  return sent.map(({ path }) => (path!.relayTo ?? path!.remote).address);
}

Deno.test("a FROM that the caller wrote does not aim the client's R1", () => {
  assert.deepEqual(answersTo("192.0.2.1", [FROM.of(ip("203.0.113.66"))]), ["192.0.2.1"]);
  assert.deepEqual(answersTo("192.0.2.1", [FROM.of(ip("127.0.0.1"))]), []);
});

Deno.test("a server vouches for no source that its client must not answer", () => {
  for (const relay of [false, true]) {
    assert.deepEqual(answersTo("192.0.2.77", [], relay), ["192.0.2.77"]);
    for (const source of ["127.0.0.1", "224.0.0.1", "169.254.1.1", "192.168.1.1"]) {
      assert.deepEqual(answersTo(source, [], relay), [], source);
    }
  }
});

Deno.test("a client believes no FROM or RELAY_FROM of loopback or a link, even from its own server", () => {
  for (const relay of [false, true]) {
    const { net, alice, bob, hub } = viaRvs({ relay });
    const clients = hub.bus.record(setClient);
    net.runFor(seconds(1));
    const { integrity } = clients.findLast(({ client }) => client === bob.hit)!;
    const sent = bob.bus.record(sendPacket);
    for (const address of ["127.0.0.1", "169.254.1.1", "192.0.2.77"].map(ip)) {
      const from = relay ? RELAY_FROM.of({ address, port: 4000 }) : FROM.of(address);
      const i1 = buildPacket({ type: "I1", version: 2, sender: alice.hit, receiver: bob.hit }, [from]);
      net.inject(hipDatagram(hub, bob, appendMac(i1, relay ? RELAY_HMAC : RVS_HMAC, integrity)));
    }
    net.runFor(100);
    assert.deepEqual(sent.map(({ path }) => (path!.relayTo ?? path!.remote).address), ["192.0.2.77"]);
  }
});

Deno.test("a client takes no relayed address of loopback or a link from its server", () => {
  const taken = ["127.0.0.1", "169.254.1.1", "192.0.2.77"].map(ip).map((address) => {
    const { net, alice, bob, forger } = alike();
    bob.configure({ rendezvous: { serve: true, relay: true } });
    alice.configure({ rendezvous: { register_with: ["bob"] } });
    forger.rewrite({ from: bob, kind: "R2" }, replacing(RELAYED_ADDRESS, RELAYED_ADDRESS.of({ address, port: 53 })));
    net.runFor(100);
    return alice.request(signalingStatus, { offset: 0 }).registrations[0].relayed?.address;
  });
  assert.deepEqual(taken, [undefined, undefined, "192.0.2.77"]);
});

Deno.test("the preferred locator of an R1 does not aim I2 at loopback or a link", () => {
  for (const address of ["127.0.0.1", "169.254.1.1"]) {
    const { alice, bob, forger } = alike();
    const locator = { address: ip(address), traffic: "both", preferred: true, lifetime: 60 } as const;
    forger.rewrite({ from: bob, kind: "R1" }, (tlvs) => [...tlvs, LOCATOR_SET.of({ locators: [locator] })]);
    const sent = alice.bus.record(sendPacket);
    assertDelivers(alice, bob);
    assert.deepEqual([...new Set(sent.map(({ path }) => path?.remote.address))], [bob.address]);
  }
});

Deno.test("a peer's locators and relays draw no signaling to loopback, a link or this host's other ports", () => {
  const { net, alice, bob } = connected({ bob: { services: { mobility: null } } });
  const candidate = { port: 53, kind: "relayed", priority: 0 } as const;
  claim(bob, alice, [
    ...[bob.address, "127.0.0.1", "169.254.1.1"].map((address) => ({ address })),
    ...["127.0.0.1", alice.address].map((address) => ({ address, traffic: "signaling" as const, candidate })),
  ]);
  const sent = alice.bus.record(sendPacket);
  bob.kill();
  alice.eth0.add("192.0.2.2");
  for (let second = 0; second < 20; second++) {
    alice.send(bob, "anyone there?");
    net.runFor(seconds(1));
  }
  assert.deepEqual([...new Set(sent.map(({ path }) => path?.remote.address))], [bob.address]);
});
