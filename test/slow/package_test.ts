import assert from "node:assert/strict";
import { dirname } from "node:path";
import { DEVICE_DNS_ADDRESS } from "../../shared/net/device_dns.ts";
import { LabNetwork } from "../e2e/lab/members.ts";
import { labTest, Process, transfer } from "../e2e/lab/mod.ts";

const PROJECT = dirname(dirname(import.meta.dirname!));

const shell = (script: string, directory: string) =>
  new Process(script, ["sh", "-ec", `cd "$2"; ${script}`, "sh", PROJECT, directory], { input: "" }).succeed(300_000);

const INSTALL = "npm install --prefer-offline --no-audit --no-fund";

labTest("the npm package runs outside the checkout", async (lab, step) => {
  const home = await LabNetwork.create(lab);
  /** Installs on a new host, which then joins the network and sends to the hub. */
  const works = async (name: string, script: string, executable: string) => {
    const host = await lab.linkedHost(name);
    await shell(script, host.directory);
    const [hipnet, env] = [host.path(executable), { XDG_CACHE_HOME: host.path("cache") }];
    const cli = (...args: string[]) => host.run([hipnet, ...args, "-c", "hipnet.toml"], { env });
    const up = host.spawn([hipnet, "up", "-c", "hipnet.toml"], { env });
    await up.waitFor(/hipnet ready/, 120_000);
    await cli("join", await home.invite());
    const hit = await host.run(`dig +short @${DEVICE_DNS_ADDRESS} hub.hip.internal AAAA`);
    await transfer(host, home.hub.host, hit.trim(), 5e6);
    await cli("down");
    assert.equal((await up.exited).code, 0);
    return () => host.run([hipnet, "demo"], { env, timeout: 300_000 });
  };

  await step("installed globally from npm pack, without install scripts", async () => {
    const script = `${INSTALL} --ignore-scripts --global --prefix global "./$(npm pack --silent "$1")"`;
    const demo = await works("packed", script, "global/bin/hipnet");
    await demo();
  });

  await step("installed globally from a git URL, by the guide's line", () => {
    const guide = Deno.readTextFileSync(`${PROJECT}/docs/guides/deployment.md`);
    const [, options] = /^sudo npm install (.*) git\+URL$/m.exec(guide)!;
    return works("global", `${INSTALL} ${options} --prefix global "git+file://$1"`, "global/bin/hipnet");
  });

  await step("installed in a project from a git URL", () => {
    const script = `echo {} >package.json; ${INSTALL} --allow-git=all "git+file://$1"`;
    return works("project", script, "node_modules/.bin/hipnet");
  });
});

const UNIT = `${PROJECT}/deploy/hipnet.service`;

labTest("the systemd unit verifies, and its capabilities and read-only system are enough for a node", async (lab) => {
  const { alice, bob } = await lab.pair({ start: false });
  assert.deepEqual(await alice.host.try(["systemd-analyze", "verify", "--man=no", UNIT]), {
    code: 0,
    stdout: "",
    stderr: "",
  });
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
