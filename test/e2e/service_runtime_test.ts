import assert from "node:assert/strict";
import { miss, refuseHeld, setSas } from "../../shared/bus/contract/forwarder.ts";
import { hello } from "../../shared/bus/contract/lifecycle.ts";
import { close, setClient } from "../../shared/bus/contract/signaling.ts";
import { partitionOf, PARTITIONS } from "../../shared/bus/subjects.ts";
import { parseHit } from "../../shared/net/hit.ts";
import { parseIp } from "../../shared/net/ip.ts";
import { busTest } from "./bus/private_bus.ts";
import { sleep, until } from "./lab/mod.ts";

const local = parseHit("2001:21::1")!;
const peerIn = (partition: number) => parseHit(`2001:22::1:${partition.toString(16)}`)!;

busTest("a service's messages", async (nats, t) => {
  const [signaling, forwarder] = [await nats.join("signaling"), await nats.join("forwarder")];
  const received: unknown[] = [];
  forwarder.bus.on(setSas, (body) => received.push(body));
  forwarder.bus.on(refuseHeld, (body) => received.push(body));
  await forwarder.connection.flush();
  const key = { local, peer: peerIn(1) };

  await t.step("arrive in order across subjects, with their bytes", async () => {
    const keys = { suite: 13, encryption: Uint8Array.of(0, 255), authentication: new Uint8Array() };
    const sent = Array.from({ length: 500 }, (_, i) => {
      const sas = { ...key, forwarder: "f", exchange: `${i}`, inbound: [{ pair: 0, spi: 9, keys }], outbound: [] };
      signaling.bus.send(setSas, sas);
      signaling.bus.send(refuseHeld, { ...key, prohibited: i % 3 === 0 });
      return [sas, { ...key, prohibited: i % 3 === 0 }];
    }).flat();
    await until("all messages", () => received.length === sent.length);
    assert.deepEqual(received.splice(0), sent);
  });

  await t.step("are counted and kept from the handler if the schema refuses them", async () => {
    const bad = ["", "{", "null", "[]", JSON.stringify(key), JSON.stringify({ ...key, peer: "::1", prohibited: true })];
    for (const text of bad) signaling.connection.publish("hip.n.forwarder.held.refuse", text);
    await until("the drops", () => forwarder.owner.counters.drops["bus-invalid"] === bad.length);
    assert.deepEqual(received, []);
  });

  await t.step("are dropped and counted, not queued without bound, while the server is stuck", () => {
    nats.server.signal("SIGSTOP");
    const sas = { ...key, forwarder: "f".repeat(2 ** 19), exchange: "", inbound: [], outbound: [] };
    for (let i = 0; i < 100; i++) signaling.bus.send(setSas, sas);
    assert.equal(signaling.owner.counters.drops["bus-backlog"], 100 - 64);
    nats.server.signal("SIGCONT");
  });
});

