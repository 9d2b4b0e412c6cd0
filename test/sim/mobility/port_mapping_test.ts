import assert from "node:assert/strict";
import { sparePorts } from "../../../shared/bus/contract/mobility.ts";
import { seconds } from "../../../shared/runtime/clock.ts";
import { Nat, type NatKindName } from "../rig/nat.ts";
import type { Node } from "../rig/node.ts";
import { type StoryOptions, Stream, viaRvs } from "../rig/stories.ts";
import { assertAtMost, statusOf } from "./views.ts";

/** Puts a node behind these NATs, the outermost first, and returns the innermost. */
function put(node: Node, site: number, ...kinds: NatKindName[]): Nat {
  const nat = kinds.reduce<Nat | undefined>(
    (behind, kind) => new Nat(node.net, kind, behind ? `100.64.${site}.2` : `203.0.113.${site}`, { behind }),
    undefined,
  )!;
  node.moveTo(`10.${site}.0.2`, nat);
  return nat;
}

function talking(ofAlice: NatKindName[], ofBob: NatKindName[], mapsFrom?: number, options?: StoryOptions) {
  const story = viaRvs({ relay: true, ...options });
  const { net, alice, bob } = story;
  put(alice, 10, ...ofAlice);
  const bobNat = Object.assign(put(bob, 20, ...ofBob), { mapsFrom });
  net.runFor(seconds(1));
  const stream = new Stream(alice, bob, { every: 50 });
  net.runFor(seconds(2));
  return { ...story, bobNat, stream, relayed: () => statusOf(alice, bob).relayed || statusOf(bob, alice).relayed };
}

Deno.test("a mapping takes two random NATs off the relay, unless the setting is off", () => {
  assert.equal(talking(["random"], ["random"], 4500).relayed(), false);
  const off = { bob: { settings: { mobility: { port_mapping: false } } } };
  assert.equal(talking(["random"], ["random"], 4500, off).relayed(), true);
});

Deno.test("a gateway that loses its mappings and says nothing is asked again when the path fails", () => {
  const { net, bobNat, relayed } = talking(["random"], ["random"], 4500);
  bobNat.unpublish(4500);
  bobNat.rebind();
  bobNat.mapsFrom = 4501;
  net.runUntil(relayed);
  net.runUntil(() => !relayed());
});

Deno.test("a gateway that begins to map is found by an association that is relayed", () => {
  const { net, bobNat, relayed } = talking(["random"], ["random"]);
  bobNat.mapsFrom = 4500;
  assert.equal(relayed(), true);
  net.runUntil(() => !relayed());
});

const tracking: Record<string, [NatKindName[], NatKindName[], number]> = {
  "two NATs": [["poisonable"], ["poisonable"], 8],
  "two double NATs": [["poisonable", "poisonable"], ["poisonable", "poisonable"], 13],
};
for (const [name, [ofAlice, ofBob, within]] of Object.entries(tracking)) {
  Deno.test(`${name} that track early checks are passed from a port that was opened with a low hop limit`, () => {
    const story = viaRvs({ relay: true });
    const { net, alice, bob, hub } = story;
    put(alice, 10, ...ofAlice);
    put(bob, 20, ...ofBob);
    net.runFor(seconds(1));
    const late = net.hold({ from: bob, where: ({ destination }) => destination !== hub.address });
    const stream = new Stream(alice, bob, { every: 50 });
    net.runFor(500);
    late.release();
    net.runFor(seconds(2));
    assert.equal(statusOf(alice, bob).relayed, true);
    net.runUntil(() => !statusOf(alice, bob).relayed && !statusOf(bob, alice).relayed, seconds(within));
    hub.kill();
    net.runFor(seconds(60));
    assertAtMost(stream.longestGap, 1000, "the gap");
  });
}

Deno.test("hosts that no spare port helps give up after four", () => {
  const { net, alice, relayed, stream } = talking(["random"], ["random"]);
  const opened = alice.bus.record(sparePorts);
  net.runFor(seconds(40));
  assert.deepEqual([relayed(), opened.length], [true, 4]);
  assertAtMost(stream.longestGap, 500, "the gap");
});
