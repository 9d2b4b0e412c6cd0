import assert from "node:assert/strict";
import { HIPNET, killService, labTest, ping, serviceProcess, until } from "./lab/mod.ts";

labTest("a node outlasts what happens to its files and to its bus's port", async (lab, step) => {
  const { alice, bob } = await lab.pair({ start: false });
  const { host } = alice;
  const shell = (script: string) => host.run(["sh", "-c", script]);
  const hipnet = (...args: string[]) => [HIPNET, ...args, "-c", "disk/hipnet.toml"];
  await shell("mkdir disk && mount -t tmpfs -o size=128m,mode=755 none disk && cp -p host.pem hipnet.toml disk");
  // The node gets a compile cache of its own.
  await bob.start();
  await shell("mkdir cache && mount -t tmpfs -o mode=755 none cache");
  await shell("mkdir -p /var/cache/hipnet/users && mount --bind cache /var/cache/hipnet/users");
  const start = async () => {
    const up = host.spawn(hipnet("up"));
    await up.waitFor(/hipnet ready/, 120_000);
    return up;
  };
  const eventually = (what: string, condition: () => Promise<unknown>) => until(what, condition, { timeout: 60_000 });
  /** A rekey takes the command line, the bus, signaling and the forwarder. */
  const works = () => eventually("a rekey", () => host.run(hipnet("rekey", "bob")).then(() => true));
  const restarts = async (name: string) => {
    const pid = killService(host, name);
    const isNew = (found) => found.name === name && found.pid !== pid && found.ready;
    await eventually(
      `a new ${name}`,
      async () => JSON.parse(await host.run(hipnet("status", "--json"))).services.some(isNew),
    );
  };
  const busPort = async () => /127\.0\.0\.1:(\d+)/.exec(await shell("cat disk/state/credentials/nats.conf"))![1];
  let up = await start();
  await ping(host, bob.hit);

  await step("a state directory that is removed comes back, with its lock", async () => {
    await shell("mv disk/state disk/old && rm -r disk/old");
    await works();
    assert.match((await host.try(hipnet("up"))).stderr, /already running/);
    await restarts("mobility");
    assert.equal(up.output.match(/put back what was removed/g)?.length, 1);
  });

  await step("a bus whose program is missing for a while, and whose port is then taken, moves", async () => {
    const port = await busPort();
    const server = Deno.readLinkSync(`/proc/${serviceProcess(host, "nats-server")!.pid}/exe`);
    await host.run(["mount", "--bind", "/dev/null", server]);
    killService(host, "nats-server");
    await up.waitFor(/cannot start bus.*nats-server is not installed/);
    const listen = `for await (const c of (console.log("bound"), listener)) c.close()`;
    const other = host.spawn([
      Deno.execPath(),
      "eval",
      `const listener = Deno.listen({ hostname: "127.0.0.1", port: ${port} }); ${listen}`,
    ]);
    await other.waitFor(/bound/);
    await host.run(["umount", server]);
    await works();
    assert.notEqual(await busPort(), port);
  });

  await step(
    "the node starts, and its services restart, with a read-only state directory and compile cache",
    async () => {
      await up.stop();
      await shell("rm -r cache/65523/* && mount -o remount,ro disk && mount -o remount,ro cache");
      up = await start();
      await restarts("mobility");
      await restarts("signaling");
      await ping(host, bob.hit);
      const { code, stderr } = await host.try(hipnet("add", "carol", "2001:21::1"));
      assert.equal(code, 1);
      assert.match(stderr, /^hipnet: cannot write .*: Read-only file system\n$/);
    },
  );
});
