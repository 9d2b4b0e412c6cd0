import assert from "node:assert/strict";
import { seconds } from "../../../shared/runtime/clock.ts";
import { ip } from "../rig/datagram.ts";
import { connected, Stream } from "../rig/stories.ts";
import { locatorsOf, pathsOf } from "../mobility/views.ts";

Deno.test("the packets of an earlier move, replayed from anywhere, neither move the association nor cost a packet", () => {
  const { net, alice, bob } = connected();
  const recording = net.intercept({ from: alice }, (datagram, pass) => pass(datagram));
  for (const address of ["192.0.2.8", "192.0.2.9"]) {
    alice.moveTo(address);
    alice.send(bob, "moved");
    net.runFor(seconds(1));
    recording.remove();
  }
  assert.deepEqual(new Set(recording.matched.map(({ kind }) => kind)), new Set(["ESP", "UPDATE"]));
  const before = locatorsOf(bob, alice);
  const stream = new Stream(bob, alice);
  for (const source of ["192.0.2.8", "203.0.113.66"].map(ip)) {
    for (const datagram of recording.matched) net.inject({ ...datagram, source });
    net.runFor(100);
    assert.deepEqual([locatorsOf(bob, alice), pathsOf(bob, alice)], [before, ["198.51.100.1 > 192.0.2.9"]]);
  }
  stream.stop();
  net.runFor(100);
  assert.equal(stream.lost, 0);
});
