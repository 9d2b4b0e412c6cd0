import assert from "node:assert/strict";
import { close, connect } from "../../../shared/bus/contract/signaling.ts";
import { minutes, seconds } from "../../../shared/runtime/clock.ts";
import { HIP_MAC, HIP_SIGNATURE, PUZZLE, SOLUTION } from "../../../shared/wire/parameters/base.ts";
import { parse } from "../rig/forger.ts";
import type { Sent } from "../rig/network.ts";
import { assertDelivers, twoHosts } from "../rig/stories.ts";
import { notifications } from "./stories.ts";

/** A copy of an I2 in which the last byte of one parameter differs by `change`, from 1 to 255. */
function damaged(i2: Sent, kind: typeof HIP_MAC | typeof SOLUTION | typeof HIP_SIGNATURE, change = 1): Sent {
  const { offset, contents } = parse(i2).find(kind)!;
  const payload = i2.payload.slice();
  payload[4 + offset + 4 + contents.length - 1] ^= change;
  return { ...i2, payload };
}

/** Two hosts, and an I2 of Alice's that Bob has not seen. Alice sends no other. */
function withUnseenI2() {
  const story = twoHosts();
  const held = story.net.hold({ kind: "I2" });
  story.alice.send(story.bob, "hello");
  story.net.runUntil(() => held.matched.length > 0);
  story.alice.kill();
  held.remove();
  const sendAll = (make: (n: number) => Sent) => {
    for (let n = 1; n <= 100; n++) story.net.clock.after(10 * n, () => story.net.inject(make(n)));
    story.net.runFor(seconds(2));
  };
  return { ...story, i2: held.matched[0], sendAll };
}

Deno.test("a bad I2 costs one Diffie-Hellman operation however often it comes, and is told why each time", () => {
  for (const [kind, reason] of [[HIP_MAC, "bad-mac"], [HIP_SIGNATURE, "bad-signature"]] as const) {
    const { net, bob, i2, sendAll } = withUnseenI2();
    const refusals = net.record({ kind: "NOTIFY" });
    sendAll(() => damaged(i2, kind));
    assert.deepEqual([bob.drops(reason), bob.drops("spent-puzzle")], [1, 99]);
    assert.ok(refusals.length > 1);
    assert.equal(new Set(notifications(refusals)).size, 1);
  }
});

Deno.test("one solution pays for two different I2s at the most", () => {
  const { bob, i2, sendAll } = withUnseenI2();
  sendAll((n) => damaged(i2, HIP_MAC, n));
  assert.deepEqual([bob.drops("bad-mac"), bob.drops("spent-puzzle")], [2, 98]);
});

Deno.test("bad I2s with ever new solutions of an easy puzzle make the puzzle hard, for a while", () => {
  const { net, alice, bob, i2, sendAll } = withUnseenI2();
  sendAll((n) => damaged(i2, SOLUTION, n));
  assert.ok(bob.drops("bad-mac") <= 25, `${bob.drops("bad-mac")} Diffie-Hellman operations`);

  alice.start();
  const r1s = net.record({ kind: "R1" });
  const reconnect = () => {
    alice.request(connect, { peer: bob.hit });
    alice.request(close, { peer: bob.hit });
    return parse(r1s.at(-1)!).require(PUZZLE).difficulty;
  };
  net.runFor(10);
  assert.equal(reconnect(), 16);
  net.runFor(minutes(1));
  assert.equal(reconnect(), 0);
});

Deno.test("a forger whose bad copy outruns each I2 does not delay the honest initiator", () => {
  for (const kind of [HIP_MAC, HIP_SIGNATURE, SOLUTION]) {
    const { net, alice, bob } = twoHosts();
    net.drop({ kind: "NOTIFY" });
    net.intercept({ kind: "I2" }, (i2, pass) => {
      net.inject(damaged(i2, kind));
      net.clock.after(1, () => pass(i2));
    });
    assertDelivers(alice, bob, 100);
  }
});

Deno.test("an initiator whose solution a forger has used up gets in with a new one", () => {
  const { net, alice, bob } = twoHosts();
  net.intercept({ kind: "I2", times: 1 }, (i2, pass) => {
    for (const change of [1, 2, 3]) net.inject(damaged(i2, HIP_MAC, change));
    net.clock.after(1, () => pass(i2));
  });
  assertDelivers(alice, bob);
  assert.ok(bob.drops("spent-puzzle") > 0);
});
