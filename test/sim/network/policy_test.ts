import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { close } from "../../../shared/bus/contract/signaling.ts";
import { seconds } from "../../../shared/runtime/clock.ts";
import { assertDelivers, delivers, Stream } from "../rig/stories.ts";
import { find, founded, host, HUB_SETTINGS, TestNetwork, twoMembers } from "./stories.ts";

let flows = 50_000;

/** Which of the ports a new flow gets to. */
function open(from, to, ...ports) {
  const earlier = to.received.length;
  for (const port of ports) from.send(to, String(port), { port, sourcePort: ++flows });
  from.net.runFor(seconds(2));
  return to.received.slice(earlier).map(({ text }) => Number(text));
}

Deno.test("the receiver lets in what a rule allows and the answers to its own calls, and nothing else", () => {
  const { net, home } = founded();
  const [laptop, server, ci] = [["laptop", "dev"], ["server", "servers"], ["ci"]]
    .map(([name, ...groups]) => home.member(name, { groups }));
  const { unknown } = home.allow(
    { from: ["group:dev"], to: ["group:servers"], ports: ["udp/20-30"] },
    { from: ["ci", "typo", "group:none"], to: ["server"], ports: ["udp/40"] },
  );
  assert.deepEqual(unknown, ["typo", "group:none"]);
  net.runFor(seconds(1));
  assert.deepEqual(open(laptop, server, 19, 20, 30, 40), [20, 30]);
  assert.deepEqual(open(ci, server, 20, 40), [40]);
  assert.deepEqual(open(server, laptop, 20, 40), []);
  laptop.send(server, "call", { port: 25, sourcePort: 999 });
  net.runFor(100);
  server.send(laptop, "answer", { port: 999, sourcePort: 25 });
  net.runUntil(() => laptop.received.at(-1)?.text === "answer");
  assert.deepEqual(home.membersOn(ci).map(({ name }) => name), ["ci", "server"]);
});

Deno.test("a change of the policy, of a group or of a name applies to a live flow, without a new exchange", () => {
  const { net, home, alice, bob } = twoMembers();
  const stream = new Stream(alice, bob);
  const flows = () => {
    net.runFor(seconds(1));
    const before = stream.arrivals.length;
    net.runFor(200);
    return stream.arrivals.length > before;
  };
  assert.ok(flows());
  const { exchange } = bob.association(alice).session;
  home.allow({ from: ["group:dev", "carol"], to: ["bob"] });
  assert.equal(flows(), false);
  home.amend(alice, { groups: ["dev"] });
  assert.ok(flows());
  // Alice hears of no change any more, and goes on showing the certificate with the group.
  net.drop({ from: home.hub, where: ({ destination }) => destination === alice.eth0.realm.address });
  home.amend(alice, { groups: [] });
  assert.equal(flows(), false);
  home.amend(alice, { name: "carol" });
  assert.ok(flows());
  assert.equal(bob.association(alice).session.exchange, exchange);
  assert.deepEqual([find(bob, { name: "alice" }).members, find(bob, { name: "carol" }).members[0].hit], [
    [],
    alice.hit,
  ]);
});

Deno.test("an entry in the settings wins over the policy", () => {
  const { net, home, alice, bob } = twoMembers();
  home.allow({ from: ["*"], to: ["*"], ports: ["udp/1"] });
  bob.addPeer(alice, { addresses: [], ports: ["udp/2"] });
  net.runFor(seconds(1));
  find(alice, { name: "bob" });
  assert.deepEqual(open(alice, bob, 1, 2), [2]);
  assert.deepEqual(open(bob, alice, 1, 2), [1]);
});

Deno.test("two networks on one host stay apart", () => {
  const { net, home } = founded();
  const workHub = host(net, "work-hub", { settings: HUB_SETTINGS });
  net.runFor(10);
  const work = new TestNetwork(workHub, "work", "10.88.0.0/16");
  const [both, ofHome] = [home.member("both", { groups: ["servers"] }), home.member("pc", { groups: ["dev"] })];
  const ofWork = work.member("pc", { groups: ["dev"] });
  work.join(both);
  home.allow({ from: ["group:dev", "pc"], to: ["group:servers"], ports: ["udp/1"] });
  work.allow({ from: ["pc"], to: ["both"], ports: ["udp/2"] }, { from: ["*"], to: ["group:servers"] });
  net.runFor(seconds(1));
  assert.deepEqual([open(ofHome, both, 1, 2, 3), open(ofWork, both, 1, 2, 3)], [[1], [2]]);
  assert.deepEqual(find(both, { name: "pc" }).members.map(({ hit }) => hit).sort(), [ofHome.hit, ofWork.hit].sort());
  assert.deepEqual(find(both, { name: "pc" }, "work").members.map(({ hit }) => hit), [ofWork.hit]);
  assert.deepEqual(find(ofHome, { hit: ofWork.hit }).members, []);
  ofWork.addPeer(ofHome);
  assert.equal(delivers(ofWork, ofHome), false);
  work.revoke(both);
  net.runFor(seconds(2));
  assert.deepEqual([open(ofHome, both, 1), open(ofWork, both, 2)], [[1], []]);
});

Deno.test("a host in two networks with another gets the rights of both, and keeps those of the one that remains", () => {
  const { net, hub, home, alice, bob } = twoMembers();
  const work = new TestNetwork(hub, "work", "10.88.0.0/16");
  for (const node of [alice, bob]) work.join(node);
  home.allow({ from: ["*"], to: ["*"], ports: ["udp/1"] });
  work.allow({ from: ["*"], to: ["*"], ports: ["udp/2"] });
  net.runFor(seconds(1));
  assert.deepEqual(open(alice, bob, 1, 2, 3), [1, 2]);
  home.revoke(alice);
  net.runFor(seconds(1));
  assert.deepEqual(open(alice, bob, 1, 2, 3), [2]);
});

Deno.test("a listed peer outside the network sees nothing of it, and no name or group crosses the wire in the clear", () => {
  const { net, home } = founded();
  const wire = net.record();
  const invitation = home.invite({ name: "secret-name", groups: ["secret-group"] });
  const [alice, plain] = [host(net, "alice"), host(net, "plain")];
  home.join(alice, invitation);
  assertDelivers(home.member("bob"), alice);
  for (const secret of ["secret-name", "secret-group", "home", invitation.secret]) {
    assert.ok(!wire.some(({ payload }) => Buffer.from(payload).includes(Buffer.from(secret))), String(secret));
  }

  const sizesWith = (peer) => {
    const seen = net.record({ from: peer, to: plain });
    peer.addPeer(plain);
    plain.addPeer(peer);
    assertDelivers(peer, plain);
    plain.request(close, { peer: peer.hit });
    net.runFor(seconds(1));
    assertDelivers(plain, peer);
    return ["I1", "R1", "I2", "R2"].map((kind) => seen.find((sent) => sent.kind === kind).payload.length);
  };
  alice.configure({ transport: "ip" });
  assert.deepEqual(sizesWith(alice), sizesWith(host(net, "other", { settings: { transport: "ip" } })));
});
