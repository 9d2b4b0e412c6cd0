import assert from "node:assert/strict";
import { cutPower, labTest, until } from "./lab/mod.ts";

labTest("hipnet down stops its own node, however that was started", async (lab, step) => {
  const { alice, bob } = await lab.pair();
  const down = async (...options: string[]) => (await alice.host.try(alice.command("down", ...options))).stderr;
  const hasDevice = async () => /hip0/.test(await alice.host.run("ip link"));

  await step("up ends in order, and another node runs on", async () => {
    assert.match(await down(), /stopped the node \(its processes\)/);
    assert.ok(!await hasDevice());
    assert.equal((await alice.process!.exited).code, 0);
    assert.equal((await bob.status()).hit, bob.hit);
  });

  await step("single services end, and one that runs on demand only ran on a hub", async () => {
    const names = [["bus"], ["forwarder"], ["signaling"], ["mobility"], ["resolver"], ["directory", "--on-demand"]];
    const started = names.map((words) => alice.host.spawn(alice.command("service", ...words)));
    await Promise.all(started.slice(1, -1).map((process) => process.waitFor(/ ready/, 60_000)));
    const hasDirectory = async () => (await alice.status()).services.some(({ name }) => name === "directory");
    assert.ok(!await hasDirectory());
    await alice.cli("network", "create", "home", "--address", alice.host.address);
    alice.configure({ rendezvous: {} });
    await alice.cli("reload");
    await until("the directory to end", async () => !await hasDirectory());
    await down();
    assert.ok(!await hasDevice());
    await until("all to have ended", () => started.every(({ running }) => !running));
  });

  await step("the device that a restart has left goes, and with --clean every route and rule", async () => {
    await alice.start();
    assert.equal((await alice.stop("SIGUSR2")).code, 0);
    assert.ok(await hasDevice());
    assert.match(await down(), /no node is running[^]*removed hip0/);
    const left = () => alice.host.run(["sh", "-c", "ip -6 route; ip -6 rule; ip link; nft list ruleset"]);
    assert.match(await left(), /unreachable 2001:20::\/28/);
    await down("--clean");
    assert.doesNotMatch(await left(), /2001:20|hip0/);
  });

  await step("--clean undoes the forwarding and the exit of a node that was killed", async () => {
    const state = () =>
      alice.host.run(["sh", "-c", "ip rule; nft list ruleset; grep . /proc/sys/net/ipv4/conf/*/forwarding"]);
    const before = await state();
    alice.configure({ routing: { offer: ["192.168.7.0/24"], exit: "bob" } });
    await alice.start();
    await until("the exit to be set", async () => /exit/.test(await state()));
    await cutPower(alice);
    await down("--clean");
    assert.equal(await state(), before);
  });
});
