import assert from "node:assert/strict";
import { roles } from "../../cli/node/provision.ts";
import { contract } from "../../shared/bus/contract.ts";
import { type Role, serviceNames } from "../../shared/bus/declare.ts";
import { inboxOf, subjectOf } from "../../shared/bus/subjects.ts";
import { busTest, type PrivateBus } from "./bus/private_bus.ts";
import { sleep } from "./lab/mod.ts";

/** Those of the subjects that the server lets the role use. */
async function allowed(bus: PrivateBus, role: Role, operation: "publish" | "subscribe", subjects: string[]) {
  const connection = await bus.connection(role);
  const refused = new Set<string>();
  (async () => {
    for await (const { permissionContext } of connection.status()) refused.add(permissionContext?.subject ?? "");
  })();
  await sleep(0);
  for (const subject of subjects) {
    if (operation === "publish") connection.publish(subject);
    else connection.subscribe(subject, { callback() {} });
  }
  await connection.flush();
  await sleep(0);
  await connection.close();
  return subjects.filter((subject) => !refused.has(subject));
}

/** Speaks the protocol itself: the client library lets the reset that follows a refusal escape as an uncaught error. */
async function answersPing(url: string, login: object) {
  using connection = await Deno.connect({ hostname: "127.0.0.1", port: Number(new URL(url).port) });
  await connection.write(new TextEncoder().encode(`CONNECT ${JSON.stringify(login)}\r\nPING\r\n`));
  const buffer = new Uint8Array(4096);
  for (let heard = ""; !heard.includes("PONG");) {
    const length = await connection.read(buffer).catch(() => null);
    if (length === null) return false;
    heard += new TextDecoder().decode(buffer.subarray(0, length));
  }
  return true;
}

busTest("the server enforces the contract", async (bus, t) => {
  const subjects = (messages: typeof contract) => messages.map((message) => subjectOf("n", message, 7));

  await t.step("each role may publish and read exactly the subjects that are declared for it", async () => {
    for (const role of roles) {
      const sent = contract.filter(({ from }) => from.includes(role));
      assert.deepEqual(await allowed(bus, role, "publish", subjects(contract)), subjects(sent), role);
      const received = contract.filter(({ to }) => [to].flat().includes(role));
      assert.deepEqual(await allowed(bus, role, "subscribe", subjects(contract)), subjects(received), role);
    }
  });

  await t.step("a monitor can neither read a key nor send a command", async () => {
    const withKeys = ["hip.n.forwarder.sas.set", "hip.n.rvs.client.set", "$KV.hip_n_rvs.>", `${inboxOf("n", "rvs")}.>`];
    assert.deepEqual(await allowed(bus, "monitor", "subscribe", [...withKeys, ">", "hip.>", "_INBOX.>"]), []);
    const verbs = (await allowed(bus, "monitor", "publish", subjects(contract)))
      .map((subject) => subject.split(".").slice(3).filter((word) => !/^\d+$/.test(word)).join("."));
    assert.deepEqual(
      new Set(verbs),
      new Set(["replica", "status", "peers.status", "callers.status", "networks.status", "members.list"]),
    );
    const jetStream = ["$JS.API.STREAM.CREATE.tap", "$JS.API.STREAM.MSG.GET.KV_hip_n_rvs"];
    assert.deepEqual(await allowed(bus, "monitor", "publish", jetStream), []);
  });

  await t.step("only signaling may create a stream, which could capture any subject", async () => {
    for (const role of roles) {
      const create = await allowed(bus, role, "publish", ["$JS.API.STREAM.CREATE.KV_hip_n_rvs"]);
      assert.equal(create.length, role === "signaling" ? 1 : 0, role);
    }
  });

  await t.step("beside the contract, a role has only the inboxes, discovery and JetStream that it uses", async () => {
    const clients = ["cli", "monitor"];
    const mayPublish = {
      "_INBOX.n.cli.x": serviceNames,
      "_INBOX.other.monitor.x.y": serviceNames,
      "_INBOX.operator.x": serviceNames,
      "_INBOX.other.cli.x": [],
      "_INBOX.n.signaling.x.y": [],
      "_INBOX.n.rvs.x": [],
      "$SRV.STATS.rvs.x": clients,
      "$SRV.PING.unrelated": [],
      "$JS.API.INFO": [],
      "$JS.API.STREAM.LIST": [],
      "$JS.API.STREAM.PURGE.KV_hip_n_rvs": [],
      "$JS.API.STREAM.MSG.GET.KV_hip_n_rvs": [],
      "$JS.API.CONSUMER.CREATE.KV_hip_n_signaling": [],
      "$KV.hip_n_signaling.leases": ["signaling"],
      "$KV.hip_n_signaling.other": [],
      "$KV.hip_n_rvs.x": ["rvs"],
      "$KV.hip_other_rvs.x": [],
    };
    const maySubscribe = {
      "$SRV.PING": serviceNames,
      "$SRV.INFO.rvs.x": ["rvs"],
      "$SRV.>": [],
      "_INBOX.n.mobility.x": [],
      "_INBOX.n.signaling.x": ["signaling"],
      "_INBOX.n.cli.x": ["cli"],
      "_INBOX.operator.x": [],
      "hip.n.>": [],
    };
    for (const role of roles) {
      for (const [operation, table] of [["publish", mayPublish], ["subscribe", maySubscribe]] as const) {
        const expected = Object.keys(table).filter((subject) => table[subject].includes(role));
        assert.deepEqual(await allowed(bus, role, operation, Object.keys(table)), expected, `${role} ${operation}`);
      }
    }
  });

  await t.step("a service cannot reach another node on the same server", async () => {
    assert.deepEqual(await allowed(bus, "signaling", "publish", ["hip.other.forwarder.sas.set"]), []);
    assert.deepEqual(await allowed(bus, "forwarder", "subscribe", ["hip.*.forwarder.sas.set"]), []);
  });

  await t.step("a local user without a credential gets nothing, and cannot read one", async () => {
    const real = bus.credentials.get("cli")!;
    assert.equal(await answersPing(real.servers[0], { user: real.user, pass: real.password }), true);
    for (const login of [{}, { user: real.user, pass: "wrong" }]) {
      assert.equal(await answersPing(real.servers[0], login), false);
    }
    for (const { name } of Deno.readDirSync(bus.state.credentials)) {
      assert.equal(Deno.statSync(`${bus.state.credentials}/${name}`).mode! & 0o077, 0, name);
    }
    assert.match(real.servers.join(), /^nats:\/\/127\.0\.0\.1:\d+$/);
  });
});
