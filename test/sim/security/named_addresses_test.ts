import assert from "node:assert/strict";
import { sendPacket } from "../../../shared/bus/contract/forwarder.ts";
import { seconds } from "../../../shared/runtime/clock.ts";
import { buildPacket, type TlvList } from "../../../shared/wire/packet.ts";
import { LOCATOR_SET } from "../../../shared/wire/parameters/locator_set.ts";
import { FROM } from "../../../shared/wire/parameters/rendezvous.ts";
import { ip } from "../rig/datagram.ts";
import { hipDatagram } from "../rig/forger.ts";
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
