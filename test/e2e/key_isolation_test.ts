import assert from "node:assert/strict";
import { fileURLToPath } from "node:url";
import { type HipNode, labTest, ping, serviceProcess, until } from "./lab/mod.ts";

const PROJECT = fileURLToPath(new URL("../..", import.meta.url));
const OTHERS = ["forwarder", "mobility", "resolver", "rvs", "nats-server"];

/** Those of the files that the kernel opens for a process with the user, capabilities and mounts of this one. */
async function readableBy(node: HipNode, name: string, files: string[]): Promise<string[]> {
  const { pid } = serviceProcess(node.host, name)!;
  const status = Deno.readTextFileSync(`/proc/${pid}/status`);
  const field = (key: string) => new RegExp(`^${key}:\\s+(\\w+)`, "m").exec(status)![1];
  const held = [...Array(41).keys()].filter((bit) => BigInt(`0x${field("CapPrm")}`) >> BigInt(bit) & 1n);
  const caps = ["-all", ...held.map((bit) => `+cap_${bit}`)].join();
  const output = await node.host.run([
    ...["nsenter", `--target=${pid}`, "--mount", "setpriv", `--reuid=${field("Uid")}`, `--regid=${field("Gid")}`],
    ...["--clear-groups", `--inh-caps=${caps}`, `--ambient-caps=${caps}`, `--bounding-set=${caps}`],
    ...["sh", "-c", 'for file; do if head -c 1 "$file" >/dev/null 2>&1; then echo "$file"; fi; done', "sh", ...files],
  ]);
  return output.split("\n").filter(Boolean);
}

labTest("only signaling can read the host key, and no other process another's credential", async (lab, step) => {
  const { alice, bob } = await lab.pair({ start: false });
  const { host } = alice;
  const home = host.path("a closed, $odd home");
  const [key, config] = [`${home}/node/host.pem`, `${home}/node/hipnet.toml`];
  const credentials = ["forwarder", "signaling", "mobility", "resolver", "rvs", "cli", "monitor"]
    .map((role) => `${home}/node/state/credentials/${role}.json`).concat(`${home}/node/state/credentials/nats.conf`);
  const hipnet = (...args: string[]) => [`${home}/checkout/cli/hipnet`, ...args, "-c", config];
  const env = { XDG_CACHE_HOME: host.path("cache") };
  alice.configure({ rendezvous: { serve: true }, dns: { listen: "127.0.0.153:53" } });
  const prepare = `
    mkdir -m 700 "$1" && mkdir cache "$1/node" "$1/checkout" && cp -p host.pem hipnet.toml "$1/node" && cd "$2" &&
    cp -RH cli services shared node_modules deno.json package.json "$1/checkout" && chmod -R go= "$1/checkout" &&
    mount -t tmpfs -o mode=755 none /dev/net && mknod -m 600 /dev/net/tun c 10 200 &&
    mount -t tmpfs -o mode=755 none /run && mkdir -p /run/systemd/resolve`;
  await host.run(["sh", "-c", prepare, "sh", home, PROJECT]);
  await bob.start();

  const isolated = async (names: string[]) => {
    assert.deepEqual(await readableBy(alice, "signaling", [key]), [key]);
    for (const name of names) {
      const own = credentials.filter((file) => file.endsWith(name === "nats-server" ? "/nats.conf" : `/${name}.json`));
      assert.deepEqual(await readableBy(alice, name, [key, ...credentials]), own, name);
    }
  };

  await step("under up, with the code, the state and the TUN device closed to all but root", async () => {
    const up = host.spawn(hipnet("up"), { env });
    try {
      await up.waitFor(/hipnet ready/, 120_000);
      await ping(host, bob.hit);
      await isolated(OTHERS);
      assert.doesNotMatch(up.output, /could read the host key/);
      const modes = await host.run(["stat", "--format=%a", home, "/dev/net/tun"]);
      assert.equal(modes, "700\n600\n");
      // The mounts through which the services reach the state directory go stale if it is removed.
      const { pid } = serviceProcess(host, "rvs")!;
      await host.run(["sh", "-c", 'mv "$1" "$1.old" && rm -r "$1.old"', "sh", `${home}/node/state`]);
      await until("new services", () => ![undefined, pid].includes(serviceProcess(host, "rvs")?.pid));
      await until("a reload", () => host.run(hipnet("reload")).then(() => true), { timeout: 60_000 });
    } finally {
      await up.stop();
    }
  });

  await step("under service, with a configuration that only root can read, which a reload still applies", async () => {
    Deno.chmodSync(config, 0o600);
    const names = ["forwarder", "signaling", "mobility", "resolver"];
    const [bus, ...services] = ["bus", ...names].map((name) => host.spawn(hipnet("service", name), { env }));
    try {
      await Promise.all(services.map((service, i) => service.waitFor(new RegExp(`${names[i]} ready`), 120_000)));
      await ping(host, bob.hit);
      await isolated(OTHERS.filter((name) => name !== "rvs"));
      await host.run(hipnet("add", "carol", "2001:21::1"));
      assert.match(await host.run("dig +short @127.0.0.153 carol.hip.internal AAAA"), /^2001:21::1$/m);
    } finally {
      await Promise.all(services.map((service) => service.stop()));
      await bus.stop();
    }
  });

  const unit = Deno.readTextFileSync(`${PROJECT}/deploy/hipnet.service`);
  const asUnit = [
    "setpriv",
    `--bounding-set=-all,${unit.match(/(?<=CAP_)\w+/g)!.map((name) => `+${name.toLowerCase()}`)}`,
  ];

  await step("with the systemd unit's capabilities, closed code and a closed TUN device", async () => {
    const up = host.spawn([...asUnit, `${home}/checkout/cli/hipnet`, "up", "-c", alice.config], { env });
    try {
      await up.waitFor(/hipnet ready/, 120_000);
      const secrets = [host.path("host.pem"), host.path("state/credentials/cli.json")];
      for (const name of OTHERS) assert.deepEqual(await readableBy(alice, name, secrets), [], name);
    } finally {
      await up.stop();
    }
  });

  await step("with those and a closed state directory, a node works, and says what is exposed", async () => {
    const up = host.spawn([...asUnit, ...hipnet("up")], { env });
    await up.waitFor(/hipnet ready/, 120_000);
    assert.match(up.output, /forwarder .* could read the host key; let all users reach .*state/);
    assert.deepEqual(await readableBy(alice, "forwarder", [key]), [key]);
    await up.stop();
  });

  await step("a key whose own mode opens it to others is named", async () => {
    Deno.chmodSync(key, 0o644);
    await host.spawn(hipnet("up"), { env }).waitFor(/the mode of .*host.pem lets others read the host key/);
  });
});
