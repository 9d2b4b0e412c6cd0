import assert from "node:assert/strict";
import {
  Capture,
  type HipNode,
  killService,
  labTest,
  Pinger,
  serviceProcess,
  taskStat,
  Transfer,
  until,
} from "./lab/mod.ts";

async function killAndAwait(node: HipNode, name: string): Promise<void> {
  const pid = killService(node.host, name);
  await until(`a new ${name}`, () => (serviceProcess(node.host, name)?.pid ?? pid) !== pid);
  await until("every service", async () => (await node.status()).services.filter(({ ready }) => ready).length === 5);
}

labTest("a transfer outlives the death of each process", async (lab, step) => {
  const { alice, bob } = await lab.pair({ start: false });
  alice.configure({ rendezvous: { serve: true } });
  await Promise.all([alice.start(), bob.start()]);
  const transfer = await Transfer.start(alice.host, bob.host, bob.hit, { bytesPerSecond: 500_000 });
  const [link] = alice.host.links;

  for (const name of ["signaling", "mobility", "resolver", "rvs", "nats-server"]) {
    await step(`${name}: no packet is lost, and then rekeys and moves work`, async () => {
      const pinger = await Pinger.start(alice.host, bob.hit, 10);
      await killAndAwait(alice, name);
      await until("a rekey", () => alice.cli("rekey", "bob").then(() => true));
      await pinger.answered();
      assert.equal((await pinger.stop()).lost, 0);
      await link.move();
      await transfer.progress();
    });
  }

  await step("forwarder: the device stays, nothing leaves in clear text, and the keys are new", async () => {
    const device = await alice.host.run("cat /sys/class/net/hip0/ifindex");
    const capture = await Capture.start(link);
    await transfer.progress();
    await killAndAwait(alice, "forwarder");
    await transfer.progress();
    await capture.stop();
    assert.equal(await alice.host.run("cat /sys/class/net/hip0/ifindex"), device);
    assert.deepEqual(await capture.fields("ipv6.addr == 2001:20::/28 || tcp", "frame.number"), []);
    const payloads = await capture.fields(
      `udp && !hip && (ip.src == ${link.v4} || ipv6.src == ${link.v6})`,
      "udp.payload",
    );
    const spisAndSequences = payloads.map(([payload]) => payload.slice(0, 16)).filter((head) => head.length === 16);
    assert.ok(new Set(spisAndSequences.map((head) => head.slice(0, 8))).size >= 2);
    assert.equal(new Set(spisAndSequences).size, spisAndSequences.length);
  });

  await step("a restarted process has a higher priority, and soon the usual one in all its threads", async () => {
    const levels = () => {
      const process = `/proc/${serviceProcess(bob.host, "resolver")!.pid}`;
      return new Set(
        Array.from(Deno.readDirSync(`${process}/task`), ({ name }) => taskStat(`${process}/task/${name}`).niceness),
      );
    };
    const usual = levels();
    await until(
      "it to have lived long enough",
      async () => (await bob.status()).services.every(({ uptime }) => uptime > 10),
    );
    killService(bob.host, "resolver");
    await until("the higher priority", () => levels().has(-15));
    await until("the usual one", () => levels().symmetricDifference(usual).size === 0);
  });

  await step("every byte has arrived", () => transfer.finish());
});
