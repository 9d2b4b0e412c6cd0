import assert from "node:assert/strict";
import { fileURLToPath } from "node:url";
import { removeTraces } from "./host/disturbances.ts";
import {
  HIPNET,
  type HipNode,
  type Host,
  hostUsage,
  killService,
  labTest,
  ping,
  serviceProcess,
  until,
} from "./lab/mod.ts";

const SERVICES = ["forwarder", "signaling", "mobility", "resolver"];
const NETWORK_CAPABILITIES = 1 << 12 | 1 << 13;

const networkOf = (host: Host) =>
  host.run([
    "sh",
    "-c",
    "ip -br link | cut -d' ' -f1; ip route show table all; ip -6 route; ip -6 rule; nft list ruleset",
  ]);

async function refuses(host: Host, command: string[], code: number, cause: RegExp): Promise<void> {
  const outcome = await host.try(command);
  const lines = outcome.stderr.trim().split("\n").filter((line) => !line.includes('"level":"info"'));
  assert.deepEqual([outcome.code, lines.length], [code, 1], outcome.stderr);
  assert.match(lines[0], cause);
}

async function successor(node: HipNode, service: string, pid: number): Promise<void> {
  const isNew = (found) => found.name === service && found.pid !== pid && found.ready;
  await until(`a new ${service}`, async () => (await node.status()).services.some(isNew));
}

labTest("hipnet up supervises a node", async (lab, step) => {
  const { alice, bob } = await lab.pair({ start: false });
  const untouched = await networkOf(alice.host);
  await Promise.all([alice.start(), bob.start()]);
  await ping(alice.host, bob.hit);

  await step("each process has a user of its own, and only the forwarder may change the network", () => {
    const users = new Set<string>();
    for (const name of [...SERVICES, "nats-server"]) {
      const status = Deno.readTextFileSync(`/proc/${serviceProcess(alice.host, name)!.pid}/status`);
      users.add(/^Uid:\s+(\d+)/m.exec(status)![1]);
      const bound = parseInt(/^CapBnd:\s+(\w+)/m.exec(status)![1], 16);
      assert.equal(bound & NETWORK_CAPABILITIES, name === "forwarder" ? NETWORK_CAPABILITIES : 0, name);
      assert.match(status, /^NoNewPrivs:\s+1/m);
    }
    assert.ok(users.size === 5 && !users.has("0"));
    assert.doesNotMatch(serviceProcess(alice.host, "signaling")!.command, /--allow-(all|ffi|run)/);
  });

  await step(
    "a second node in the same state directory is refused",
    () => refuses(alice.host, alice.command("up"), 1, /already running/),
  );

  await step("a bad file changes nothing, by reload, by SIGHUP or when a service restarts", async () => {
    const good = Deno.readTextFileSync(alice.config);
    Deno.writeTextFileSync(alice.config, good.replace("addresses", "adresses"));
    await refuses(alice.host, alice.command("reload"), 2, /hipnet.toml:\d+: peers\[0\].adresses is not a setting/);
    alice.process!.signal("SIGHUP");
    await alice.process!.waitFor(/did not reload.*adresses is not a setting/);
    await successor(alice, "signaling", killService(alice.host, "signaling"));
    await until("a rekey", () => bob.cli("rekey", "alice").then(() => true));
    assert.equal((await alice.peer(bob))?.name, "bob");
    Deno.writeTextFileSync(alice.config, good);
  });

  await step("SIGHUP applies a good file, and starts the service that it calls for", async () => {
    alice.configure({ rendezvous: { serve: true } });
    alice.process!.signal("SIGHUP");
    await successor(alice, "rvs", 0);
  });

  await step("SIGTERM closes the associations, and leaves no process, device or route", async () => {
    assert.equal((await bob.peer(alice))?.state, "ESTABLISHED");
    assert.equal((await alice.stop()).code, 0);
    assert.deepEqual(hostUsage(alice.host), []);
    await removeTraces(alice.host);
    assert.equal(await networkOf(alice.host), untouched);
    assert.match((await bob.peer(alice))!.state, /CLOSED|UNASSOCIATED/);
  });

  await step("a service that is stopping does not wait for a bus that dies", async () => {
    const script = fileURLToPath(new URL("stop_as_bus_dies.ts", import.meta.url));
    const { pid } = serviceProcess(bob.host, "nats-server")!;
    const command = [Deno.execPath(), "run", "-A", "--no-check", script, bob.host.path("state"), `${pid}`];
    assert.equal(await bob.host.run(command), "stopped\n");
    await successor(bob, "forwarder", 0);
  });

  await step("up waits for a forwarder that a killed up has left behind", async () => {
    const { pid } = serviceProcess(bob.host, "forwarder")!;
    Deno.kill(pid, "SIGSTOP");
    bob.process!.signal("SIGKILL");
    await until("the other services to end", () => hostUsage(bob.host).length === 1);
    const opened = (id: number) => bob.host.run(["sh", "-c", `ls -l /proc/${id}/fd`]).catch(() => "");
    const isWaiting = async ({ pid: id }: { pid: number }) => id !== pid && /state\/forwarder\n/.test(await opened(id));
    const resumed = until(
      "a new forwarder to wait",
      async () => (await Promise.all(hostUsage(bob.host).map(isWaiting))).includes(true),
    ).finally(() => Deno.kill(pid, "SIGCONT"));
    await Promise.all([bob.start(), resumed]);
  });

  await step("nor is anything left if up itself is killed", async () => {
    await bob.stop("SIGKILL");
    await until("the services to end", () => hostUsage(bob.host).length === 0);
    assert.doesNotMatch(await networkOf(bob.host), /hip/);
  });

  await step("what keeps a node from starting is one line with the fix", async () => {
    const { host } = alice;
    const up = alice.command("up");
    const hiding = (mount: string) => ["unshare", "--mount", "sh", "-c", `${mount} && exec "$@"`, "sh", ...up];
    await refuses(host, ["setpriv", "--bounding-set=-net_admin", ...up], 1, /need CAP_NET_ADMIN/);
    await refuses(host, hiding('mount --bind /dev/null "$(command -v nats-server)"'), 1, /apt-get install nats-server/);
    await refuses(host, hiding("mount -t tmpfs none /dev/net"), 1, /\/dev\/net\/tun/);

    const listen =
      "Deno.listenDatagram({ transport: 'udp', hostname: '0.0.0.0', port: 10500 }).receive(); console.log('bound')";
    const squatter = host.spawn([Deno.execPath(), "eval", "--unstable-net", listen]);
    await squatter.waitFor(/bound/);
    await refuses(host, up, 1, /10500.*in use/);
    await squatter.stop();

    Deno.writeTextFileSync(host.path("host.pem"), "damaged");
    await refuses(host, up, 2, /cannot use the key .*host.pem/);
    assert.equal(Deno.readTextFileSync(host.path("host.pem")), "damaged");
    await refuses(host, [HIPNET, "up", "-c", host.directory], 2, /is a directory/);
    assert.deepEqual(hostUsage(host), []);
    assert.equal(await networkOf(host), untouched);
  });
});
