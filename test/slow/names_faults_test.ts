import assert from "node:assert/strict";
import { Bind, curl, namedHosts, registrations, serveText, ZONE } from "../e2e/lab/bind.ts";
import { type HipNode, hostUsage, labTest, ping, sleep, until } from "../e2e/lab/mod.ts";

const PAGE = `http://laptop.${ZONE}/`;

/** Waits until a client has come to the server since it last started. */
const connections = (hub: HipNode) => until("a client", () => hub.log.includes('"connected"'), { timeout: 60_000 });

/** As a power cut: no process gets to say goodbye. */
async function crash(node: HipNode) {
  const processes = hostUsage(node.host);
  for (const signal of ["SIGSTOP", "SIGKILL"] as const) for (const { pid } of processes) Deno.kill(pid, signal);
  await node.process!.exited;
}

labTest("a client stays registered through faults of DNS and of its server", async (lab, step) => {
  const { bind, hub, laptop, client, records } = await namedHosts(lab, {}, 2);
  await Promise.all([hub.start(), client.start(), serveText(laptop.host, "hello")]);

  await step("DNS comes up 10 s after the host, which starts, keeps trying, and registers", async () => {
    await bind.process!.stop();
    await laptop.start();
    await sleep(10_000);
    assert.match(laptop.log, /cannot look a rendezvous server up/);
    await bind.start();
    await registrations(laptop);
    assert.equal(await curl(client.host, PAGE), "hello");
  });

  await step("the server's name gets a new address, and the client follows it", async () => {
    await client.cli("close", laptop.hit);
    await crash(hub);
    await hub.host.links[0].move();
    await hub.start();
    await bind.publish([records[0], `hub A ${hub.host.address}`], 2);
    await connections(hub);
    assert.equal(await until("the page", () => curl(client.host, PAGE)), "hello");
  });

  await step(
    "with DNS silent, the client registers again with its restarted server at the last good address",
    async () => {
      await client.cli("close", laptop.hit);
      await laptop.host.links[0].drop({ match: "udp sport 53", direction: "in" });
      await sleep(3000);
      await crash(hub);
      await hub.start();
      await connections(hub);
      assert.equal(await until("the page", () => curl(client.host, PAGE)), "hello");
    },
  );
});

labTest("DNS that points at hipnet itself or through the tunnel neither loops nor deadlocks", async (lab, step) => {
  const { bind, hub, laptop, records } = await namedHosts(lab);
  const dig = async (name: string) => await laptop.host.run(`dig +tries=1 +time=20 ${name}.${ZONE} A`);

  await step("with no other server, a query fails and the log names the cause", async () => {
    laptop.host.setResolvConf("nameserver 127.0.0.153\n");
    await Promise.all([hub.start(), laptop.start()]);
    assert.match(await dig("ns"), /status: SERVFAIL/);
    await laptop.process!.waitFor(/names no DNS server but hipnet's own/);
  });

  await step("a server behind the tunnel is passed over while the tunnel waits for DNS, and is then used", async () => {
    const inner = new Bind(hub.host);
    await inner.publish([...records, "inner A 192.0.2.77"]);
    await inner.start();
    laptop.host.setResolvConf(`nameserver 127.0.0.153\nnameserver ${hub.hit}\nnameserver ${bind.host.address}\n`);
    await registrations(laptop);
    await ping(laptop.host, hub.hit);
    laptop.host.setResolvConf(`nameserver 127.0.0.153\nnameserver ${hub.hit}\n`);
    assert.match(await dig("inner"), /192\.0\.2\.77/);
  });

  await step("when that is the only server, the tunnel comes back by the last good address", async () => {
    await laptop.cli("close", "hub");
    await until("an answer through the tunnel", async () => (await dig("inner")).includes("192.0.2.77"));
  });
});
