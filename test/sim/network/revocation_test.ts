import assert from "node:assert/strict";
import { charterFound } from "../../../shared/bus/contract/network.ts";
import { close } from "../../../shared/bus/contract/signaling.ts";
import { DAY } from "../../../shared/network/member.ts";
import { Membership } from "../../../shared/network/membership.ts";
import { minutes, seconds } from "../../../shared/runtime/clock.ts";
import { assertDelivers, delivers, Stream } from "../rig/stories.ts";
import { assertReaches, find, founded, host, HUB_SETTINGS, TestNetwork } from "./stories.ts";

/** Three members on public addresses, so that Mallory needs no hub to come back. */
function threeMembers(conditions) {
  const story = founded(conditions);
  const [alice, bob, mallory] = ["alice", "bob", "mallory"].map((name) => story.home.member(name));
  for (const other of [alice, bob]) assertDelivers(mallory, other, seconds(10));
  // She takes no notice of any charter, and knows where the others are.
  mallory.bus.watch(charterFound, () => false);
  for (const other of [alice, bob]) mallory.addPeer(other);
  return { ...story, alice, bob, mallory };
}

function cutOff(net, a, b) {
  const hooks = [net.drop({ from: a, to: b }), net.drop({ from: b, to: a })];
  return () => hooks.forEach((hook) => hook.remove());
}

function assertShutOut(mallory, node) {
  mallory.restart();
  mallory.net.runFor(seconds(1));
  for (const [from, to] of [[mallory, node], [node, mallory]]) {
    assert.throws(() => assertReaches(from, to), /nothing from/);
  }
}

for (const loss of [0, 0.1]) {
  Deno.test(`a revocation cuts live traffic both ways within 2 s, at a loss of ${100 * loss}%`, () => {
    const { net, home, alice, bob, mallory } = threeMembers();
    const streams = [
      new Stream(mallory, alice),
      new Stream(alice, mallory, { sourcePort: 1 }),
      new Stream(mallory, bob),
    ];
    net.runFor(seconds(1));
    net.conditions.loss = loss;
    const at = net.now;
    home.revoke(mallory);
    net.runFor(seconds(20));
    for (const { arrivals } of streams) assert.ok(arrivals.at(-1) > at - 100 && arrivals.at(-1) < at + seconds(2));
    net.conditions.loss = 0;
    assertShutOut(mallory, alice);
    assertDelivers(alice, bob);
    assert.match(home.statusOn(mallory).problem, /was revoked/);
    assert.deepEqual(find(alice, { name: "mallory" }).members, []);
  });
}

Deno.test("a member that reaches no hub hears of a revocation from another member, and remembers it", () => {
  const { net, hub, home, alice, bob, mallory } = threeMembers();
  assertDelivers(alice, bob);
  cutOff(net, alice, hub);
  home.revoke(mallory);
  net.runFor(seconds(2));
  assert.equal(delivers(mallory, alice), false);
  for (const node of [hub, bob]) node.kill();
  alice.restart();
  assertShutOut(mallory, alice);
});

Deno.test("a revocation reaches the SAs that a restarted signaling has only adopted", () => {
  const { net, home, alice, mallory } = threeMembers();
  const stream = new Stream(mallory, alice);
  alice.kill("signaling");
  mallory.kill("signaling");
  home.revoke(mallory);
  net.runFor(seconds(1));
  assert.ok(stream.arrivals.at(-1) > net.now - 100);
  alice.start("signaling");
  net.runFor(seconds(5));
  assert.ok(stream.arrivals.at(-1) < net.now - seconds(3));
});

Deno.test("a revoked host cannot come back with an older invitation, but can with a new one", () => {
  const { net, home } = founded();
  const [alice, bob, old] = [home.member("alice"), home.member("bob"), home.invite({ uses: 10 })];
  home.revoke(bob);
  net.runFor(seconds(10));
  assert.throws(() => home.join(bob, old), /revoked after the invitation was made/);
  assert.equal(home.join(bob).member.name, "bob");
  net.runFor(seconds(2));
  assertDelivers(alice, bob);
  assert.equal(home.statusOn(bob).problem, undefined);
});

Deno.test("an older charter, one of another network and one with a changed bit are refused", () => {
  const { net, home, alice, mallory } = threeMembers();
  const held = (node) => node.networks.readMemberships()[0].charter;
  const older = held(alice);
  const otherHub = host(net, "other", { settings: HUB_SETTINGS });
  net.runFor(10);
  const other = new TestNetwork(otherHub, "home");
  for (let i = 0; i < 5; i++) other.allow({ from: ["*"], to: ["*"] });
  home.revoke(mallory);
  net.runFor(seconds(1));
  const { version } = home.statusOn(alice).charter;
  const reconnect = cutOff(net, alice, home.hub);
  home.allow();
  net.runFor(100);
  const changed = held(home.hub).map((byte, i) => i === 5 ? byte ^ 1 : byte);
  for (const charter of [older, held(otherHub), changed]) alice.bus.send(charterFound, { network: home.id, charter });
  net.runFor(100);
  assert.equal(home.statusOn(alice).charter.version, version);
  reconnect();
  net.runUntil(() => home.statusOn(alice).charter.version === version + 1);
});

