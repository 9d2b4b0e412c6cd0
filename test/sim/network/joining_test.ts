import assert from "node:assert/strict";
import { listInvitations, withdrawInvitation } from "../../../shared/bus/contract/directory.ts";
import { join, leave } from "../../../shared/bus/contract/network.ts";
import { generateHostKey } from "../../../shared/crypto/identity.ts";
import { minutes, seconds } from "../../../shared/runtime/clock.ts";
import { shelfOf } from "../rig/directory.ts";
import { assertDelivers, delivers } from "../rig/stories.ts";
import { find, founded, host, twoMembers } from "./stories.ts";

const names = (members) => members.map(({ name }) => name);

for (const nat of ["port-preserving", "random"]) {
  Deno.test(`hosts behind ${nat} NATs join with an invitation alone, and reach each other`, () => {
    const { alice, bob, hub, home } = twoMembers({ nat });
    for (const [from, to] of [[alice, bob], [bob, alice], [alice, hub], [hub, bob]]) assertDelivers(from, to);
    assert.deepEqual(
      home.membersOn(alice).map(({ name, ipv4, online }) => [name, ipv4, online]),
      [["alice", "10.77.0.2", true], ["bob", "10.77.0.3", true], ["hub", "10.77.0.1", true]],
    );
    assert.equal(alice.association(bob).name, "bob");
    assert.equal(home.statusOn(alice).problem, undefined);
  });
}

Deno.test("a member is found by its name, its HIT and its IPv4 address, and nobody else is", () => {
  const { alice, bob } = twoMembers();
  for (const query of [{ ipv4: "10.77.0.3" }, { name: "bob" }, { hit: bob.hit }]) {
    assert.deepEqual(find(alice, query).members.map(({ hit }) => hit), [bob.hit]);
  }
  assert.deepEqual(find(alice, { name: "carol" }), { members: [] });
  assert.deepEqual(find(alice, { name: "bob" }, "work"), { members: [] });
});

Deno.test("a name is the invitation's, or else the host's made unique, and never one that the policy mentions", () => {
  const { net, home } = founded();
  home.allow({ from: ["ci"], to: ["*"] });
  const reserved = home.invite({ name: "nas" });
  const given = ["pc", "pc", "ci", "nas"].map((name) => home.join(host(net, name)).member.name);
  assert.deepEqual(given, ["pc", "pc-2", "ci-2", "nas-2"]);
  assert.equal(home.join(host(net, "pc"), reserved).member.name, "nas");
  assert.equal(home.join(host(net, "pc"), home.invite({ name: "ci" })).member.name, "ci");
  assert.throws(() => home.invite({ name: "pc" }), /a member is called pc already/);
});

Deno.test("a spent, an expired, a withdrawn and an unknown invitation each get a message that says which", () => {
  const { net, hub, home } = founded();
  const [spent, expired, withdrawn] = [home.invite(), home.invite({ valid: 5 }), home.invite()];
  home.join(host(net, "first"), spent);
  const states = () => hub.request(listInvitations, { network: home.id }).invitations;
  hub.request(withdrawInvitation, { network: home.id, id: states()[2].id });
  net.runFor(seconds(6));
  assert.deepEqual(states().map(({ state }) => state), ["spent", "expired", "withdrawn"]);
  const unknown = { ...spent, secret: new Uint8Array(16) };
  for (
    const [invitation, cause] of [[spent, /spent/], [expired, /expired/], [withdrawn, /withdrawn/], [
      unknown,
      /does not know/,
    ]]
  ) {
    assert.throws(() => home.join(host(net, "late"), invitation), cause);
  }
  assert.deepEqual(names(home.membersOn(hub)), ["first", "hub"]);
});

Deno.test("a stranger without an invitation costs the hub no association, and its guesses are rate-limited", () => {
  const { net, hub, home } = founded();
  const [mallory, right] = [host(net, "mallory"), home.invite()];
  for (let guess = 0; guess < 40; guess++) {
    assert.throws(() => home.join(mallory, { ...right, secret: net.random.bytes(16) }));
    assert.equal(hub.association(mallory), undefined);
    if (hub.drops("invitation-rate") > 0) break;
  }
  assert.ok(hub.drops("invitation-rate") > 0);
  assert.equal(home.join(host(net, "alice"), right).member.name, "alice");
});

Deno.test("the holder of a spent invitation reaches no port of the hub, and is sent away", () => {
  const { net, hub, home } = founded();
  const [invitation, late] = [home.invite(), host(net, "late")];
  home.join(host(net, "first"), invitation);
  assert.throws(() => home.join(late, invitation), /spent/);
  late.addPeer(hub);
  assert.ok(hub.association(late).session);
  assert.equal(delivers(late, hub), false);
  net.runFor(seconds(20));
  assert.equal(hub.association(late)?.session, undefined);
});

