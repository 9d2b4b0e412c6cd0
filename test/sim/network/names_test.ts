import assert from "node:assert/strict";
import { addressesDisplaced } from "../../../shared/bus/contract/network.ts";
import { seconds } from "../../../shared/runtime/clock.ts";
import { dig } from "../rig/resolver.ts";
import { host, HUB_SETTINGS, TestNetwork, twoMembers } from "./stories.ts";

Deno.test("a member answers under both its names, in both directions, until it is renamed or revoked", () => {
  const { net, home, alice, bob } = twoMembers();
  const { ipv4 } = home.statusOn(bob).member;
  for (const name of ["bob.hip.internal", "BOB.home.hip.internal"]) {
    assert.deepEqual([dig(alice, "A", name).data, dig(alice, "AAAA", name).data], [[ipv4], [bob.hit]]);
  }
  assert.deepEqual(dig(alice, "PTR", `${ipv4.split(".").reverse().join(".")}.in-addr.arpa`).data, [
    "bob.home.hip.internal",
  ]);
  for (const name of ["carol", "bob.work", "www.bob.home"]) {
    assert.equal(dig(alice, "A", `${name}.hip.internal`).rcode, "NXDOMAIN");
  }
  home.amend(bob, { name: "robert" });
  net.runFor(seconds(1));
  assert.deepEqual(["bob", "robert"].map((name) => dig(alice, "A", `${name}.hip.internal`).data), [[], [ipv4]]);
  home.revoke(bob);
  net.runFor(seconds(1));
  assert.equal(dig(alice, "A", "robert.hip.internal").rcode, "NXDOMAIN");
});

Deno.test("a member of one network never answers for a name in another", () => {
  const { net, hub, alice, bob } = twoMembers();
  const workHub = host(net, "office", { settings: HUB_SETTINGS });
  net.runFor(10);
  const work = new TestNetwork(workHub, "work", "10.78.0.0/16");
  work.join(alice);
  const [other, lone] = ["other", "lone"].map((name) => work.member(name));
  work.amend(other, { name: "bob" });
  const hitOf = (name) => dig(alice, "AAAA", `${name}.hip.internal`);
  assert.deepEqual(["bob", "bob.home", "bob.work", "lone"].map((name) => hitOf(name).data), [
    [],
    [bob.hit],
    [other.hit],
    [lone.hit],
  ]);
  net.drop({ from: hub });
  assert.deepEqual([hitOf("lone").rcode, hitOf("lone.work").data], ["SERVFAIL", [lone.hit]]);
});

Deno.test("a name does not lead into a real network that has taken the member's address", () => {
  const { net, home, alice, bob } = twoMembers();
  alice.bus.send(addressesDisplaced, { prefixes: [`${home.statusOn(bob).member.ipv4}/32`] });
  net.runFor(10);
  assert.match(dig(alice, "A", "bob.hip.internal").data[0], /^198\.19\./);
});
