import assert from "node:assert/strict";
import { LabNetwork } from "../e2e/lab/members.ts";
import { labTest, ping, Transfer, until } from "../e2e/lab/mod.ts";
import { untilRelayed } from "../e2e/lab/nat_world.ts";
import { onlyHttps, onlyProxy, openUp, untilOver } from "../e2e/lab/tcp_only.ts";

labTest("members join, register and are relayed over WebSockets", async (lab, step) => {
  const network = await LabNetwork.create(lab);
  const { hub } = network;
  const [office, home, hotel] = [await lab.nat("office"), await lab.nat("home"), await lab.nat("hotel")];
  await onlyHttps(office);
  const bob = await network.member(await lab.linkedHost("bob", { to: home }));
  let alice, transfer;

  await step("a host joins where only TCP 443 gets out, and reaches a member that has UDP", async () => {
    alice = await network.member(await lab.linkedHost("alice", { to: office }));
    assert.equal(await untilOver("websocket", alice, hub), `wss://${hub.host.address}`);
    await ping(alice.host, bob.hit);
    await untilRelayed(alice, bob, true);
    assert.ok(!(await bob.status()).services.some(({ name }) => name === "websocket"));
  });

  await step("that member can be the one to call", async () => {
    await bob.cli("close", "alice");
    await ping(bob.host, alice.hit);
    transfer = await Transfer.start(alice.host, bob.host, bob.hit, { bytesPerSecond: 1e6 });
    await transfer.progress();
  });

  await step("a host joins through the proxy in HTTPS_PROXY, and reaches the other one without UDP", async () => {
    const proxy = await onlyProxy(hotel, { user: "carol", password: "s3cret-word" });
    const carol = await lab.node(await lab.linkedHost("carol", { to: hotel }));
    await carol.start({ HTTPS_PROXY: proxy.url });
    await carol.cli("join", await network.invite());
    await ping(carol.host, alice.hit);
    assert.doesNotMatch(carol.log, /s3cret/);
  });

  await step("with UDP the two go direct, without it they are relayed again, and the connection lasts", async () => {
    for (let round = 0; round < 2; round++) {
      await openUp(office);
      await Promise.all([
        untilOver("udp", alice, hub),
        untilRelayed(alice, bob, false),
        untilRelayed(bob, alice, false),
      ]);
      await transfer.progress();
      await onlyHttps(office);
      await untilOver("websocket", alice, bob);
      await transfer.progress();
    }
    await transfer.finish();
  });

  await step("when UDP is back, the service ends", async () => {
    await openUp(office);
    await untilOver("udp", alice, hub);
    const hasEnded = async () => !(await alice.status()).services.some(({ name }) => name === "websocket");
    await until("the service to end", hasEnded, { timeout: 150_000, every: 3000 });
    await ping(alice.host, bob.hit);
  });
});

labTest("amend says when a hub's new addresses leave out its WebSocket", async (lab) => {
  const { hub } = await LabNetwork.create(lab);
  const amend = async (...addresses: string[]) => {
    const { code, stderr } = await hub.host.try(hub.command("amend", hub.hit, "--address", ...addresses));
    assert.equal(code, 0, stderr);
    return stderr;
  };
  assert.equal(await amend(hub.host.address, `wss://${hub.host.address}:8443`), "");
  assert.match(await amend(hub.host.address), /is no longer at wss:\/\/\S+:8443, so members need UDP/);
});
