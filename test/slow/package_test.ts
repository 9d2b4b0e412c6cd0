import assert from "node:assert/strict";
import { dirname } from "node:path";
import { labTest, Process } from "../e2e/lab/mod.ts";

const PROJECT = dirname(dirname(import.meta.dirname!));

const shell = (script: string, directory: string) =>
  new Process(script, ["sh", "-ec", `cd "$2"; ${script}`, "sh", PROJECT, directory], { input: "" }).succeed(300_000);

const INSTALL = "npm install --prefer-offline --no-audit --no-fund";

labTest("the npm package runs outside the checkout", async (lab, step) => {
  const host = await lab.linkedHost("user");
  const env = { XDG_CACHE_HOME: host.path("cache") };
  const works = async (hipnet: string) => {
    const up = host.spawn([hipnet, "up", "-c", "hipnet.toml"], { env });
    await up.waitFor(/hipnet ready/);
    assert.equal(
      JSON.parse(await host.run([hipnet, "status", "--json", "-c", "hipnet.toml"], { env })).services.length,
      4,
    );
    assert.equal((await up.stop()).code, 0);
    await host.run([hipnet, "demo"], { env, timeout: 300_000 });
  };

  await step("installed globally from npm pack, without install scripts", async () => {
    await shell(`${INSTALL} --ignore-scripts --global --prefix global "./$(npm pack --silent "$1")"`, host.directory);
    await works(host.path("global/bin/hipnet"));
  });

  await step("installed in a project from a git URL", async () => {
    await shell(
      `mkdir project; cd project; echo {} >package.json; ${INSTALL} --allow-git=all "git+file://$1"`,
      host.directory,
    );
    await works(host.path("project/node_modules/.bin/hipnet"));
  });
});

const UNIT = `${PROJECT}/deploy/hipnet.service`;

labTest("the systemd unit verifies, and its capabilities and read-only system are enough for a node", async (lab) => {
  const { alice, bob } = await lab.pair({ start: false });
  assert.deepEqual(await alice.host.try(["systemd-analyze", "verify", UNIT]), { code: 0, stdout: "", stderr: "" });
  await alice.host.run(["systemd-analyze", "security", "--offline=true", "--threshold=45", UNIT]);

  // A device node of its own, open to all as udev leaves it.
  await alice.host.run(["sh", "-c", "mount -t tmpfs -o mode=755 none /dev/net && mknod -m 666 /dev/net/tun c 10 200"]);
  const capabilities = Deno.readTextFileSync(UNIT).match(/(?<=CAP_)\w+/g)!.map((name) => `+${name.toLowerCase()}`);
  const readOnly = 'mount --bind "$PWD" "$PWD" && cd "$PWD" && mount -o remount,bind,ro / && exec "$@"';
  const confined = ["setpriv", "--no-new-privs", `--bounding-set=-all,${capabilities}`];
  const up = alice.host.spawn(["unshare", "--mount", "sh", "-c", readOnly, "sh", ...confined, ...alice.command("up")], {
    env: { DENO_DIR: alice.host.path("cache") },
  });
  await Promise.all([up.waitFor(/hipnet ready/), bob.start()]);
  await bob.cli("ping", "alice");
  assert.equal((await up.stop()).code, 0);
});
