import assert from "node:assert/strict";
import { doctor } from "../e2e/lab/doctor.ts";
import { MappingRouter } from "../e2e/lab/miniupnpd.ts";
import { killService, labTest, lacks, sleep, transfer, until } from "../e2e/lab/mod.ts";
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
      assert.match((await doctor(bob)).report, /^skip mapping: the settings keep/m);
      assert.deepEqual(await mappedTo(), []);
      assert.doesNotMatch(router.process!.stderr, new RegExp(`${bob.host.address}\\b`));
    });
    await step("with it on the pair goes direct", async () => {
      bob.configure({ mobility: { port_mapping: true } });
      await bob.cli("reload");
      await untilRelayed(alice, bob, false);
      await untilRelayed(bob, alice, false);
      assert.deepEqual(await mappedTo(), [`${bob.host.address}:10500`]);
      const { report } = await doctor(bob);
      assert.match(report, /^ok nat: .* with its port mapping/m);
      assert.match(report, new RegExp(`^ok mapping: by ${protocol}, .* ${router.address}:`, "m"));
      await transfer(alice.host, bob.host, bob.hit, 1e6);
    });
    await step("a restarted service takes the same mapping over", async () => {
      await killService(bob.host, "mobility");
      const logged = () => bob.log.match(new RegExp(`mapped a port.*"${protocol}"`, "g"))?.length;
      await until("the mapping", () => logged() === 2);
      assert.equal((await mappedTo()).length, 1);
    });
    await step("a rebooted router is asked again", async () => {
      await router.crash();
      assert.match((await doctor(bob)).report, /^skip mapping: \S+ maps no port .*UPnP: no answer/m);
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

for (const protocol of ["PCP", "NAT-PMP"] as const) {
  labTest(`an idle host that maps by ${protocol} hears of its router's restart`, async (lab) => {
    const router = await MappingRouter.create(lab, "home", protocol);
    await (await lab.node(await lab.linkedHost("bob", { to: router.lan }))).start();
    await until("a mapping", async () => 10500 in await router.mappings());
    await router.crash();
    await router.start();
    await until("a new mapping", async () => 10500 in await router.mappings());
  }, lacks("miniupnpd"));
}

labTest("a short lease is renewed, and a second host behind the router gets another port", async (lab) => {
  const router = await MappingRouter.create(lab, "home", "PCP", ["max_lifetime=8"]);
  for (const name of ["alice", "bob"]) await (await lab.node(await lab.linkedHost(name, { to: router.lan }))).start();
  await until("two mappings", async () => Object.keys(await router.mappings()).length === 2);
  const before = await router.mappings();
  await sleep(20_000);
  assert.deepEqual(await router.mappings(), before);
}, lacks("miniupnpd"));
