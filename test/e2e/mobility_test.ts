import assert from "node:assert/strict";
import type { PeerStatus } from "../../cli/status/report.ts";
import { Capture, type HipNode, labTest, ping, Transfer, until } from "./lab/mod.ts";

const RATE = { bytesPerSecond: 2e6 };

async function viewOf(node: HipNode, peer: HipNode): Promise<PeerStatus> {
  return await node.peer(peer) as unknown as PeerStatus;
}

/** Waits until a node sends to its peer from exactly these addresses. */
function sendsFrom(node: HipNode, peer: HipNode, ...sources: (string | undefined)[]): Promise<unknown> {
  return until(`${node.name} to send from ${sources}`, async () => {
    const used = (await viewOf(node, peer)).paths.filter(({ in_use }) => in_use).map(({ local }) => local);
    return String(used.sort()) === String(sources.sort());
  }, { every: 200 });
}

labTest("one TCP connection outlives every kind of move and link failure", async (lab, step) => {
  const { alice, bob } = await lab.pair();
  const [eth0] = alice.host.links;
  const transfer = await Transfer.start(bob.host, alice.host, alice.hit, RATE);

  await step("the old address goes before the new one comes", async () => {
    await eth0.move([4]);
    await transfer.progress();
    await until("the new address to be verified and in use", async () => {
      const { locators: [{ address, state, preferred }], last_handover } = await viewOf(bob, alice);
      return address === eth0.v4 && state === "ACTIVE" && preferred && last_handover;
    });
  });

  await step("from IPv4 to IPv6, by way of no address at all", async () => {
    await eth0.move([]);
    await eth0.move([6]);
    await transfer.progress();
  });

  const eth1 = await lab.link(alice.host, await lab.internet(), { families: [6] });

  await step("a silent uplink is left for the other, by its own interface and address", async () => {
    const capture = await Capture.start(eth1, `udp and src host ${eth1.v6}`);
    await eth0.drop();
    await transfer.progress();
    await sendsFrom(alice, bob, eth1.v6);
    assert.ok((await capture.fields("udp")).length > 10);
  });

  await step("traffic returns when it has healed", async () => {
    await eth0.heal();
    await sendsFrom(alice, bob, eth0.v6);
  });

  await step("load balancing uses both uplinks", async () => {
    alice.configure({ mobility: { load_balancing: true } });
    await alice.cli("reload");
    await sendsFrom(alice, bob, eth0.v6, eth1.v6);
    await transfer.progress();
  });

  await step("the carrier is lost", async () => {
    await eth0.setCarrier(false);
    await sendsFrom(alice, bob, eth1.v6);
    await transfer.progress();
  });

  await step("container bridges are not announced, and the peer's address in the TUN device is not used", async () => {
    const bridges = Array.from({ length: 30 }, (_, i) => [
      `link add br${i} up type bridge`,
      `address add 172.17.${i}.1/24 dev br${i}`,
    ]);
    await alice.host.ip(...bridges.flat(), "route add 2001:db8:99::/64 dev hip0");
    await bob.host.ip("address add 2001:db8:99::1/64 dev eth0 nodad");
    await ping(bob.host, alice.hit);
    const announced = async () =>
      (await viewOf(alice, bob)).locators.some(({ address }) => address === "2001:db8:99::1");
    await until("the announcement", announced);
    assert.ok((await viewOf(alice, bob)).paths.every(({ remote }) => !remote.includes("2001:db8:99::1")));
    assert.ok((await viewOf(bob, alice)).locators.every(({ address }) => !address.startsWith("172.")));
  });

  await transfer.finish();
});