Deno.test("a join whose answer was lost is repeated with the same invitation", () => {
  const { net, hub, home } = founded();
  const [alice, invitation] = [host(net, "alice"), home.invite()];
  const loss = net.drop({ kind: "ESP", from: hub });
  assert.throws(() => home.join(alice, invitation), /does not answer/);
  loss.remove();
  assert.deepEqual(names(home.membersOn(hub)), ["alice", "hub"]);
  alice.restart();
  net.runFor(10);
  assert.equal(home.join(alice, invitation).member.name, "alice");
  assert.equal(home.join(alice, invitation).already, true);
  assert.deepEqual(names(home.membersOn(hub)), ["alice", "hub"]);
});

Deno.test("two hosts that race for a single-use invitation yield one member", () => {
  const { net, hub, home } = founded();
  const [invitation, racers] = [home.invite(), [host(net, "a"), host(net, "b")]];
  net.runFor(10);
  const outcomes = racers.map((node) => node.bus.request(join, { invitation, name: node.name }));
  net.runUntil(() => outcomes.every(({ settled }) => settled));
  assert.equal(outcomes.filter(({ reply }) => reply).length, 1);
  assert.match(outcomes.find(({ failure }) => failure).failure, /spent/);
  assert.equal(home.membersOn(hub).length, 2);
});

Deno.test("a P-384 and an RSA key can join, and a weak one is told why not", () => {
  const { net, home, alice } = twoMembers();
  for (const type of ["ecdsa-p384", "rsa"]) assertDelivers(home.member(type, { key: generateHostKey(type) }), alice);
  assert.throws(() => home.join(host(net, "weak", { key: generateHostKey("dsa") })), /must be ECDSA P-256 or P-384/);
});

Deno.test("an ephemeral member goes when it has been offline for half an hour, and not while it is online", () => {
  const { net, hub, home } = founded();
  const [gone] = ["gone", "stays"].map((name) => home.member(name, { ephemeral: true }));
  const lasting = home.member("lasting");
  for (const node of [gone, lasting]) node.kill();
  net.runFor(minutes(25));
  assert.deepEqual(home.membersOn(hub).map(({ online }) => online), [false, true, false, true]);
  net.runFor(minutes(10));
  assert.deepEqual(names(home.membersOn(hub)), ["hub", "lasting", "stays"]);
});

Deno.test("a member that leaves is cut off and may come back, and the authority leaves only as the last", () => {
  const { net, hub, home, alice, bob } = twoMembers();
  const open = home.invite();
  assertDelivers(alice, bob);
  assert.deepEqual(alice.request(leave, { network: home.id }), { told: true });
  net.runFor(seconds(1));
  assert.equal(home.statusOn(alice), undefined);
  assert.equal(delivers(bob, alice), false);
  net.runFor(seconds(20));
  home.join(alice, open);
  assertDelivers(alice, bob);
  assert.throws(() => hub.request(leave, { network: home.id }), /only as its last member/);
  for (const node of [alice, bob, hub]) node.request(leave, { network: home.id });
  assert.deepEqual(shelfOf(hub).networks(), []);
});

Deno.test("on a full disk the authority refuses a change, and makes no part of it", () => {
  const { net, hub, home, alice, bob } = twoMembers();
  const [invitation, carol] = [home.invite(), host(net, "carol")];
  const sqlite = shelfOf(hub).databases.get(home.id);
  // The charter is the last thing that a revocation writes, and the invitation the last of a join.
  sqlite.exec(
    `CREATE TRIGGER a BEFORE INSERT ON facts WHEN NEW.name = 'signed' BEGIN SELECT RAISE(ROLLBACK, 'disk is full'); END;
    CREATE TRIGGER b BEFORE UPDATE ON invitations BEGIN SELECT RAISE(ROLLBACK, 'disk is full'); END`,
  );
  assert.throws(() => home.revoke(alice), /could not store the change.*disk is full/);
  assert.throws(() => home.join(carol, invitation), /could not store the change/);
  assert.deepEqual(names(home.membersOn(hub)), ["alice", "bob", "hub"]);
  sqlite.exec("DROP TRIGGER a; DROP TRIGGER b");
  home.allow({ from: ["*"], to: ["*"] });
  home.join(carol, invitation);
  assertDelivers(alice, bob);
});

Deno.test("the first packet after a join reaches the hub", () => {
  const { net, hub, home } = founded();
  const laptop = host(net, "laptop");
  net.runFor(10);
  home.join(laptop);
  assertDelivers(laptop, hub);
});
