import assert from "node:assert/strict";
import { Capture, labTest, ping, until } from "../e2e/lab/mod.ts";
import { WITHOUT_AES } from "../e2e/lab/processor.ts";
import { releaseObstacle, releases, useRelease } from "../e2e/lab/release.ts";

labTest("hybrid keys and the last release without them", async (lab, step) => {
  const { alice, bob } = await lab.pair({ start: false });
  const old = await lab.node("old", { rendezvous: { serve: true, relay: true } });
  useRelease(old, releases[1]);
  old.configure({ peers: [alice.asPeer(), bob.asPeer()] });
  alice.configure({ peers: [old.asPeer()] });
  const viaOld = (peer) => ({
    peers: [old.asPeer(), peer.asPeer({ addresses: [], via: ["old"] })],
    rendezvous: { register_with: ["old"] },
  });
  bob.configure(viaOld(alice));
  await Promise.all([old.start(), alice.start(WITHOUT_AES), bob.start()]);

  await step("it gets the standard exchange in both roles", async () => {
    for (const [from, to] of [[alice, old], [old, alice]]) {
      await ping(from.host, to.hit);
      const { post_quantum, esp_suite } = (await alice.peer(old))!;
      assert.deepEqual([post_quantum, esp_suite], [false, "aes128-gcm16"]);
      await from.cli("close", to.name);
    }
  });

  await step("it is refused in both roles where hybrid keys are required", async () => {
    alice.configure({ peers: [old.asPeer({ post_quantum: "require" })] });
    await alice.cli("reload");
    assert.notEqual((await old.host.try(`ping -c 1 -W 1 ${alice.hit}`)).code, 0);
    await until("the reason in the log", () => /old has no post-quantum keys/.test(alice.log));
    const { code, stdout, stderr } = await alice.host.try(alice.command("ping", "old"));
    assert.match(`${code} ${stdout}${stderr}`, /^1 [^]*old has no post-quantum keys/);
  });

  await step("its relay passes on the pieces of two newer hosts", async () => {
    await alice.host.links[0].drop({
      match: `ip saddr ${bob.host.links[0].v4} drop; ip6 saddr ${bob.host.links[0].v6}`,
    });
    alice.configure(viaOld(bob));
    await alice.cli("reload");
    const capture = await Capture.start(old.host.links[0]);
    await until("a ping through the relay", async () => (await alice.host.try(`ping -c 1 -W 2 ${bob.hit}`)).code === 0);
    await bob.cli("rekey", "alice", "--dh");
    await ping(bob.host, alice.hit);
    assert.equal((await bob.peer(alice))!.post_quantum, true);
    assert.ok((await capture.fields("hip.packet_type == 17 and hip.type == 41012")).length >= 4);
  });
}, releaseObstacle(releases[1]));
