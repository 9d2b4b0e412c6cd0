import assert from "node:assert/strict";
import { doctor } from "../e2e/lab/doctor.ts";
import { labTest, Transfer, transfer, until } from "../e2e/lab/mod.ts";
import { lacksNat64, Nat64Site } from "../e2e/lab/nat64.ts";
import { behindRelay, site, untilRelayed } from "../e2e/lab/nat_world.ts";

labTest("a host makes first contact through tayga at each prefix length, found by DNS64", async (lab, step) => {
  const { alice, bob } = await lab.pair({ families: [4] });
  let link = alice.host.links[0];
  // The lab's own subnets fill 2001:db8::/32, so these come from the other prefix for documentation.
  for (const length of [32, 40, 48, 56, 64, 96]) {
    await step(`/${length}`, async () => {
      const prefix = `3fff:${length}::/${length}`;
      const nat64 = await Nat64Site.create(lab, `site${length}`, { prefix });
      link = await nat64.take(alice.host, link);
      await transfer(alice.host, bob.host, bob.hit, 1e6);
      await alice.cli("close", "bob");
      assert.ok(alice.log.includes(prefix));
    });
  }
}, lacksNat64);

labTest("a host behind NAT64 is reached through its IPv4 hub, relayed or directly, also as it moves", async (lab) => {
  const random = await Nat64Site.create(lab, "random", { kind: "random" });
  const friendly = await Nat64Site.create(lab, "friendly", { tells: "advertisements", prefix: "2001:db8:ff65::/96" });
  const hosts = [await random.host("alice"), await lab.linkedHost("bob", { to: await site(lab, "bob", "preserving") })];
  const { hub, nodes: [alice, bob] } = await behindRelay(lab, hosts);
  const stream = await Transfer.start(bob.host, alice.host, alice.hit, { bytesPerSecond: 1e6 });
  await stream.progress();
  await untilRelayed(alice, bob, true);
  const { code, report } = await doctor(alice);
  assert.equal(code, 0, report);
  assert.match(report, new RegExp(`^ok udp: .*hub at ${hub.host.address}:10500 answers`, "m"));
  assert.match(report, /^ok nat64: DNS gives the prefix 2001:db8:ff64::\/96, and hub answers through it/m);
  assert.match(report, /^ok rendezvous: hub at \S+ answers/m);

  await friendly.take(alice.host);
  await untilRelayed(alice, bob, false);
  await stream.progress();
  await stream.finish();
  assert.match((await doctor(alice)).report, /^ok nat64: a router advertises the prefix 2001:db8:ff65::\/96, and hub/m);
}, lacksNat64);

labTest("an advertisement from beyond the link is ignored, and doctor says that IPv4 is out of reach", async (lab) => {
  const nat64 = await Nat64Site.create(lab, "site", { tells: "nobody" });
  const forwarded = await nat64.advertise({ hops: 254 });
  const [alice, bob] = [await lab.node(await nat64.host("alice")), await lab.node("bob")];
  alice.configure({ peers: [bob.asPeer({ addresses: [bob.host.address] })] });
  bob.configure({ peers: [alice.asPeer({ addresses: [] })] });
  await Promise.all([alice.start(), bob.start()]);
  await until("an advertisement", () => forwarded.output.includes("advertised"));
  const { report } = await doctor(alice);
  assert.match(report, /^warn nat64: IPv4 is out of reach: .* no router advertises one/m);
  assert.match(report, /^warn udp: nothing answers by UDP: bob at/m);

  await nat64.advertise();
  assert.match((await doctor(alice)).report, /^ok nat64: a router advertises .* bob answers through it/m);
  await transfer(alice.host, bob.host, bob.hit, 1e5);
}, lacksNat64);
