import assert from "node:assert/strict";
import { killService, labTest, Pinger, serviceProcess, sleep, Transfer, until } from "../e2e/lab/mod.ts";

labTest("with NATS away for two minutes traffic goes on, and then everything reconnects", async (lab) => {
  const { alice, bob } = await lab.pair();
  const transfer = await Transfer.start(alice.host, bob.host, bob.hit, { bytesPerSecond: 50_000 });
  const pinger = await Pinger.start(bob.host, alice.hit, 50);
  const pids = async () => (await alice.status()).services.map(({ pid }) => pid).join();
  const before = await pids();

  // A supervisor that is stopped does not start the server again.
  alice.process!.signal("SIGSTOP");
  killService(alice.host, "nats-server");
  await sleep(120_000);
  assert.equal(serviceProcess(alice.host, "nats-server"), undefined);
  alice.process!.signal("SIGCONT");

  await until("the same services", async () => await pids() === before);
  await until("a rekey", () => alice.cli("rekey", "bob").then(() => true));
  await pinger.answered();
  assert.equal((await pinger.stop()).lost, 0);
  await alice.host.links[0].move();
  await transfer.progress();
  await transfer.finish();
});
