import assert from "node:assert/strict";
import { seconds } from "../../../shared/runtime/clock.ts";
import { twoHosts } from "../rig/stories.ts";

Deno.test("the time that a second R1 was kept does not slow the I2s that answer it", () => {
  const { net, alice, bob } = twoHosts({ jitter: 4 });
  bob.host.addInterface("eth1", ["198.51.101.1"]);
  alice.configure({ peers: [] });
  alice.addPeer(bob, { addresses: ["198.51.100.1", "198.51.101.1"] });
  const i2s = net.drop({ kind: "I2" }).matched;
  alice.send(bob, "hello");
  net.runFor(seconds(3));
  const second = i2s.filter(({ destination }) => destination !== i2s[0].destination);
  assert.deepEqual(second.slice(0, 3).map(({ at }) => Math.round(at - second[0].at)), [0, 200, 500]);
});

Deno.test("an R2 with pieces is repeated for as long as lost I1s make the initiator wait for it", () => {
  const { net, alice, bob } = twoHosts();
  bob.eth0.silent = true;
  alice.send(bob, "hello");
  net.runFor(seconds(1.5));
  bob.eth0.silent = false;
  const i2s = net.record({ kind: "I2" });
  net.drop({ kind: "R2", times: 2 });
  net.runUntil(() => i2s.length === 3, seconds(15));
  assert.ok(i2s[2].at - i2s[0].at > seconds(5));
  net.runFor(100);
  assert.equal(alice.association(bob)?.state, "ESTABLISHED");
});
