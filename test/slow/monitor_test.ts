import assert from "node:assert/strict";
import { labTest, lacks, Transfer, until } from "../e2e/lab/mod.ts";

const ADDRESS = "127.0.0.1:9139";

labTest("the monitor shows a running node", async (lab, step) => {
  const { alice, bob } = await lab.pair();
  const { host } = alice;
  await Transfer.start(host, bob.host, bob.hit, { bytesPerSecond: 1e6 });
  await host.spawn(alice.command("monitor", "--http", ADDRESS)).waitFor(/serving/);
  const get = (path: string) => host.run(`curl --silent --fail --noproxy * http://${ADDRESS}${path}`);

  await step("the terminal view has the replicas, and the peer with its rate and path", async () => {
    const view = await alice.cli("monitor", "--once");
    assert.match(view, /^signaling +\d+ .* ready/m);
    assert.match(view, new RegExp(`^bob +ESTABLISHED +[\\d.]+ [kM]bit/s .* eth0 → .* in use`, "m"));
  });

  await step("a handover appears on the page", async () => {
    await host.links[0].move();
    await until("the handover", async () => (await get("/")).includes("<td>local-change</td>"), { every: 250 });
  });

  await step("promtool accepts the metrics", async () => {
    const metrics = await get("/metrics");
    assert.match(metrics, /^hipnet_peer_sent_bytes_total{.*peer="bob".*} [1-9]\d+$/m);
    await host.run("promtool check metrics", { input: metrics });
  });

  await step("a port in use is one line", async () => {
    const { code, stderr } = await host.try(alice.command("monitor", "--http", ADDRESS));
    assert.equal(code, 1);
    assert.match(stderr, /^hipnet: cannot listen .* in use.*\n$/);
  });

  await step("it outlives the node", async () => {
    await alice.stop();
    await until("the loss to show", async () => /^hipnet_bus_up 0$/m.test(await get("/metrics")), { every: 250 });
    await alice.start();
    await until("the node to show", async () => /service="forwarder"} 1$/m.test(await get("/metrics")), { every: 250 });
  });
}, lacks("promtool"));
