import assert from "node:assert/strict";
import { NULL_HIT } from "../../../shared/net/hit.ts";
import { minutes, seconds } from "../../../shared/runtime/clock.ts";
import { assertDelivers, delivers, Stream } from "../rig/stories.ts";
import { assertReaches, find, founded, host, HUB_SETTINGS, twoMembers } from "./stories.ts";

const inUse = (home, node) => home.statusOn(node).hubs.filter((hub) => hub.inUse).map(({ hit }) => hit).sort();
const hitsOf = (...nodes) => nodes.map(({ hit }) => hit).sort();

for (const victim of ["hub", "second"]) {
  Deno.test(`two relayed members lose no connection when the ${victim} of two hubs dies`, () => {
    const { net, hub, home, alice, bob } = twoMembers({ nat: "random" });
    const second = home.addHub("second");
    net.runFor(seconds(2));
    assertDelivers(alice, bob);
    const streams = [new Stream(alice, bob), new Stream(bob, alice, { sourcePort: 1 })];
    net.runFor(seconds(5));
    ({ hub, second })[victim].kill();
    net.runFor(minutes(1));
    for (const stream of streams) assert.ok(stream.longestGap < seconds(3), `${stream.longestGap} ms`);
  });
}

Deno.test("a member uses the nearest two hubs, and another when one of them dies", () => {
  const { net, hub, home } = founded();
  const [near, far, middle] = ["near", "far", "middle"].map((name) => home.addHub(name));
  for (const [from, delay] of [[hub, 100], [far, 200], [middle, 30]]) {
    net.intercept({ from }, (datagram, pass) => net.clock.after(delay, () => pass(datagram)));
  }
  const alice = home.member("alice", { nat: "random" });
  net.runFor(seconds(10));
  assert.deepEqual(inUse(home, alice), hitsOf(near, middle));
  assert.ok(home.membersOn(far).find(({ name }) => name === "alice").online);
  near.kill();
  net.runFor(seconds(45));
  assert.deepEqual(inUse(home, alice), hitsOf(hub, middle));
  assertDelivers(far, alice);
});

Deno.test("with the authority down, members find and call each other for the first time", () => {
  const { net, hub, home } = founded();
  const second = home.addHub("second");
  const [alice, bob] = ["alice", "bob"].map((name) => home.member(name, { nat: "port-preserving" }));
  const invitation = home.invite();
  hub.kill();
  for (const node of [second, alice, bob]) node.restart();
  net.runFor(seconds(5));
  assert.equal(find(alice, { name: "bob" }).members[0].hit, bob.hit);
  assertDelivers(alice, bob);
  assert.equal(home.membersOn(alice).length, 4);
  assert.throws(() => home.join(host(net, "late"), invitation), /does not answer/);
  home.hub = second;
  assert.throws(() => home.invite(), /the authority of home is on hub/);
});

Deno.test("with all hubs down, direct traffic goes on, and a restarted member reconnects to peers that have not moved", () => {
  const { net, hub, home } = founded();
  const [alice, bob] = ["alice", "bob"].map((name) => home.member(name));
  assertDelivers(alice, bob);
  const stream = new Stream(alice, bob, { every: 100 });
  hub.kill();
  net.runFor(minutes(3));
  stream.stop();
  assert.ok(stream.longestGap < 150);
  for (const node of [alice, bob]) node.restart();
  net.runFor(seconds(10));
  assert.equal(find(bob, { name: "alice" }).members[0].hit, alice.hit);
  assertDelivers(bob, alice);
  assert.match(find(bob, { name: "carol" }).problem, /no hub of home answers/);
  assert.match(home.statusOn(bob).problem, /no hub of home answers/);
});

Deno.test("a member can be made a hub, and a revoked hub is a hub no more", () => {
  const { net, hub, home, alice } = twoMembers();
  const second = home.member("second", { settings: HUB_SETTINGS });
  assert.equal(home.join(second, home.invite({ forHub: true })).role, "hub");
  net.runFor(seconds(2));
  assert.deepEqual(inUse(home, alice), hitsOf(hub, second));
  assert.throws(() => home.revoke(hub), /holds the authority/);
  home.revoke(second);
  net.runFor(seconds(2));
  assert.deepEqual(inUse(home, alice), hitsOf(hub));
  assert.equal(delivers(second, alice), false);
});

for (const sameKey of [true, false]) {
  Deno.test(`members follow an authority that is restored elsewhere with ${sameKey ? "its" : "another"} host key`, () => {
    const { net, hub, home } = founded();
    const [alice, mallory] = ["alice", "mallory"].map((name) => home.member(name));
    net.runFor(minutes(1));
    const backup = home.backUp();
    // The backup knows neither of these.
    const bob = home.member("bob");
    assertDelivers(bob, alice);
    mallory.kill();
    home.revoke(mallory);
    net.runFor(seconds(1));
    hub.kill();

    const heir = host(net, "heir", { settings: HUB_SETTINGS, key: sameKey ? hub.key : undefined });
    net.runFor(10);
    home.restoreOn(heir, backup);
    net.runFor(seconds(30));
    mallory.start();
    mallory.addPeer(alice);
    const carol = home.member("carol", { nat: "random" });
    for (const node of [alice, bob]) {
      assert.deepEqual(home.statusOn(node).charter.hubs.map(({ addresses }) => addresses), [[heir.address]]);
      assertDelivers(node, carol);
    }
    assert.equal(delivers(mallory, alice), false);
    const members = home.membersOn(heir);
    assert.deepEqual(members.map(({ name }) => name), ["alice", "bob", "carol", ...sameKey ? [] : ["heir"], "hub"]);
    assert.equal(new Set(members.map(({ ipv4 }) => ipv4)).size, members.length);
  });
}

Deno.test("an authority that comes back after its backup was restored on another hub gives way", () => {
  const { net, hub, home, alice } = twoMembers();
  const second = home.addHub("second");
  const backup = home.backUp();
  hub.kill();
  home.restoreOn(second, backup);
  net.runFor(seconds(5));
  hub.start();
  net.runFor(minutes(1));
  assert.deepEqual(inUse(home, alice), hitsOf(second));
  assert.equal(home.statusOn(hub).role, "member");
  home.hub = hub;
  assert.throws(() => home.invite(), /restored elsewhere/);
});

Deno.test("a network works on hosts whose signaling has two replicas", () => {
  const { net, hub, home, alice, bob } = twoMembers();
  for (const node of [hub, alice]) {
    node.kill("signaling");
    node.start("signaling", { owns: (hit) => hit === NULL_HIT });
    node.start("signaling", { owns: (hit) => hit !== NULL_HIT });
  }
  net.runFor(seconds(5));
  const carol = home.member("carol");
  assert.equal(find(alice, { name: "carol" }).members[0].hit, carol.hit);
  for (const other of [bob, carol]) assertDelivers(other, alice);
  home.revoke(carol);
  net.runFor(seconds(1));
  assert.equal(delivers(carol, alice), false);
});

Deno.test("a member whose first datagrams to its hub are lost can be reached from behind a NAT", () => {
  const { net, home } = founded();
  const server = host(net, "server");
  net.runFor(10);
  net.drop({ from: server, kind: "I1", times: 1 });
  home.join(server);
  assertReaches(home.member("laptop", { nat: "random" }), server);
});
