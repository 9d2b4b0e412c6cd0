import assert from "node:assert/strict";
import { labTest, ping, Transfer, until } from "./lab/mod.ts";
import { closeUp, onlyHttps, openUp, startProxy, untilOver } from "./lab/tcp_only.ts";

const runs = async (node) => (await node.status()).services.some(({ name }) => name === "websocket");

labTest("one connection goes from UDP to TCP 443, to a proxy, and back", async (lab, step) => {
  const office = await lab.nat("office");
  const password = "s3cret-word";
  const proxy = await startProxy(office, { user: "alice", password });
  const alice = await lab.node(await lab.linkedHost("alice", { to: office }));
  const bob = await lab.node("bob", { websocket: { listen: "[::]:443" } });
  const url = `wss://${bob.host.links[0].v4}`;
  alice.configure({ peers: [bob.asPeer({ addresses: [bob.host.links[0].v4, url] })] });
  bob.configure({ peers: [alice.asPeer({ addresses: [] })] });
  await Promise.all([alice.start(), bob.start()]);
  await ping(alice.host, bob.hit);
  const transfer = await Transfer.start(alice.host, bob.host, bob.hit, { bytesPerSecond: 1e6 });

  await step("while UDP works, the service does not run", async () => {
    await transfer.progress();
    assert.equal(await runs(alice), false);
  });

  await step("only TCP 443 gets out, and status shows the real addresses", async () => {
    await onlyHttps(office);
    assert.equal(await untilOver("websocket", alice, bob), url);
    await transfer.progress();
    assert.match(await untilOver("websocket", bob, alice), new RegExp(`^${office.links[0].v4}:\\d+$`));
    for (const node of [alice, bob]) assert.doesNotMatch(JSON.stringify((await node.status()).peers), /127\.\d/);
  });

  await step("only a proxy gets out, and its password is shown nowhere", async () => {
    await closeUp(office);
    alice.configure({ websocket: { proxy: proxy.url } });
    await alice.cli("reload");
    await until("the proxy to be used", () => /opened a WebSocket.*"proxy"/.test(alice.log));
    await transfer.progress();
    const shown = await Promise.all([alice.cli("check"), alice.cli("status", "--json"), alice.cli("status")]);
    assert.match(shown[0], /"proxy": "http:\/\/\*\*\*@198\.18\./);
    for (const text of [...shown, alice.log]) assert.ok(!text.includes(password), text);
  });

  await step("UDP is back", async () => {
    await openUp(office);
    await Promise.all([untilOver("udp", alice, bob), untilOver("udp", bob, alice)]);
    await transfer.progress();
    await transfer.finish();
  });
});
