import { forgetFlows, labTest, Transfer, transfer } from "./lab/mod.ts";
import { behindRelay, site, untilRelayed } from "./lab/nat_world.ts";

labTest("one TCP connection between hosts behind NATs outlives moves, rebinding and the relay", async (lab, step) => {
  const [home, office, cafe] = [
    await site(lab, "home", "preserving"),
    await site(lab, "office", "preserving"),
    await site(lab, "cafe", "random"),
  ];
  const hosts = [await lab.linkedHost("alice", { to: home }), await lab.linkedHost("bob", { to: office })];
  const [atHome] = hosts[0].links;
  const atCafe = await lab.link(hosts[0], cafe, { families: [] });
  const { hub, nodes: [alice, bob] } = await behindRelay(lab, hosts);
  const running = await Transfer.start(alice.host, bob.host, bob.hit, { bytesPerSecond: 2e6 });

  await step("two port-preserving NATs allow a direct path", () => untilRelayed(alice, bob, false));

  await step("behind a random NAT the relay carries it", async () => {
    await atHome.moveTo(atCafe);
    await untilRelayed(alice, bob, true);
    await running.progress();
  });

  await step("back home it is direct again", async () => {
    await atCafe.moveTo(atHome);
    await running.progress();
    await untilRelayed(bob, alice, false);
  });

  await step("the NAT gets a new public address and tells nobody", async () => {
    await home.links[0].move();
    await forgetFlows(home);
    await running.progress();
    await untilRelayed(alice, bob, false);
    await untilRelayed(bob, alice, false);
  });

  await step("the direct path needs no server", async () => {
    await hub.stop("SIGKILL");
    await transfer(bob.host, alice.host, alice.hit, 1e6);
  });

  await running.finish();
});
