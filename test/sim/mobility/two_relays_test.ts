import assert from "node:assert/strict";
import { openNat } from "../../../shared/bus/contract/edge.ts";
import { sendProbe } from "../../../shared/bus/contract/forwarder.ts";
import { announce, checkPath } from "../../../shared/bus/contract/mobility.ts";
import { dialWebSocket } from "../../../shared/bus/contract/websocket.ts";
import { minutes, seconds } from "../../../shared/runtime/clock.ts";
import { Nat, type NatKindName } from "../rig/nat.ts";
import { Network } from "../rig/network.ts";
import { Node } from "../rig/node.ts";
import { assertDelivers, Stream } from "../rig/stories.ts";
import { handoversOf } from "./quality.ts";
import { assertAtMost, statusOf } from "./views.ts";

/** Alice has called bob through two relays, and each sends the other a stream. */
function twoRelays({ seed = 1, nat = "random" as NatKindName | "none", callerRegisters = true } = {}) {
  const net = new Network({ seed });
  const settings = { rendezvous: { serve: true, relay: true } };
  const relays = [1, 2].map((n) => new Node(net, `relay${n}`, { addresses: [`203.0.113.${n}`], settings }));
  const [alice, bob] = ["alice", "bob"].map((name, i) => {
    const outer = `198.51.100.${i + 1}`;
    if (nat === "none") return new Node(net, name, { addresses: [outer] });
    return new Node(net, name, { addresses: [`192.168.${i}.2`], behind: new Nat(net, nat, outer) });
  });
  const via = relays.map(({ name }) => name);
  for (const [node, other] of [[alice, bob], [bob, alice]]) {
    for (const relay of relays) {
      relay.addPeer(node, { addresses: [] });
      node.addPeer(relay, { addresses: [relay.address, `wss://${relay.address}`] });
    }
    node.addPeer(other, { addresses: [], via });
    if (node === bob || callerRegisters) node.configure({ rendezvous: { register_with: via } });
  }
  net.runFor(seconds(1));
  assertDelivers(alice, bob);
  const streams = [new Stream(alice, bob, { every: 50 }), new Stream(bob, alice, { every: 50, sourcePort: 1 })];
  return { net, relays, alice, bob, streams };
}

for (const callerRegisters of [true, false]) {
  for (const victim of [0, 1]) {
    const who = callerRegisters ? "both hosts use" : "the called host uses";
    Deno.test(`behind random NATs, with two relays that ${who}, relay ${victim + 1} can die`, () => {
      const { net, relays, streams } = twoRelays({ callerRegisters });
      net.runFor(seconds(5));
      relays[victim].kill();
      net.runFor(minutes(1));
      for (const { longestGap } of streams) assertAtMost(longestGap, seconds(3), "gap");
    });
  }
}

Deno.test("behind NATs that vary their ports, hosts try no spare port and stay with one relay", () => {
  for (const seed of [1, 2, 3]) {
    const { net, alice, bob } = twoRelays({ seed });
    const openings = [alice, bob].map(({ bus }) => bus.record(openNat));
    net.runFor(seconds(1));
    const settled = handoversOf(alice, bob);
    net.runFor(seconds(25));
    assert.deepEqual([openings.flat(), handoversOf(alice, bob)], [[], settled], `seed ${seed}`);
    assert.equal(settled[0], 0, `seed ${seed}`);
  }
});

for (const nat of ["none", "random"] as const) {
  Deno.test(`only the host that nominates keeps measuring the path, with NATs of the kind "${nat}"`, () => {
    const { net, alice, bob } = twoRelays({ nat });
    net.runFor(seconds(10));
    const [ofAlice, ofBob] = [alice, bob].map(({ bus }) => bus.record(sendProbe));
    net.runFor(seconds(10));
    assert.ok(ofAlice.length >= 38 && ofAlice.length <= 42, `${ofAlice.length} probes`);
    assertAtMost(ofBob.length, 4, "the other host's probes");
  });
}

Deno.test("a direct path that loses packets only on the way to the called host is left within 5 s", () => {
  for (const seed of [1, 2, 3]) {
    const { net, alice, bob } = twoRelays({ seed, nat: "none" });
    net.runFor(seconds(5));
    assert.equal(statusOf(alice, bob).relayed, false);
    net.drop({ from: alice, to: bob, where: () => net.random.chance(0.3) });
    net.runFor(seconds(5));
    assert.equal(statusOf(alice, bob).relayed, true, `seed ${seed}`);
  }
});

Deno.test("a host opens its relays' WebSockets when it loses UDP, and not when its peer does", () => {
  const { net, alice, bob } = twoRelays();
  net.runFor(seconds(5));
  const [ofAlice, ofBob] = [alice, bob].map(({ bus }) => bus.record(dialWebSocket));
  bob.eth0.loss = 1;
  net.runFor(seconds(1.5));
  assert.deepEqual(new Set(ofBob.map(({ url }) => url)), new Set(["wss://203.0.113.1", "wss://203.0.113.2"]));
  net.runFor(seconds(7));
  assert.deepEqual(ofAlice, []);
  net.runFor(seconds(5));
  assert.notDeepEqual(ofAlice, []);
});

Deno.test("checks do not pile up before a signaling that has fallen behind", () => {
  const checksAfterMove = (stalls: boolean) => {
    const { net, alice, bob } = twoRelays();
    net.runFor(seconds(5));
    const checks = alice.bus.record(checkPath);
    const thaw = stalls ? alice.freeze(["signaling"]) : () => {};
    alice.moveTo("192.168.0.3");
    net.runFor(seconds(2.5));
    const asked = checks.length;
    thaw();
    net.runFor(seconds(3));
    assertDelivers(alice, bob);
    return asked;
  };
  const [usual, stalled] = [false, true].map(checksAfterMove);
  assertAtMost(stalled, usual * 0.6, `checks, against ${usual} as a rule`);
});

for (const service of ["forwarder", "signaling", "mobility", "rvs"] as const) {
  Deno.test(`the restart of one relay's ${service} opens no WebSocket, and changes no host's candidates`, () => {
    for (const victim of [0, 1]) {
      const { net, relays, alice, bob, streams } = twoRelays();
      net.runFor(seconds(5));
      const [dialled, announced] = [alice.bus.record(dialWebSocket), alice.bus.record(announce)];
      relays[victim].kill(service);
      net.runFor(seconds(3));
      relays[victim].start(service);
      net.runFor(seconds(25));
      assert.deepEqual([dialled, announced.filter(({ peer }) => peer === bob.hit)], [[], []]);
      for (const { longestGap } of streams) assertAtMost(longestGap, seconds(2), "gap");
    }
  });
}
