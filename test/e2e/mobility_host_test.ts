import assert from "node:assert/strict";
import type { Status } from "../../cli/status/report.ts";
import { Capture, type HipNode, labTest, Pinger, serviceProcess, until } from "./lab/mod.ts";

const statusOf = async (node: HipNode) => await node.status() as unknown as Status;

/** Waits until what a node's status says satisfies the condition. */
function reports(node: HipNode, what: string, condition: (status: Status) => boolean): Promise<unknown> {
  return until(`${node.name} to report ${what}`, async () => condition(await statusOf(node)), { every: 200 });
}

function sendsFrom(node: HipNode, source: string | undefined): Promise<unknown> {
  return reports(
    node,
    `a path from ${source}`,
    ({ peers }) => peers[0].paths.some((p) => p.in_use && p.local === source),
  );
}

const problemsOf = async (node: HipNode) => JSON.stringify((await statusOf(node)).addresses);

labTest("paths follow what other programs do to rules, devices and sysctls", async (lab, step) => {
  const { alice, bob } = await lab.pair({ families: [4] });
  const [eth0] = alice.host.links;
  const eth1 = await lab.link(alice.host, await lab.internet(), { families: [4] });
  const viaEth1 = `default via ${eth1.subnet.address(4, 1)} dev eth1`;
  const pinger = await Pinger.start(alice.host, bob.hit, 20);

  await step("ESP goes where a VPN's rule says, and not round it while the VPN is silent", async () => {
    await alice.host.ip(`route add ${viaEth1} table 52`, "rule add pref 5270 not fwmark 51820 table 52");
    await sendsFrom(alice, eth1.v4);
    await pinger.answered();
    await reports(
      bob,
      "the old address withdrawn",
      ({ peers }) => peers[0].locators.every((l) => l.address !== eth0.v4 || l.state === "DEPRECATED"),
    );
    // The size tells the program's packets from the answers to Bob's probes.
    const capture = await Capture.start(eth0, `src host ${eth0.v4} and udp[8:4] != 0 and greater 600 and less 800`);
    alice.host.spawn(`ping -i 0.05 -c 100 -s 600 ${bob.hit}`);
    await eth1.drop();
    await reports(alice, "only dead paths", ({ peers }) => peers[0].paths.every(({ state }) => state === "dead"));
    assert.deepEqual(await capture.fields("udp"), []);
    await alice.host.ip("rule delete pref 5270");
    await eth1.heal();
    await sendsFrom(alice, eth0.v4);
  });

  await step("strict rp_filter is named while it blocks the second uplink, and a source rule cures it", async () => {
    assert.doesNotMatch(await problemsOf(alice), /rp_filter/);
    await alice.host.run(["sh", "-c", "echo 1 > /proc/sys/net/ipv4/conf/all/rp_filter"]);
    assert.match(await problemsOf(alice), /conf\.all\.rp_filter = 1 drops .* sysctl -w net.ipv4.conf.eth1.rp_filter=2/);
    await alice.host.ip(`rule add from ${eth1.v4} table 52`);
    assert.doesNotMatch(await problemsOf(alice), /rp_filter/);
    await alice.host.ip(`rule delete from ${eth1.v4} table 52`);
  });

  await step("with the advised setting, a silent uplink is left", async () => {
    await alice.host.run(["sh", "-c", "echo 2 > /proc/sys/net/ipv4/conf/eth1/rp_filter"]);
    assert.doesNotMatch(await problemsOf(alice), /rp_filter/);
    await eth0.drop();
    await sendsFrom(alice, eth1.v4);
    await pinger.answered();
    await eth0.heal();
  });

  await step("a device that rides on the overlay is neither used nor announced", async () => {
    await alice.host.ip(
      `link add vx0 up type vxlan id 1 dstport 4789 local ${alice.hit} remote ${bob.hit}`,
      "address add 10.9.0.1/24 dev vx0",
      "link add mv0 link vx0 up type macvlan",
      "address add 10.9.1.1/24 dev mv0",
      "route add default via 10.9.0.2 metric 1",
      "address add 10.8.0.1/32 dev eth1",
    );
    await reports(bob, "the last address", ({ peers }) => peers[0].locators.some((l) => l.address === "10.8.0.1"));
    for (const node of [alice, bob]) assert.doesNotMatch(JSON.stringify(await statusOf(node)), /10\.9\.\d\.1/);
    await pinger.answered();
    await alice.host.ip("link delete vx0", "address delete 10.8.0.1/32 dev eth1");
  });

  await step("a change is noticed although its netlink event was lost", async () => {
    const { pid } = serviceProcess(alice.host, "mobility")!;
    Deno.kill(pid, "SIGSTOP");
    await alice.host.ip(...Array.from({ length: 5000 }, (_, i) => `route add blackhole 10.7.${i >> 8}.${i & 255}`));
    await alice.host.ip("link set eth0 down");
    Deno.kill(pid, "SIGCONT");
    await reports(alice, "only eth1", ({ addresses }) => addresses.every((own) => own.interface === "eth1"));
    await pinger.answered();
  });
});
