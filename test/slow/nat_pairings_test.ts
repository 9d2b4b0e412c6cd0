import assert from "node:assert/strict";
import { cutPower, labTest, ping, sleep, transfer, until } from "../e2e/lab/mod.ts";
import { behindRelay, type Place, site, untilRelayed } from "../e2e/lab/nat_world.ts";

const places: Place[] = ["public", "preserving", "random", "double"];

for (const [i, first] of places.entries()) {
  labTest(`a ${first} host carries TCP with every kind of peer, directly where the NATs allow`, async (lab, step) => {
    const kinds = [first, ...places.slice(i)];
    const hosts = [];
    for (const [n, place] of kinds.entries()) {
      hosts.push(await lab.linkedHost(`host${n}`, { to: await site(lab, `site${n}`, place), families: [4] }));
    }
    const { hub, nodes: [node, ...peers] } = await behindRelay(lab, hosts);
    const direct = places.slice(i).map((other) => first === "public" || ![first, other].includes("random"));
    for (const [n, peer] of peers.entries()) {
      await step(`with a ${kinds[n + 1]} peer`, async () => {
        await transfer(node.host, peer.host, peer.hit, 1e6);
        await untilRelayed(node, peer, !direct[n]);
        await untilRelayed(peer, node, !direct[n]);
      });
    }
    await hub.stop("SIGKILL");
    for (const peer of peers.filter((_, n) => direct[n])) await transfer(peer.host, node.host, node.hit, 1e6);
  });
}

labTest("two hosts behind one NAT use their LAN", async (lab) => {
  const lan = await lab.lan(await site(lab, "home", "random"));
  const hosts = [await lab.linkedHost("alice", { to: lan }), await lab.linkedHost("bob", { to: lan })];
  const { nodes: [alice, bob] } = await behindRelay(lab, hosts);
  await transfer(alice.host, bob.host, bob.hit, 1e6);
  await until("the LAN path", async () => (await alice.peer(bob))?.locators[0].address === bob.host.address);
});

labTest(
  "idle hosts stay reachable behind NATs that forget a flow after 30 s, and reconnect after a reboot",
  async (lab) => {
    const hosts = [];
    for (const name of ["alice", "bob"]) {
      hosts.push(await lab.linkedHost(name, { to: await site(lab, name, "random", { timeout: 30 }) }));
    }
    const { nodes: [alice, bob] } = await behindRelay(lab, hosts);
    await sleep(40_000);
    await ping(alice.host, bob.hit);
    await sleep(40_000);
    await ping(bob.host, alice.hit);
    await cutPower(bob);
    await bob.start();
    await transfer(alice.host, bob.host, bob.hit, 1e6);
    assert.equal((await alice.peer(bob))?.relayed, true);
  },
);

labTest("a container with a published port is reached directly from behind a random NAT", async (lab) => {
  const engine = await lab.nat("engine", { kind: "random" });
  const hosts = [
    await lab.linkedHost("alice", { to: await site(lab, "cafe", "random") }),
    await lab.linkedHost("bob", { to: engine }),
  ];
  await engine.nft(`add rule inet nat arriving iifname eth0 udp dport 20500 dnat ip to ${hosts[1].address}:10500`);
  const { nodes: [alice, bob] } = await behindRelay(lab, hosts, {
    bob: { mobility: { announce: [`${engine.address}:20500`] } },
  });
  await transfer(alice.host, bob.host, bob.hit, 1e6);
  await untilRelayed(alice, bob, false);
});

labTest("Linux routers without a drop rule on their input end up with a direct path", async (lab, step) => {
  const sites = { alice: "preserving", bob: "preserving", carol: "preserving", dave: "double" } as const;
  const hosts = [];
  for (const [name, place] of Object.entries(sites)) {
    hosts.push(await lab.linkedHost(name, { to: await site(lab, name, place, { poisonable: name !== "carol" }) }));
  }
  const { hub, nodes: [alice, ...peers] } = await behindRelay(lab, hosts);
  for (const peer of peers) peer.host.spawn(`ping -i 0.2 ${alice.hit}`);
  for (const [i, kind] of ["another such router", "one with the rule", "two such routers in a row"].entries()) {
    await step(`with ${kind}`, async () => {
      await ping(peers[i].host, alice.hit);
      await untilRelayed(peers[i], alice, false);
      await untilRelayed(alice, peers[i], false);
    });
  }
  await hub.stop("SIGKILL");
  for (const peer of peers) await transfer(alice.host, peer.host, peer.hit, 1e6);
});
