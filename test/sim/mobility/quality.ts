/** Stories of path quality, which a quick test runs with one seed and a slow one with many. */
import assert from "node:assert/strict";
import { type Millis, seconds } from "../../../shared/runtime/clock.ts";
import type { Node } from "../rig/node.ts";
import { connect, Stream, twoHosts } from "../rig/stories.ts";
import type { LinkKind } from "../rig/wide_area.ts";
import { keepFilling, keepPinging } from "./traffic.ts";
import { assertAtMost, multihomed, pathsOf, statusOf } from "./views.ts";

export const FIRST = "192.0.2.1 > 198.51.100.1";
export const SECOND = "192.0.3.1 > 198.51.100.1";

export const traffics: Record<string, (alice: Node, bob: Node, megabits: number) => unknown> = {
  "bulk": (alice, bob) => keepFilling(alice, bob),
  "a ping each second": (alice, bob) => keepPinging(alice, bob, 997),
  "20 pings a second": (alice, bob) => keepPinging(alice, bob, 50),
  "a one-way trickle from the peer": (alice, bob) => new Stream(bob, alice, { every: 130 }),
  "a one-way flood": (alice, bob, megabits) => new Stream(alice, bob, { every: 8 / (3 * megabits), size: 1000 }),
};

export function handoversOf(alice: Node, bob: Node): number[] {
  return [statusOf(alice, bob).handovers, statusOf(bob, alice).handovers];
}

/** Alice prefers a wide-area link to a short and clean one. Its rate is cut, since each byte costs CPU time here. */
export function staysOn(kind: LinkKind, traffic: string, duration: Millis, seed: number): void {
  const { net, alice, bob } = twoHosts({ seed, delay: 0.2 });
  const megabits = 1;
  alice.eth0.setKind({ ...kind, megabits });
  alice.host.addInterface("eth1", ["192.0.3.1"]);
  net.runFor(net.random.between(10, 7000));
  connect({ net, alice, bob });
  traffics[traffic](alice, bob, megabits);
  net.runFor(duration);
  assert.deepEqual(
    handoversOf(alice, bob),
    [0, 0],
    `seed ${seed}: ${JSON.stringify(statusOf(alice, bob).lastHandover)}`,
  );
  assert.deepEqual(alice.logged(/no path to the peer/), []);
}

export function leavesAndReturns(loss: number, traffic: string, seed: number): void {
  const { net, alice, bob } = multihomed({ seed });
  traffics[traffic](alice, bob, 1);
  net.runFor(seconds(3));
  alice.eth0.loss = loss;
  net.runFor(seconds(5));
  assert.deepEqual(
    [pathsOf(alice, bob), pathsOf(bob, alice)],
    [[SECOND], ["198.51.100.1 > 192.0.3.1"]],
    `seed ${seed}`,
  );
  net.runFor(seconds(25));
  assertAtMost(Math.max(...handoversOf(alice, bob)), 1, `seed ${seed}: handovers`);
  alice.eth0.loss = 0;
  net.runFor(seconds(12));
  assert.deepEqual([pathsOf(alice, bob), handoversOf(alice, bob)], [[FIRST], [2, 2]], `seed ${seed}`);
}
