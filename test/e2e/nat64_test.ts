import assert from "node:assert/strict";
import { labTest, Transfer, transfer, until } from "./lab/mod.ts";
import { lacksNat64, Nat64Site } from "./lab/nat64.ts";

labTest("a connection to an IPv4 peer moves through two NAT64 networks and back", async (lab, step) => {
  const [{ alice, bob }, byDns, byRouter] = await Promise.all([
    lab.pair({ families: [4] }),
    Nat64Site.create(lab, "dns64"),
    Nat64Site.create(lab, "pref64", { tells: "advertisements", prefix: "2001:db8:ff00::/40" }),
  ]);
  const stream = await Transfer.start(alice.host, bob.host, bob.hit, { bytesPerSecond: 1e6 });
  const seenAt = async (address: string) => {
    await until(`bob to see alice at ${address}`, async () => (await bob.peer(alice))?.locators[0].address === address);
    await stream.progress();
  };
  let link = alice.host.links[0];
  for (const site of [byDns, byRouter]) {
    await step(`by the prefix of ${site.router.name}`, async () => {
      link = await site.take(alice.host, link);
      await seenAt(site.router.address);
      assert.equal((await alice.peer(bob))?.locators[0].address, bob.host.address);
      await transfer(bob.host, alice.host, alice.hit, 1e6);
    });
  }
  await link.moveTo(alice.host.links[0], [4]);
  await seenAt(alice.host.address);
  await stream.finish();
}, lacksNat64);