Deno.test("a certificate of another network or of another HIT, or with one bit changed, gets nobody in", () => {
  const { net, home } = founded();
  const [alice, bob, mallory] = ["alice", "bob", "mallory"].map((name) => home.member(name));
  const otherHub = host(net, "other", { settings: HUB_SETTINGS });
  net.runFor(10);
  new TestNetwork(otherHub, "other").join(mallory);
  mallory.addPeer(alice);
  const [own, foreign] = mallory.networks.readMemberships().map(({ certificate }) => certificate);
  const changed = own.map((byte, i) => i === own.length - 100 ? byte ^ 1 : byte);
  const prototype = Object.getOwnPropertyDescriptor(Membership.prototype, "certificate");
  const showing = (certificate) => {
    Object.defineProperty(Membership.prototype, "certificate", {
      get() {
        return this.self.hit === mallory.hit ? certificate : prototype.get.call(this);
      },
    });
    try {
      net.runFor(seconds(10));
      return delivers(mallory, alice);
    } finally {
      Object.defineProperty(Membership.prototype, "certificate", prototype);
      mallory.request(close, { peer: alice.hit });
    }
  };
  assert.ok(showing(own));
  for (const certificate of [foreign, bob.networks.readMemberships()[0].certificate, changed]) {
    assert.equal(showing(certificate), false);
  }
  assert.equal(alice.logged(/not its own or not valid/).length, 3);
});

for (const [name, wall] of [["1970", () => 0], ["a year ahead", (now) => now + 365 * DAY * 1000]]) {
  Deno.test(`a clock at ${name} locks no member out, and revives no revoked one`, () => {
    const { net, home, alice, bob, mallory } = threeMembers();
    home.revoke(mallory);
    net.runFor(seconds(1));
    const right = alice.wallOffset;
    for (const offset of [wall(right), right]) {
      alice.wallOffset = offset;
      alice.restart();
      net.runFor(seconds(20));
      assertReaches(bob, alice);
      assertReaches(alice, bob);
      assertShutOut(mallory, alice);
    }
    const late = host(net, "late");
    late.wallOffset = wall(right);
    home.join(late);
    net.runFor(seconds(1));
    assertReaches(bob, late);
  });

  Deno.test(`an authority whose clock goes to ${name} and back loses no member, and revives no revoked one`, () => {
    const { net, hub, home, alice, bob, mallory } = threeMembers();
    home.revoke(mallory);
    const right = hub.wallOffset;
    for (const offset of [wall(right), right]) {
      hub.wallOffset = offset;
      hub.restart();
      net.runFor(seconds(5));
      home.allow({ from: ["*"], to: ["*"] });
      net.runFor(minutes(2));
      assertReaches(alice, bob);
      assertReaches(home.member(`new-${offset}`), alice);
      assertShutOut(mallory, alice);
    }
  });
}

Deno.test("a revoked host stays out after its revocation has left the charter, even with every clock set back", () => {
  const { net, hub, home, alice, bob, mallory } = threeMembers();
  home.revoke(mallory);
  const all = [hub, alice, bob, mallory];
  for (const node of all) node.wallOffset += 40 * DAY * 1000;
  home.allow({ from: ["*"], to: ["*"] });
  net.runFor(minutes(2));
  assert.deepEqual(home.statusOn(alice).charter.revoked, {});
  assertReaches(alice, bob);
  for (const node of all) node.wallOffset -= 40 * DAY * 1000;
  for (const node of all) node.restart();
  net.runFor(minutes(2));
  assertShutOut(mallory, alice);
  assertReaches(alice, bob);
});

Deno.test("certificates are renewed under live traffic, and a member that was away past its expiry renews with its key", () => {
  const { net, hub, home } = founded();
  const [alice, bob, away] = ["alice", "bob", "away"].map((name) => home.member(name));
  away.kill();
  const stream = new Stream(alice, bob, { every: 500 });
  for (let step = 0; step < 4; step++) {
    for (const node of [hub, alice, bob, away]) node.wallOffset += 11 * DAY * 1000;
    net.runFor(minutes(11));
  }
  assert.ok(stream.longestGap < 700);
  away.start();
  net.runFor(seconds(10));
  assertReaches(alice, away);
});

Deno.test("a member that is cut off from all others trusts a revoked one only until its certificate expires", () => {
  const { net, hub, home, alice, mallory } = threeMembers();
  cutOff(net, alice, hub);
  home.revoke(mallory);
  assertReaches(mallory, alice);
  alice.wallOffset += 31 * DAY * 1000;
  net.runFor(minutes(11));
  assert.equal(delivers(mallory, alice), false);
});
