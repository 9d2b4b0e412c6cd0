import assert from "node:assert/strict";
import { TcpFlag } from "../../../services/forwarder/packet/headers.ts";
import { seconds } from "../../../shared/runtime/clock.ts";
import type { Node } from "../rig/node.ts";
import { connected, connectedViaRvs, Stream } from "../rig/stories.ts";
import { sendSegment } from "./traffic.ts";
import { assertAtMost, assertBothWays, statusOf } from "./views.ts";

/** When Linux before 6.5 sends a SYN, in seconds. Later ones send more. */
const SYN_TIMES = [0, 1, 3, 7, 15];

/** Dials until the peer or an error answers, and returns the milliseconds until an error, if one came. */
function dial(from: Node, to: Node): number | undefined {
  const { net, host: { programs } } = from;
  const [start, packets] = [net.now, programs.packets.length];
  programs.errors.length = 0;
  for (const at of SYN_TIMES) {
    net.clock.after(seconds(at), () => programs.packets.length === packets && sendSegment(from, to, TcpFlag.SYN));
  }
  net.runFor(seconds(30));
  const [error] = programs.errors;
  if (error) assert.deepEqual([error.type, error.code], [1, 3], "address unreachable");
  return error && error.at - start;
}

function cutPower(node: Node): void {
  node.kill();
  node.eth0.silent = true;
}

for (const [name, story] of Object.entries({ directly: connected, "through a server": connectedViaRvs })) {
  Deno.test(`a peer that was connected ${name} and has lost power is unreachable within 15 s, until it is back`, () => {
    const { net, alice, bob } = story();
    net.runFor(seconds(20));
    assert.equal(statusOf(alice, bob).unreachableFor, undefined);
    cutPower(bob);
    for (const _ of ["the first dial", "a later one"]) {
      assertAtMost(dial(alice, bob) ?? Infinity, seconds(15), "milliseconds until the error");
      assert.ok(statusOf(alice, bob).unreachableFor! > 0);
    }
    bob.eth0.silent = false;
    bob.start();
    assert.equal(dial(alice, bob), undefined);
    assertBothWays(alice, bob);
    assert.equal(statusOf(alice, bob).unreachableFor, undefined);
  });
}

Deno.test("a connection that exists is only told not to back off while its peer is unreachable", () => {
  const { net, alice, bob } = connected();
  const stream = new Stream(alice, bob, { every: 500 });
  bob.eth0.silent = true;
  for (let i = 0; i < 60; i++) {
    sendSegment(alice, bob, TcpFlag.ACK);
    net.runFor(seconds(1));
  }
  assert.ok(statusOf(alice, bob).unreachableFor! > seconds(55));
  const errorsForData = () => {
    sendSegment(alice, bob, TcpFlag.ACK, { bytes: 100 });
    net.runFor(seconds(1));
    return alice.host.programs.errors.splice(0).map(({ type, code }) => [type, code]);
  };
  assert.deepEqual(errorsForData(), [[1, 0]], "no route, and none for the bare ACKs");
  bob.eth0.silent = false;
  stream.stop();
  assertBothWays(alice, bob);
  net.runFor(seconds(1));
  assert.deepEqual(errorsForData(), []);
});

Deno.test("a dial outlasts an outage of 5 s", () => {
  const { net, alice, bob } = connected();
  bob.eth0.silent = true;
  net.clock.after(seconds(5), () => bob.eth0.silent = false);
  assert.equal(dial(alice, bob), undefined);
});

Deno.test("TCP is told not to back off while a new path loses its data, until data comes back, and not on an old path", () => {
  const { net, alice, bob } = connected();
  const errorsIn = (duration: number) => {
    alice.host.programs.errors.length = 0;
    for (const end = net.now + duration; net.now < end; net.runFor(500)) {
      sendSegment(alice, bob, TcpFlag.ACK, { bytes: 500 });
    }
    return alice.host.programs.errors.length;
  };
  net.runFor(seconds(40));
  const onlyProbesPass = net.drop({ kind: "ESP", where: ({ payload }) => payload.length > 500 });
  assert.equal(errorsIn(seconds(5)), 0);
  alice.moveTo("192.0.2.9");
  assert.ok(errorsIn(seconds(5)) >= 8);
  onlyProbesPass.remove();
  errorsIn(seconds(2));
  assert.equal(errorsIn(seconds(2)), 0);
});
