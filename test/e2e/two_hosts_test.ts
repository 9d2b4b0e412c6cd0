import assert from "node:assert/strict";
import { removeTraces } from "./host/disturbances.ts";
import { cutPower, type HipNode, hostUsage, killService, labTest, ping, Pinger, Transfer, until } from "./lab/mod.ts";

/** The words after "hipnet" in the line that `up` tells the user to run on the other host. */
async function printedAddLine(node: HipNode) {
  const [, words] = await node.process!.waitFor(/hipnet (add \S+ 2001:[^"\n]*)/);
  return words.trim().replaceAll("'", "").split(" ");
}

const network = (node: HipNode) =>
  node.host.run(["sh", "-c", "ip -br link; ip route show table all; ip rule; ip -6 rule; nft list ruleset"]);

labTest("two users start hipnet, paste each other's line, and talk", async (lab, step) => {
  const [alice, bob] = [await lab.node("alice"), await lab.node("bob")];
  const before = await network(alice);
  await Promise.all([alice.start(), bob.start()]);
  const [addAlice, addBob] = [await printedAddLine(alice), await printedAddLine(bob)];

  await step("a host that is not listed gets an error, not a hang", async () => {
    await alice.cli(...addBob);
    const { stdout } = await alice.host.try(`ping -n -c 1 -W 50 ${bob.hit}`);
    assert.match(stdout, /Destination unreachable/);
  });

  await step("with both lines pasted, the very first ping is answered", async () => {
    await bob.cli(...addAlice);
    await ping(bob.host, alice.hit);
    await ping(alice.host, bob.hit);
    assert.equal((await alice.peer(bob))?.state, "ESTABLISHED");
    assert.ok((await alice.cli("ping", bob.hit)).includes(bob.host.address));
  });

  await step("a host is pinged by its address once both are opportunistic", async () => {
    assert.equal((await alice.host.try(alice.command("ping", bob.host.address))).code, 2);
    for (const node of [alice, bob]) {
      node.configure({ access: { opportunistic: true } });
      await node.cli("reload");
    }
    await alice.cli("close", bob.hit);
    assert.ok((await alice.cli("ping", "-n", "1", bob.host.address)).includes(bob.hit));
  });

  await step("a connection outlives the peer's forwarder being killed", async () => {
    const transfer = await Transfer.start(alice.host, bob.host, bob.hit, { bytesPerSecond: 1e6 });
    killService(bob.host, "forwarder");
    await transfer.progress();
    await transfer.finish();
  });

  await step(
    "traffic resumes when the peer comes back without its state, though only the other side sends",
    async () => {
      const pinger = await Pinger.start(alice.host, bob.hit, 50);
      await cutPower(bob);
      await bob.start();
      await pinger.answered();
      await pinger.stop();
    },
  );

  await step("removing a peer cuts it off at once", async () => {
    await bob.cli("remove", alice.hit);
    await assert.rejects(ping(alice.host, bob.hit, 500));
    await bob.cli(...addAlice);
    await ping(bob.host, alice.hit);
  });

  await step("SIGINT closes the associations, and leaves only the routes that make HITs unreachable", async () => {
    assert.equal((await alice.stop("SIGINT")).code, 0);
    assert.deepEqual(hostUsage(alice.host), []);
    assert.match(await alice.host.run("ip -6 route show proto 139"), /^(unreachable 2001:[12]0::\/28 .*\n){2}$/);
    await removeTraces(alice.host);
    assert.equal(await network(alice), before);
    await until("Bob to see the CLOSE", async () => (await bob.peer(alice))?.state !== "ESTABLISHED");
  });
});
