import assert from "node:assert/strict";
import { labTest, Pinger, Transfer } from "../e2e/lab/mod.ts";

const RUNNING_NODE = import.meta.resolve("../../cli/client/running_node.ts");
const CONTRACT = import.meta.resolve("../../shared/bus/contract/signaling.ts");

/** What `hipnet rekey` does, many times in one process, every fifth time with new Diffie-Hellman values. */
const REKEYS = `
  import { connectToNode } from "${RUNNING_NODE}";
  import { rekey } from "${CONTRACT}";
  await using node = await connectToNode("hipnet.toml");
  for (let i = 0; i < 50; i++) await node.bus.ask(rekey, { peer: node.settings.peers[0].hit, dh: i % 5 === 0 }, 30_000);`;

labTest("100 rekeys under a running transfer lose nothing", async (lab) => {
  const { alice, bob } = await lab.pair();
  const transfer = await Transfer.start(alice.host, bob.host, bob.hit, { bytesPerSecond: 2e6 });
  const pinger = await Pinger.start(bob.host, alice.hit, 10);

  const config = new URL("../../deno.json", import.meta.url).pathname;
  for (const { host } of [alice, bob]) {
    await host.run([Deno.execPath(), "eval", "--config", config, REKEYS], { timeout: 120_000 });
  }

  await pinger.answered();
  assert.equal((await pinger.stop()).lost, 0);
  await transfer.finish();
  for (const node of [alice, bob]) {
    const { peers, drops } = await node.status() as { peers: { rekeys?: number }[]; drops?: { forwarder: object } };
    assert.equal(peers[0].rekeys, 100);
    assert.deepEqual(drops!.forwarder, {});
  }
});
