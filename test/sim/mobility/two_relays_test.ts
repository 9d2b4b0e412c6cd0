import assert from "node:assert/strict";
import { minutes, seconds } from "../../../shared/runtime/clock.ts";
import { Nat } from "../rig/nat.ts";
import { Network } from "../rig/network.ts";
import { Node } from "../rig/node.ts";
import { assertDelivers, Stream } from "../rig/stories.ts";

for (const callerRegisters of [true, false]) {
  for (const victim of [0, 1]) {
    const who = callerRegisters ? "both hosts use" : "the called host uses";
    Deno.test(`behind random NATs, with two relays that ${who}, relay ${victim + 1} can die`, () => {
      const net = new Network();
      const settings = { rendezvous: { serve: true, relay: true } };
      const relays = [1, 2].map((n) => new Node(net, `relay${n}`, { addresses: [`203.0.113.${n}`], settings }));
      const [alice, bob] = ["alice", "bob"].map((name, i) =>
        new Node(net, name, { addresses: [`192.168.${i}.2`], behind: new Nat(net, "random", `198.51.100.${i + 1}`) })
      );
      const via = relays.map(({ name }) => name);
      for (const [node, other] of [[alice, bob], [bob, alice]]) {
        for (const relay of relays) {
          relay.addPeer(node, { addresses: [] });
          node.addPeer(relay);
        }
        node.addPeer(other, { addresses: [], via });
        if (node === bob || callerRegisters) node.configure({ rendezvous: { register_with: via } });
      }
      net.runFor(seconds(1));
      assertDelivers(alice, bob);
      const streams = [new Stream(alice, bob, { every: 50 }), new Stream(bob, alice, { every: 50, sourcePort: 1 })];
      net.runFor(seconds(5));
      relays[victim].kill();
      net.runFor(minutes(1));
      for (const { longestGap } of streams) assert.ok(longestGap < seconds(3), `${longestGap} ms`);
    });
  }
}
