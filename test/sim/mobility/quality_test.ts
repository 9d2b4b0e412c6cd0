import assert from "node:assert/strict";
import { sendProbe } from "../../../shared/bus/contract/forwarder.ts";
import { seconds } from "../../../shared/runtime/clock.ts";
import { Nat } from "../rig/nat.ts";
import { connect, connected, Stream, viaRvs } from "../rig/stories.ts";
import { wideAreaLinks } from "../rig/wide_area.ts";
import { FIRST, handoversOf, leavesAndReturns, SECOND, staysOn } from "./quality.ts";
import { keepFilling, keepPinging } from "./traffic.ts";
import { assertAtMost, multihomed, pathsOf, statusOf } from "./views.ts";

for (const loss of [0.1, 0.2, 0.4]) {
  Deno.test(`an uplink that loses ${100 * loss}% is left within 5 s, once, and returned to when it has healed`, () => {
    leavesAndReturns(loss, "a ping each second", 1);
  });
}

for (const [name, kind] of Object.entries(wideAreaLinks)) {
  Deno.test(`sparse traffic stays on a link of the kind "${name}"`, () => {
    staysOn(kind, "20 pings a second", seconds(20), 1);
  });
}

for (const traffic of ["bulk", "a one-way flood"]) {
  Deno.test(`the queue and the losses that ${traffic} causes are no reason to leave`, () => {
    staysOn(wideAreaLinks["deep buffer"], traffic, seconds(8), 1);
    staysOn(wideAreaLinks["40 ms"], traffic, seconds(5), 1);
  });
}

Deno.test("a lossy uplink is left under bulk traffic too", () => {
  const { net, alice, bob, eth1 } = multihomed();
  for (const link of [alice.eth0, eth1]) link.setKind({ ...wideAreaLinks["40 ms"], megabits: 1 });
  keepPinging(alice, bob, 1000);
  net.runFor(seconds(6));
  keepFilling(alice, bob);
  net.runFor(seconds(2));
  alice.eth0.loss = 0.2;
  net.runUntil(() => alice.logged(/handover/).length, seconds(5));
  assert.deepEqual(pathsOf(alice, bob), [SECOND]);
});

Deno.test("hosts whose timers fire late still leave a lossy uplink, and return to it", () => {
  const { net, alice, bob } = multihomed();
  for (const { clock } of [...alice.processes, ...bob.processes].filter(({ name }) => name === "mobility")) {
    const after = clock.after.bind(clock);
    clock.after = (delay, action) => after(delay + 25, action);
  }
  keepPinging(alice, bob, 200);
  net.runFor(seconds(5));
  alice.eth0.loss = 0.1;
  net.runFor(seconds(25));
  assert.deepEqual(pathsOf(alice, bob), [SECOND]);
  alice.eth0.loss = 0;
  net.runFor(seconds(40));
  assert.deepEqual([pathsOf(alice, bob), handoversOf(alice, bob)], [[FIRST], [2, 2]]);
});

Deno.test("status shows each path's loss and round trip, and why the one in use was chosen", () => {
  const { net, alice, bob } = multihomed();
  keepPinging(alice, bob, 200);
  assert.equal(statusOf(alice, bob).chosenBecause, "the routing table chooses its interface");
  alice.eth0.loss = 0.2;
  net.runFor(seconds(15));
  const { paths: [inUse, left], chosenBecause } = statusOf(alice, bob);
  assert.deepEqual([inUse.interface, inUse.loss, Math.round(inUse.roundTrip!), left.poor], ["eth1", 0, 10, "lossy"]);
  assertAtMost(Math.abs(left.loss! - 0.36), 0.15, "the error of the loss");
  assert.match(chosenBecause!, /^eth0 loses \d\d% of probes$/);
  alice.eth0.silent = true;
  net.runFor(seconds(2));
  assert.equal(statusOf(alice, bob).chosenBecause, "eth0 does not answer");
});