busTest("the runtime around a service", async (nats, t) => {
  const first = nats.standIn("signaling");
  await first.waitFor(/^ready/m);
  let cli = await nats.client();
  const shares = async () =>
    (await cli.replicasOf("signaling", 1000)).map(({ partitions }) => partitions!.length).sort();

  await t.step("a lone replica holds every partition", async () => assert.deepEqual(await shares(), [PARTITIONS]));

  await t.step("a handler that throws is counted and logged, and the requester is told", async () => {
    await assert.rejects(cli.ask(close, { peer: peerIn(3) }), /failed to handle the request/);
    const [line] = await first.waitFor(/^\{.*a fault in a handler.*\}$/m);
    assert.equal(JSON.parse(line).level, "error");
    assert.equal((await cli.replicasOf("signaling"))[0].events["internal-error"], 1);
  });

  await t.step("it answers the NATS services API, as the library's own client speaks it", async () => {
    const services = (await nats.connection("monitor")).services.client({ maxMessages: 1, strategy: "count" } as never);
    const [[pong], [info], [stats]] = await Promise.all(
      [services.ping(), services.info("signaling"), services.stats()].map(async (replies) =>
        Array.fromAsync(await replies)
      ),
    );
    assert.deepEqual([pong.name, pong.type, pong.metadata.node], ["signaling", "io.nats.micro.v1.ping_response", "n"]);
    assert.ok(info.endpoints.some(({ subject }) => subject === "hip.n.signaling.miss.*"));
    const { num_requests, num_errors } = stats.endpoints.find(({ name }) => name === "close");
    assert.deepEqual([num_requests, num_errors], [1, 1]);
    assert.deepEqual(await (await nats.client("monitor")).nodes(), ["n"]);
  });

  await t.step("a requester cannot have the reply published on a subject of its choice", async () => {
    const monitor = await nats.connection("monitor");
    monitor.publish("hip.n.signaling.replica", "{}", { reply: "hip.n.forwarder.sas.set" });
    await until("the drop", async () => (await cli.replicasOf("signaling"))[0].drops["bus-bad-reply-subject"] === 1);
  });

  await t.step("replicas of rvs share a table, also with one that starts later", async () => {
    await nats.standIn("rvs").waitFor(/^ready/m);
    const { bus } = await nats.join("signaling");
    const path = { remote: { address: parseIp("192.0.2.1")!, port: 10500 } };
    const client = {
      client: peerIn(1),
      types: [],
      path,
      integrity: { hash: "sha256" as const, key: new Uint8Array(32) },
    };
    const seenBy = async (event: string) => (await cli.replicasOf("rvs")).filter(({ events }) => events[event]).length;
    bus.send(setClient, { ...client, lifetime: 77 });
    await until("the entry", async () => await seenBy("lifetime 77") === 1);
    nats.standIn("rvs");
    await until("the entry in the second replica", async () => await seenBy("lifetime 77") === 2);
    bus.send(setClient, { ...client, lifetime: 0 });
    await until("the deletion", async () => await seenBy("deleted") === 2);
  });

  const second = nats.standIn("signaling");
  await t.step("two replicas of signaling take half each, and keep it across a restart of the server", async () => {
    await until("equal shares", async () => (await shares()).join() === "16,16");
    await nats.server.stop("SIGKILL");
    await nats.start();
    cli = await nats.client();
    await until(
      "all to be back",
      async () => (await cli.replicas()).length === 4 && (await shares()).join() === "16,16",
    );
  });

  await t.step("a replica that has lost its lease cannot install an SA", async () => {
    const { bus, connection } = await nats.join("forwarder");
    const stalled = (await cli.replicasOf("signaling")).find(({ pid }) => pid === second.pid)!;
    // The first replica keeps the highest partitions when it has to share again.
    const peer = peerIn(PARTITIONS - 1);
    const owner = stalled.partitions!.includes(partitionOf(peer)) ? second : first;
    let [installs, hellos] = [0, 0];
    bus.on(setSas, () => installs++);
    bus.on(hello, () => hellos++);
    bus.send(miss, { local, peer });
    await until("SAs from the owner", () => installs > 0);

    owner.signal("SIGUSR2");
    await until("the other to take over", async () => (await shares()).join() === `${PARTITIONS}`);
    await until("its hello", () => hellos > 0);
    await connection.flush();
    installs = 0;
    owner.signal("SIGCONT");
    const refused = async () =>
      (await cli.replicasOf("signaling")).find(({ pid }) => pid === owner.pid)!.drops["lease-lost"];
    await until("refusals", refused);
    await sleep(100);
    assert.equal(installs, 0);
  });

  await t.step("a replica that is stopped hands over, and one that is killed is succeeded at once", async () => {
    assert.equal((await second.stop()).code, 0);
    await until("the hand-over", async () => (await shares()).join() === `${PARTITIONS}`);
    await first.stop("SIGKILL");
    await nats.standIn("signaling").waitFor(/^ready/m);
    assert.deepEqual(await shares(), [PARTITIONS]);
  });

  await t.step("the server has refused none of this, so the permissions are wide enough", () => {
    assert.doesNotMatch(nats.output, /Violation|the bus refused/);
  });
});
