import assert from "node:assert/strict";
import { natsServers } from "../e2e/bus/servers.ts";
import { type HipNode, killService, labTest, ping, until } from "../e2e/lab/mod.ts";
import { releaseObstacle, releases, useRelease } from "../e2e/lab/release.ts";

const certificate = (name: string, address: string) =>
  `openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN=${name} -keyout ${name}.key ` +
  `-out ${name}.pem` +
  (address && ` -CA ca.pem -CAkey ca.key -addext subjectAltName=IP:${address} -addext basicConstraints=CA:FALSE`);

const shareCluster = (program: string): Parameters<typeof labTest>[1] => async (lab, step) => {
  const cluster = await lab.linkedHost("cluster");
  for (const [name, address] of [["ca", ""], ["stranger", ""], ["server", cluster.address]]) {
    await cluster.run(certificate(name, address));
  }
  const ports = [4222, 4223, 4224];
  const bus = { url: ports.map((port) => `tls://${cluster.address}:${port}`), ca: cluster.path("ca.pem") };
  const hubs: HipNode[] = [];
  for (const node of ["east", "west"]) {
    hubs.push(await lab.node(node, { bus: { ...bus, node }, rendezvous: { serve: true } }));
  }
  const users = (await Promise.all(hubs.map((hub) => hub.cli("init", "--nats-users")))).join("");
  const servers = ports.map((port) => {
    Deno.writeTextFileSync(
      cluster.path(`${port}.conf`),
      `server_name: s${port}
      listen: "${cluster.address}:${port}"
      tls { cert_file: "server.pem", key_file: "server.key" }
      jetstream { store_dir: "store-${port}" }
      cluster { name: hip, listen: "127.0.0.1:${port + 2000}", routes: [${
        ports.map((port) => `"nats://127.0.0.1:${port + 2000}"`)
      }] }
      authorization { users: [\n${users}] }\n`,
    );
    return cluster.spawn([program, "--config", `${port}.conf`]);
  });

  const [alice, bob] = [await lab.node("alice"), await lab.node("bob")];
  const listed = hubs.map((hub) => hub.asPeer());
  for (const hub of hubs) hub.configure({ peers: [bob.asPeer({ addresses: [] })] });
  bob.configure({
    peers: [...listed, alice.asPeer({ addresses: [] })],
    rendezvous: { register_with: ["east", "west"] },
  });
  const reachesBobVia = async (hub: string) => {
    alice.configure({ peers: [...listed, bob.asPeer({ addresses: [], via: [hub] })] });
    await alice.cli("reload");
    await alice.cli("close", "bob");
    await until(`an answer by way of ${hub}`, () => ping(alice.host, bob.hit, 3000), { timeout: 90_000 });
  };

  await step("each relays for a client, and shows only its own services", async () => {
    await Promise.all([...hubs, alice, bob].map((node) => node.start()));
    for (const hub of hubs) {
      await reachesBobVia(hub.name);
      const { node, services } = await hub.status();
      assert.deepEqual([node, services.length], [hub.name, 5]);
    }
  });

  await step("they go on whichever server of the cluster is lost", async () => {
    for (const [i, port] of ports.entries()) {
      await servers[i].stop("SIGKILL");
      for (const hub of hubs) {
        await until("a rekey", () => hub.cli("rekey", "bob").then(() => true), { timeout: 90_000 });
      }
      await reachesBobVia("east");
      // A new process has no registrations, and their bucket may be away with the lost server.
      if (i === 1) {
        const pid = killService(hubs[0].host, "rvs");
        const isNew = (found) => found.name === "rvs" && found.pid !== pid && found.ready;
        await until("a new rvs", async () => (await hubs[0].status()).services.some(isNew));
        await reachesBobVia("east");
      }
      servers[i] = cluster.spawn([program, "--config", `${port}.conf`]);
      await servers[i].waitFor(/Server is ready/);
    }
    for (const hub of hubs) assert.doesNotMatch(hub.log, /the bus refused/);
  });

  await step("a server whose certificate another authority signed is refused", async () => {
    await hubs[0].stop();
    hubs[0].configure({ bus: { ...bus, node: "east", ca: cluster.path("stranger.pem") } });
    const up = hubs[0].host.spawn(hubs[0].command("up"));
    await up.waitFor(/cannot reach the bus.*(certificate|issuer)/i);
    assert.doesNotMatch(up.output, /hipnet ready/);
  });
};

for (const { name, path } of natsServers) {
  const title = `two rendezvous nodes share a cluster over TLS, on ${name}`;
  if (path) labTest(title, shareCluster(path));
  else Deno.test.ignore(title, () => {});
}

labTest("a node of the first release on an external bus is upgraded, and becomes a hub", async (lab) => {
  const { alice, bob } = await lab.pair({ start: false });
  alice.configure({ bus: { url: "nats://127.0.0.1:4222", node: "east" } });
  const printUsers = async () => {
    const users = await alice.cli("init", "--nats-users");
    const text = `listen: "127.0.0.1:4222"\njetstream { store_dir: "store" }\nauthorization { users: [\n${users}] }\n`;
    Deno.writeTextFileSync(alice.host.path("nats.conf"), text);
  };
  const upgrade = useRelease(alice, releases[1]);
  await printUsers();
  const server = alice.host.spawn("nats-server --config nats.conf");
  await Promise.all([alice.start(), bob.start()]);

  upgrade();
  await printUsers();
  await alice.stop();
  const early = alice.host.spawn(alice.command("up"));
  await early.waitFor(/the bus refused.*hipnet init --nats-users/);
  await early.stop();

  server.signal("SIGHUP");
  await server.waitFor(/Reloaded server configuration/);
  await alice.start();
  await alice.cli("network", "create", "home", "--address", alice.host.address);
  await ping(alice.host, bob.hit);
  assert.doesNotMatch(alice.log, /the bus refused/);
}, releaseObstacle(releases[1]));