Deno.test("an uplink that other traffic has slowed is left, and returned to", () => {
  const { net, alice, bob } = multihomed();
  keepPinging(alice, bob, 100);
  for (; alice.eth0.delay < 200; alice.eth0.delay += 20) net.runFor(100);
  net.runFor(seconds(4));
  assert.match(statusOf(alice, bob).chosenBecause!, /^eth0 has slowed to 4\d\d ms$/);
  alice.eth0.delay = 0;
  net.runFor(seconds(6));
  assert.deepEqual([pathsOf(alice, bob), handoversOf(alice, bob)], [[FIRST], [2, 2]]);
});

Deno.test("prefer decides between good paths, and the backup then carries no packet", () => {
  const { net, alice, bob, eth1 } = multihomed({ alice: { settings: { mobility: { prefer: ["eth0"] } } } });
  alice.eth0.loss = 0.002;
  const onBackup = net.record({ from: alice, where: ({ ifindex }) => ifindex === eth1.index });
  keepPinging(alice, bob, 2000);
  net.runFor(seconds(30));
  assert.deepEqual([onBackup.length, statusOf(alice, bob).chosenBecause], [
    0,
    "mobility.prefer puts its interface first",
  ]);
});

Deno.test("loss that all paths share is no reason to leave for good", () => {
  const { net, alice, bob } = multihomed();
  keepPinging(alice, bob, 100);
  bob.eth0.loss = 0.1;
  net.runFor(seconds(30));
  assert.deepEqual([handoversOf(alice, bob), statusOf(alice, bob).chosenBecause], [
    [0, 0],
    "no other path is clearly better",
  ]);
});

Deno.test("behind NATs a lossy uplink is left for the other", () => {
  const story = viaRvs({ relay: true });
  const { net, alice, bob } = story;
  alice.moveTo("10.1.0.2", new Nat(net, "port-preserving", "192.0.2.1"));
  alice.host.addInterface("eth1", ["10.2.0.2"], { realm: new Nat(net, "port-preserving", "192.0.3.1") });
  net.runFor(seconds(1));
  connect(story);
  keepPinging(alice, bob, 100);
  net.runFor(seconds(2));
  alice.eth0.loss = 0.2;
  net.runFor(seconds(5));
  assert.deepEqual([pathsOf(alice, bob), pathsOf(bob, alice)], [["10.2.0.2 > 198.51.100.1"], [
    "198.51.100.1 > 192.0.3.1",
  ]]);
});

Deno.test("load balancing gives a lossy path no flows until it has healed", () => {
  const { net, alice, bob, eth1 } = multihomed({ alice: { settings: { mobility: { load_balancing: true } } } });
  new Stream(alice, bob, { every: 100 });
  eth1.loss = 0.2;
  net.runFor(seconds(6));
  assert.deepEqual(pathsOf(alice, bob), [FIRST]);
  eth1.loss = 0;
  net.runFor(seconds(15));
  assert.deepEqual(pathsOf(alice, bob), [FIRST, SECOND]);
});

Deno.test("gaps in the peer's traffic have a path measured, before any probe is lost", () => {
  const { net, alice, bob } = connected();
  new Stream(bob, alice, { every: 20, size: 200 });
  new Stream(alice, bob, { every: 20 });
  net.runFor(seconds(2));
  const probes = alice.bus.record(sendProbe);
  net.drop({ from: bob, where: ({ payload }) => payload.length > 200 && net.random.chance(0.2) });
  net.runFor(seconds(3));
  assert.ok(probes.length >= 5, `${probes.length} probes`);
});

Deno.test("an idle association with a lossy path is not measured", () => {
  const { net, alice, bob } = multihomed();
  const stream = new Stream(alice, bob, { every: 100 });
  alice.eth0.loss = 0.2;
  net.runFor(seconds(6));
  stream.stop();
  net.runFor(seconds(5));
  const probes = [alice, bob].map(({ bus }) => bus.record(sendProbe));
  net.runFor(seconds(60));
  assert.deepEqual(probes, [[], []]);
});
