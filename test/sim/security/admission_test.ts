import assert from "node:assert/strict";
import { associationChanged, close } from "../../../shared/bus/contract/signaling.ts";
import { seconds } from "../../../shared/runtime/clock.ts";
import { knownByDnsAlone } from "../rig/dns_stories.ts";
import { assertDelivers, delivers, twoHosts } from "../rig/stories.ts";
import { assertRefused } from "../signaling/stories.ts";

Deno.test('a host in access.allow, or any with "any", reaches every port', () => {
  for (const byName of [true, false]) {
    const { net, alice, bob } = twoHosts();
    bob.configure({ peers: [], access: { allow: [byName ? alice.hit : "any"] } });
    for (const port of [22, 7000, 65535]) alice.send(bob, `to ${port}`, { port });
    net.runFor(seconds(1));
    assert.deepEqual(bob.received.map(({ text }) => text), ["to 22", "to 7000", "to 65535"]);
  }
});

Deno.test("a host that was called but is not listed may answer, and renew the association only while it lasts", () => {
  const { net, alice, bob } = knownByDnsAlone();
  assertDelivers(alice, bob);
  assert.ok(!delivers(bob, alice, 100));
  bob.send(alice, "answer", { sourcePort: 7000, port: 40000 });
  net.runUntil(() => alice.received.at(-1)?.text === "answer", 100);

  bob.restart("signaling");
  net.runUntil(() => alice.count("base-exchanges") === 2);
  alice.request(close, { peer: bob.hit });
  net.runFor(seconds(10));
  assertRefused(bob, alice, /BLOCKED_BY_POLICY/);
});

Deno.test("a peer's ports setting is what it reaches, and a reload changes that at once", () => {
  const { net, alice, bob } = twoHosts();
  for (const open of [22, 80]) {
    bob.addPeer(alice, { ports: [`udp/${open}`] });
    bob.received.length = 0;
    for (const port of [22, 80, 443]) alice.send(bob, `to ${port}`, { port });
    net.runFor(seconds(1));
    assert.deepEqual(bob.received.map(({ text }) => text), [`to ${open}`]);
  }
});

Deno.test("a responder remembers nothing of a caller that has solved no puzzle", () => {
  const { net, alice, bob } = twoHosts();
  const [r1s, known] = [net.record({ kind: "R1" }), bob.bus.record(associationChanged)];
  net.drop({ kind: "I2" });
  alice.send(bob, "hello");
  net.runUntil(() => r1s.length > 0);
  // Signaling tells a new mobility of every association that it holds, even of one that `status` leaves out.
  bob.restart("mobility");
  net.runFor(100);
  assert.deepEqual(known, []);
});
