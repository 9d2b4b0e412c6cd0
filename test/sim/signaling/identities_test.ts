import assert from "node:assert/strict";
import { connect, discover } from "../../../shared/bus/contract/signaling.ts";
import { generateHostKey } from "../../../shared/crypto/identity.ts";
import { parse } from "../rig/forger.ts";
import type { Node } from "../rig/node.ts";
import { assertDelivers, twoHosts } from "../rig/stories.ts";
import { alike, keyOf } from "./stories.ts";

function addIdentity(node: Node, name: string, anonymous = false, key = generateHostKey("ecdsa-p256")) {
  node.identities.push({ name, anonymous, key });
  return key.identity(2).hit;
}

const at = (node: Node) => ({ endpoint: { address: node.address, port: 10500 } });

Deno.test("two identities of one node each have their own association with a peer", () => {
  const { net, alice, bob } = twoHosts();
  const work = addIdentity(alice, "work");
  bob.configure({ access: { allow: [work] } });
  alice.send(bob, "private");
  alice.send(bob, "business", { from: work });
  net.runFor(100);
  assert.deepEqual(bob.received.map(({ text }) => text).sort(), ["business", "private"]);
  assert.notEqual(bob.association(work)!.session!.exchange, bob.association(alice)!.session!.exchange);
  bob.send(work, "answer");
  net.runUntil(() => alice.received.length === 1);
});

Deno.test("a peer's identity setting chooses the HIT, and an anonymous one sets the A bit", () => {
  const { net, alice, bob } = twoHosts();
  const hidden = addIdentity(alice, "hidden", true);
  alice.addPeer(bob, { identity: "hidden" });
  bob.configure({ access: { allow: ["any"] } });
  const [r1s, i2s] = [net.record({ kind: "R1" }), net.record({ kind: "I2" })];
  assert.equal(alice.request(connect, { peer: bob.hit }).local, hidden);
  assert.deepEqual([parse(r1s[0]).anonymous, parse(i2s[0]).anonymous], [false, true]);
});

Deno.test("opportunistic mode connects to whoever answers, with an identity of the caller's suite", () => {
  const { alice, bob } = alike({ access: { opportunistic: true, allow: ["any"] } }, {
    bob: { key: keyOf("bob", "rsa") },
  });
  const ecdsa = addIdentity(bob, "ecdsa");
  for (const node of [alice, bob]) node.configure({ peers: [] });
  const { peer, state } = alice.request(discover, at(bob));
  assert.deepEqual([peer, state], [ecdsa, "ESTABLISHED"]);
  alice.send(ecdsa, "hello");
  alice.net.runUntil(() => bob.received.length === 1);
});

Deno.test("opportunistic mode is off on both sides until it is configured, and admits no one by itself", () => {
  const { alice, bob } = twoHosts();
  assert.throws(() => alice.request(discover, at(bob)), /set access.opportunistic = true/);
  alice.configure({ access: { opportunistic: true } });
  assert.throws(() => alice.request(discover, at(bob)), /nothing at .* answers/);
  assert.ok(bob.drops("opportunistic-off") > 0);
  bob.configure({ peers: [], access: { opportunistic: true } });
  assert.throws(() => alice.request(discover, at(bob)), /BLOCKED_BY_POLICY/);
  bob.addPeer(alice);
  alice.request(discover, at(bob));
  assertDelivers(alice, bob);
});
