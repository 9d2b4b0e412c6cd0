import assert from "node:assert/strict";
import { StateDirectory } from "../../shared/process/state_directory.ts";
import { labTest, ping, Transfer } from "./lab/mod.ts";
import { releaseObstacle, releases, useRelease } from "./lab/release.ts";

/** The paths at which `later` lacks a value of `earlier`. */
function lost(earlier, later, path = "") {
  if (typeof earlier !== "object" || earlier === null) return earlier === later ? [] : [path];
  return Object.entries(earlier).flatMap(([key, value]) => lost(value, later?.[key], `${path}.${key}`));
}

for (const [version, commit] of Object.entries(releases)) {
  labTest(`release ${version} talks to this one, and its files open in this one`, async (lab, step) => {
    const [old, current] = [await lab.node("old"), await lab.node("current")];
    const upgrade = useRelease(old, commit);
    // The release writes the key and the state itself.
    Deno.removeSync(old.host.path("host.pem"));
    await old.host.run(old.command("keygen", "host.pem").slice(0, -2));
    const hit = (await old.cli("id")).trim();
    current.configure({ peers: [old.asPeer({ hit })] });
    await Promise.all([old.start(), current.start()]);
    await old.cli("add", "current", current.hit, current.host.address);

    await step("either begins the exchange, and rekeys", async () => {
      await ping(old.host, current.hit);
      await old.cli("rekey", "current", "--dh");
      await old.cli("close", "current");
      await ping(current.host, hit);
      await current.cli("rekey", "old", "--dh");
      await ping(old.host, current.hit);
    });

    const transfer = await Transfer.start(current.host, old.host, hit, { bytesPerSecond: 1e6 });
    await step("a connection outlives a move of either", async () => {
      for (const { host } of [current, old]) {
        await host.links[0].move();
        await transfer.progress();
      }
    });

    await step("after an upgrade the settings, the addresses and the connection are the same", async () => {
      const files = () => [old.config, old.host.path("host.pem")].map((file) => Deno.readTextFileSync(file));
      old.configure({ peers: [current.asPeer()] });
      current.configure({ peers: [old.asPeer({ hit })] });
      await current.cli("reload");
      const before = { files: files(), settings: JSON.parse(await old.cli("check")), status: await old.status() };
      const stored = () => new StateDirectory(old.host.path("state")).settings.read();
      await old.cli("reload");
      await old.stop();
      const storedByRelease = stored();
      upgrade();
      await old.start();
      assert.deepEqual(storedByRelease, stored());
      await transfer.progress();
      await transfer.finish();
      const status = await old.status();
      assert.deepEqual(files(), before.files);
      assert.deepEqual(lost(before.settings, JSON.parse(await old.cli("check"))), []);
      assert.deepEqual([status.hit, status.peers[0].lsi], [hit, before.status.peers[0].lsi]);
      for (const [earlier, later] of [[before.status, status], [before.status.peers[0], status.peers[0]]]) {
        assert.deepEqual(Object.keys(earlier).filter((field) => !(field in later)), []);
      }
    });
  }, releaseObstacle(commit));
}
