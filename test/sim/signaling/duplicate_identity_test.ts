import assert from "node:assert/strict";
import { stateDoubted } from "../../../shared/bus/contract/forwarder.ts";
import { signalingStatus } from "../../../shared/bus/contract/signaling.ts";
import { minutes, seconds } from "../../../shared/runtime/clock.ts";
import { Node } from "../rig/node.ts";
import { assertDelivers, connect, connected, Stream, viaRvs } from "../rig/stories.ts";
import { alike } from "./stories.ts";

const WARNING = /two hosts use the identity/;
const reported = (node: Node) => node.request(signalingStatus, { offset: 0 }).associations[0].duplicateIdentity;

Deno.test("a cloned machine is reported once, with both addresses, until it has been gone for a while", () => {
  for (const signaling_modes of [["default"], ["esp"]] as const) {
    const settings = { signaling_modes: [...signaling_modes] };
    const { net, alice, bob } = connect(alike(settings));
    const clone = new Node(net, "clone", { addresses: ["203.0.113.7"], key: alice.key, settings });
    clone.addPeer(bob);
    for (const from of [alice, clone]) new Stream(from, bob, { every: seconds(1) });
    net.runFor(seconds(2));
    assert.deepEqual(reported(bob)!.endpoints.map(({ address }) => address).sort(), ["192.0.2.1", "203.0.113.7"]);
    net.runFor(minutes(1));
    assert.equal(bob.logged(WARNING).length, 1);
    assert.match(bob.logged(WARNING)[0].text, /alice, at 192\.0\.2\.1:10500 and 203\.0\.113\.7:10500/);

    clone.kill();
    net.runFor(minutes(6));
    assert.equal(reported(bob), undefined);
  }
});

Deno.test("a hub reports a clone that only registers", () => {
  const { net, alice, hub } = viaRvs();
  net.runFor(seconds(3));
  const clone = new Node(net, "clone", { addresses: ["198.51.100.7"], key: alice.key });
  clone.addPeer(hub);
  clone.configure({ rendezvous: { register_with: ["hub"] } });
  net.runUntil(() => hub.logged(WARNING).length > 0, minutes(1));
});

Deno.test("a host that keeps restarting at two addresses in turn is no clone", () => {
  for (const service of [undefined, "signaling", "forwarder"] as const) {
    const { net, alice, bob } = connected();
    for (let n = 0; n < 4; n++) {
      alice.kill(service);
      alice.moveTo(n % 2 ? "192.0.2.1" : "192.0.2.9");
      alice.start(service);
      net.runFor(seconds(1));
      assertDelivers(alice, bob);
    }
    net.runFor(seconds(5));
    assert.equal(bob.count("base-exchanges"), 5);
    assert.deepEqual([bob.logged(WARNING), reported(bob)], [[], undefined]);
  }
});

Deno.test("a host with two uplinks is no clone, even while it waits for the R2 of a new exchange", () => {
  const { net, alice, bob } = connected({ alice: { services: { mobility: null } } });
  alice.host.addInterface("eth1", ["203.0.113.9"]);
  net.alter({ from: alice, where: ({ kind }) => kind === "I1" || kind === "I2" }, (datagram) => {
    datagram.source = "203.0.113.9" as typeof datagram.source;
  });
  const late = net.hold({ kind: "R2" });
  alice.bus.send(stateDoubted, { local: alice.hit, peer: bob.hit });
  net.runUntil(() => late.matched.length > 0);
  net.drop({ kind: "I1" });
  new Stream(alice, bob, { every: 500 });
  net.runFor(seconds(8));
  late.release();
  net.runFor(seconds(5));
  assert.equal(bob.count("base-exchanges"), 2);
  assert.deepEqual([bob.logged(WARNING), reported(bob)], [[], undefined]);
});
