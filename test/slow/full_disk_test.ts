import assert from "node:assert/strict";
import { HIPNET, labTest, ping } from "../e2e/lab/mod.ts";

labTest("a full disk costs no identity, peer or LSI", async (lab) => {
  const { alice, bob } = await lab.pair({ start: false });
  const shell = (script: string) => alice.host.try(["sh", "-c", script]);
  const hipnet = (...args: string[]) => [HIPNET, ...args, "-c", "disk/hipnet.toml"];
  const start = async () => {
    const up = alice.host.spawn(hipnet("up"));
    await up.waitFor(/hipnet ready/);
    await ping(alice.host, bob.hit);
    const { hit, lsi, peers } = JSON.parse(await alice.host.run(hipnet("status", "--json")));
    return { up, facts: { hit, lsi, peers: peers.map(({ name, hit, lsi }) => ({ name, hit, lsi })) } };
  };
  await shell("mkdir disk && mount -t tmpfs -o size=64m none disk && cp -p host.pem hipnet.toml disk");
  await bob.start();
  const first = await start();
  assert.match(first.facts.peers[0].lsi, /^198\.19\./);

  assert.match((await shell("cat /dev/zero > disk/ballast")).stderr, /No space left/);
  const { code, stderr } = await alice.host.try(hipnet("add", "carol", "2001:21::1"));
  assert.equal(code, 1);
  assert.match(stderr, /^hipnet: cannot write .*hipnet.toml: No space left on device\n$/);
  assert.equal((await shell("cmp hipnet.toml disk/hipnet.toml")).code, 0);

  await first.up.stop();
  await shell("cat /dev/zero >> disk/ballast");
  assert.deepEqual((await start()).facts, first.facts);
});
