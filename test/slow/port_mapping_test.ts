import assert from "node:assert/strict";
import { MappingRouter } from "../e2e/lab/miniupnpd.ts";
import { killService, labTest, lacks, transfer, until } from "../e2e/lab/mod.ts";
import { behindRelay, site, untilRelayed } from "../e2e/lab/nat_world.ts";

for (const protocol of ["PCP", "NAT-PMP", "UPnP"] as const) {
  labTest(`a port that is mapped by ${protocol} takes two random NATs off the relay`, async (lab, step) => {
    const router = await MappingRouter.create(lab, "home", protocol);
    const hosts = [
      await lab.linkedHost("alice", { to: await site(lab, "cafe", "random") }),
      await lab.linkedHost("bob", { to: router.lan }),
    ];
    const { nodes: [alice, bob] } = await behindRelay(lab, hosts, { bob: { mobility: { port_mapping: false } } });
    const mappedTo = () => router.mappings().then(Object.values);
    const untilMapped = (count: number) => until(`${count} mappings`, async () => (await mappedTo()).length === count);
    alice.host.spawn(`ping -i 0.2 ${bob.hit}`);

    await step("with the setting off the pair is relayed", async () => {
      await transfer(alice.host, bob.host, bob.hit, 1e5);
      await untilRelayed(alice, bob, true);
      assert.deepEqual(await mappedTo(), []);
    });
    await step("with it on the pair goes direct", async () => {
      bob.configure({ mobility: { port_mapping: true } });
      await bob.cli("reload");
      await untilRelayed(alice, bob, false);
      await untilRelayed(bob, alice, false);
      assert.deepEqual(await mappedTo(), [`${bob.host.address}:10500`]);
      assert.match(bob.log, new RegExp(`mapped a port.*"${protocol}"`));
      await transfer(alice.host, bob.host, bob.hit, 1e6);
    });
    await step("a restarted service takes the same mapping over", async () => {
      await killService(bob.host, "mobility");
      await until("the mapping", () => bob.log.split("mapped a port").length === 3);
      assert.equal((await mappedTo()).length, 1);
    });
    await step("a rebooted router is asked again", async () => {
      await router.crash();
      await router.start();
      await untilMapped(1);
      await transfer(alice.host, bob.host, bob.hit, 1e6);
      await untilRelayed(alice, bob, false);
    });
    await step("it is released when another link takes over, and at a stop", async () => {
      const other = await lab.link(bob.host, await lab.internet(), { families: [4] });
      const route = `default via ${other.subnet.address(4, 1)} metric 1`;
      await bob.host.ip(`route add ${route}`);
      await untilMapped(0);
      await bob.host.ip(`route delete ${route}`);
      await untilMapped(1);
      await bob.stop();
      assert.deepEqual(await mappedTo(), []);
    });
  }, lacks("miniupnpd"));
}
