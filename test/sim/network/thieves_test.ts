import assert from "node:assert/strict";
import { withdrawInvitation } from "../../../shared/bus/contract/directory.ts";
import { charterFound, hubRefused } from "../../../shared/bus/contract/network.ts";
import { setClient } from "../../../shared/bus/contract/signaling.ts";
import { parseKeyPem } from "../../../shared/crypto/pem.ts";
import { hashOfSecret } from "../../../shared/network/invitation.ts";
import { signCharter } from "../../../shared/network/signed_charter.ts";
import { seconds } from "../../../shared/runtime/clock.ts";
import { shelfOf } from "../rig/directory.ts";
import { assertDelivers, delivers, Stream } from "../rig/stories.ts";
import { founded, host, HUB_SETTINGS, TestNetwork, twoMembers } from "./stories.ts";

Deno.test("a revoked host that comes back as a guest gets none of the hub's traffic", () => {
  const { net, hub, home } = founded();
  const [mallory, spent] = [host(net, "mallory"), home.invite()];
  home.join(mallory, spent);
  mallory.addPeer(hub);
  const stream = new Stream(hub, mallory, { every: 100 });
  net.runFor(seconds(1));
  home.revoke(mallory);
  net.runFor(seconds(20));
  const before = stream.arrivals.length;
  assert.ok(before > 0);
  assert.throws(() => home.join(mallory, spent), /spent/);
  net.runFor(seconds(5));
  assert.ok(hub.association(mallory).session);
  assert.equal(stream.arrivals.length, before);
});

Deno.test("a revoked host loses its registration, although it shares another network with the hub", () => {
  const { net, hub, home, alice } = twoMembers();
  const office = host(net, "office", { settings: HUB_SETTINGS });
  net.runFor(10);
  const work = new TestNetwork(office, "work", "10.88.0.0/16");
  for (const node of [hub, alice]) work.join(node);
  // She goes on asking the hub for its services.
  alice.addPeer(hub);
  alice.configure({ rendezvous: { register_with: ["hub"] } });
  net.runFor(seconds(5));
  const told = hub.bus.record(setClient);
  home.revoke(alice);
  net.runFor(seconds(2));
  assert.deepEqual(told.findLast(({ client }) => client === alice.hit)?.types, []);
  assertDelivers(alice, hub);
});

Deno.test("a hub that calls a member revoked does not part it from the other hubs", () => {
  const { net, hub, home } = founded();
  const second = home.addHub("second");
  const alice = home.member("alice");
  net.runFor(seconds(5));
  second.kill();
  alice.bus.send(hubRefused, { hub: second.hit, cause: "second refused the connection", error: "MEMBER_REVOKED" });
  net.runFor(5);
  const { problem, hubs } = home.statusOn(alice);
  assert.equal(problem, undefined);
  assert.ok(hubs.find(({ hit }) => hit === hub.hit).inUse);
});

Deno.test("a restored backup opens no invitation again that was spent or withdrawn after it", () => {
  const { net, hub, home } = founded();
  const [mallory, spent, withdrawn] = [host(net, "mallory"), home.invite(), home.invite()];
  const backup = home.backUp();
  home.join(mallory, spent);
  home.revoke(mallory);
  hub.request(withdrawInvitation, { network: home.id, id: hashOfSecret(withdrawn.secret) });
  net.runFor(seconds(10));
  home.restoreOn(hub, backup);
  net.runFor(seconds(10));
  assert.throws(() => home.join(mallory, spent), /withdrawn/);
  assert.throws(() => home.join(host(net, "thief"), withdrawn), /withdrawn/);
  assertDelivers(home.member("carol"), hub);
});

Deno.test("the authority of one network cannot take the name or the addresses of another", () => {
  const { net, hub, home, alice } = twoMembers();
  const office = host(net, "office", { settings: HUB_SETTINGS });
  net.runFor(10);
  new TestNetwork(office, "work", "10.88.0.0/16").join(alice);
  const { value } = shelfOf(hub).databases.get(home.id).prepare("SELECT value FROM facts WHERE name = 'key'").get();
  const { charter } = home.statusOn(alice);
  const versionAfter = (changes) => {
    const next = { ...charter, ...changes, version: charter.version + 1 };
    const signed = signCharter(next, parseKeyPem(JSON.parse(value)).identity(2));
    alice.bus.send(charterFound, { network: home.id, charter: signed });
    net.runFor(10);
    return home.statusOn(alice).charter.version - charter.version;
  };
  assert.deepEqual([{ name: "work" }, { ipv4: "10.88.0.0/16" }, {}].map(versionAfter), [0, 0, 1]);
});

Deno.test("a rule for the internet opens no port of a member that is called so", () => {
  const { net, home, alice } = twoMembers();
  const namesake = home.member("internet");
  home.allow({ from: ["alice"], to: ["internet"] });
  net.runFor(seconds(1));
  assert.equal(delivers(alice, namesake), false);
  assert.deepEqual(home.membersOn(namesake).map(({ name }) => name), ["internet"]);
});
