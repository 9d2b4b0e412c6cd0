import assert from "node:assert/strict";
import { HIPNET } from "../../cli/sandbox/node.ts";
import { labTest, ping, Transfer, transfer, until } from "../e2e/lab/mod.ts";
import { baseImages, PROJECT } from "./base_images.ts";
import { Engine } from "./engine.ts";

const SERVICES = ["directory", "forwarder", "mobility", "nats", "resolver", "rvs", "signaling", "websocket"];
const [NET_BIND_SERVICE, NET_ADMIN, NET_RAW] = [1 << 10, 1 << 12, 1 << 13];

const serviceOf = (container) => container.Config.Labels["com.docker.compose.service"];

/** The arguments of the guide's line whose comment starts so. */
function documented(comment: string): string[] {
  const guide = Deno.readTextFileSync(`${PROJECT}/docs/guides/deployment.md`);
  return RegExp(`^docker compose (.*?) +# ${comment}`, "m").exec(guide)![1].split(" ");
}

labTest("two compose deployments reach each other by HIT", async (lab, step) => {
  const images = await baseImages();
  await using alice = await Engine.start(await lab.linkedHost("alice"));
  await using bob = await Engine.start(await lab.linkedHost("bob"));
  const hits = new Map<Engine, string>();

  await step("docker compose up builds the image, and every container becomes healthy", async () => {
    await alice.docker("import", images.base, "test-base");
    await alice.docker("import", "--change", "ENV PATH=/usr/local/bin:/usr/bin:/bin", images.node, "test-node");
    await alice.compose("up", "--detach", "--wait");
    await alice.docker("save", "--output", bob.host.path("hipnet.tar"), "hipnet");
    await bob.docker("load", "--input", "hipnet.tar");
    await bob.compose("up", "--detach", "--wait");
    for (const engine of [alice, bob]) {
      const containers = await engine.containers();
      assert.deepEqual(containers.map(serviceOf).sort(), SERVICES);
      for (const { State } of containers) assert.equal(State.Health.Status, "healthy");
    }
  });

  await step("each pastes the other's line, and TCP flows between the hosts", async () => {
    for (const [from, to] of [[alice, bob], [bob, alice]]) {
      const line = await from.compose("exec", "-T", "signaling", "hipnet", "id", "--invite");
      const [, , , hit, ...addresses] = line.trim().split(" ");
      hits.set(from, hit);
      await to.cli("add", from.host.name, hit, ...addresses);
    }
    await transfer(alice.host, bob.host, hits.get(bob)!, 20e6);
    assert.match(await alice.cli("ping", "bob"), /direct/);
  });

  await step(
    "only the forwarder has the device and may change the network, and only signaling has the key",
    async () => {
      for (const container of await alice.containers()) {
        const [service, proc] = [serviceOf(container), `/proc/${container.State.Pid}`];
        const status = Deno.readTextFileSync(`${proc}/status`);
        const has = (path: string) =>
          alice.host.try(["test", "-e", `${proc}/root${path}`]).then(({ code }) => code === 0);
        const capabilities =
          { forwarder: NET_ADMIN | NET_RAW, resolver: NET_BIND_SERVICE, websocket: NET_BIND_SERVICE }[service] ?? 0;
        assert.equal(parseInt(/CapPrm:\s*(\w+)/.exec(status)![1], 16), capabilities, service);
        assert.doesNotMatch(status, /^Uid:\s+0\s/m, service);
        assert.equal(await has("/dev/net/tun"), service === "forwarder", service);
        assert.equal(await has("/etc/hipnet/keys/host.pem"), service === "signaling", service);
      }
      const credential = "/var/lib/hipnet/credentials/signaling.json";
      await assert.rejects(alice.compose("exec", "-T", "mobility", "cat", credential), /Permission denied/);
    },
  );

  await step("a setting makes one of them a rendezvous server", async () => {
    const append = (engine: Engine, text: string) =>
      engine.compose(
        "run",
        "--rm",
        "-T",
        "--entrypoint",
        "sh",
        "cli",
        "-c",
        `echo '${text}' >>/etc/hipnet/hipnet.toml`,
      );
    await append(bob, "[rendezvous]\nserve = true");
    await bob.cli("reload");
    await append(alice, '[rendezvous]\nregister_with = ["bob"]');
    await alice.cli("reload");
    await until("the registration", async () => (await alice.status()).registrations[0].types.includes("rendezvous"));
  });

  await step("replicas come and go, and a killed container returns, under a transfer", async () => {
    const running = await Transfer.start(alice.host, bob.host, hits.get(bob)!, { bytesPerSecond: 1e6 });
    const scale = async (signaling: number, rvs: number, resolver: number) => {
      const wanted = Object.entries({ signaling, rvs, resolver });
      await bob.compose("up", "--detach", "--wait", ...wanted.map(([name, count]) => `--scale=${name}=${count}`));
      await until("the replicas to share the partitions", async () => {
        const { services } = await bob.status();
        const shares = services.flatMap(({ partitions }) => partitions?.length ?? []);
        return wanted.every(([wanted, count]) => services.filter(({ name }) => name === wanted).length === count) &&
          shares.every((share) => share >= Math.floor(32 / signaling));
      });
      await until("a rekey", () => alice.cli("rekey", "bob").then(() => true));
      await running.progress();
    };
    await scale(3, 3, 2);
    await bob.compose(...documented("the monitor's page"));
    await until("the monitor's page", () => bob.host.run("curl -sf http://127.0.0.1:9139/"));
    assert.equal((await bob.containers("signaling")).length, 3);
    await scale(1, 1, 1);
    for (const service of ["forwarder", "signaling", "nats"]) {
      const [{ State }] = await bob.containers(service);
      Deno.kill(State.Pid, "SIGKILL");
      await until(`${service} to return`, async () => (await bob.containers(service))[0].RestartCount > 0);
      await until("a rekey", () => bob.cli("rekey", "alice").then(() => true));
      await running.progress();
    }
    await running.finish();
  });

  await step("the directory runs on a hub alone, HIPNET_JOIN joins, and a backup leaves the container", async () => {
    const hasDirectory = async (engine: Engine) =>
      (await engine.status()).services.some(({ name }) => name === "directory");
    assert.ok(!await hasDirectory(bob));
    await bob.cli("network", "create", "home", "--address", bob.host.address);
    alice.env.HIPNET_JOIN = (await bob.cli("invite", "--name", "laptop")).trim();
    await alice.compose("up", "--detach", "--wait");
    assert.match(await bob.cli("members"), /laptop/);
    assert.deepEqual([await hasDirectory(alice), await hasDirectory(bob)], [false, true]);
    const volume = `--volume=${bob.host.directory}:/backup`;
    await bob.compose("run", "--rm", "-T", volume, "cli", "network", "backup", "/backup/home.backup");
    assert.ok(Deno.statSync(bob.host.path("home.backup")).size > 1000);
  });

  await step(
    "down removes every container and the device, and up brings back the same identity and peers",
    async () => {
      await bob.compose(...documented('a plain "down"'));
      assert.equal(await bob.docker("ps", "--all", "--quiet"), "");
      assert.doesNotMatch(await bob.host.run("ip link"), /hip0/);
      await bob.compose("up", "--detach", "--wait");
      await ping(bob.host, hits.get(alice)!);
      assert.equal((await bob.status()).hit, hits.get(bob));
    },
  );

  await step("hipnet down stops the containers from their host, and says so in one of them", async () => {
    await assert.rejects(bob.cli("down"), /on their host, run "docker compose stop" or "hipnet down"/);
    await bob.host.run([HIPNET, "down", "--spare-containers"], { env: bob.env });
    assert.equal((await bob.containers()).length, SERVICES.length);
    await bob.host.run([HIPNET, "down"], { env: bob.env, timeout: 300_000 });
    assert.equal(await bob.docker("ps", "--quiet"), "");
    assert.doesNotMatch(await bob.host.run("ip link"), /hip0/);
    assert.equal((await alice.status()).hit, hits.get(alice));
  });
});
