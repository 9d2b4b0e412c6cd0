import assert from "node:assert/strict";
import { Random } from "../sim/rig/random.ts";
import {
  awaitState,
  disturbances,
  freeLsiNetwork,
  lsiOf,
  ownLsi,
  removeTraces,
  settledState,
  shell,
  vpnCommands,
} from "./host/disturbances.ts";
import { Capture, labTest, ping, serviceProcess, sleep, Transfer, until } from "./lab/mod.ts";

/** `HIPNET_SEED=7 ./dev test test/e2e/host_repair_test.ts` disturbs in another order. */
const SEED = Number(Deno.env.get("HIPNET_SEED") ?? 1);

/** Sends a datagram to each address every 2 ms from a new socket, so that each one is routed afresh. */
const CHATTER = `while (1) { for (@ARGV) {
  $s = IO::Socket::IP->new(Proto => "udp", PeerHost => $_, PeerPort => 9) and $s->send("secret") } select $a, $a, $a, 0.002 }`;

labTest(`a transfer outlives all that other programs do to the host, and nothing leaks (seed ${SEED})`, async (lab) => {
  const random = new Random(SEED);
  const { alice, bob } = await lab.pair({ settings: { forwarder: { workers: 2 } } });
  const { host, host: { links: [link] } } = alice;
  const state = await settledState(alice);
  const lsi = await lsiOf(alice, bob);
  const network = freeLsiNetwork(lsi, await ownLsi(alice));
  const forwarder = async () => (await alice.status()).services.find(({ name }) => name === "forwarder")!.pid;
  const pid = await forwarder();
  const capture = await Capture.start(link, "net 2001:10::/28 or net 2001:20::/28 or net 198.19.0.0/16 or udp port 7");
  const transfers = await Promise.all(
    [bob.hit, lsi].map((address) => Transfer.start(host, bob.host, address, { bytesPerSecond: 200_000 })),
  );
  const chatter = host.spawn(["perl", "-MIO::Socket::IP", "-e", CHATTER, bob.hit, lsi]);

  const scripts = [
    ...Object.values(disturbances),
    `${vpnCommands(link, "add")}; nft flush ruleset; sleep 0.2; ${vpnCommands(link, "delete")}`,
    `${vpnCommands(link, "add", 100)}; sleep 0.2; ${vpnCommands(link, "delete", 100)}`,
    `ip address add ${network}2/24 dev eth0; sleep 0.2; ip address delete ${network}2/24 dev eth0`,
  ].map((script) => ({ script, place: random.uint32() })).sort((a, b) => a.place - b.place);
  for (const { script } of scripts) {
    await shell(host, script);
    await awaitState(host, state).catch((cause) => Promise.reject(new Error(`after: ${script}`, { cause })));
    await sleep(random.between(0, 200));
  }

  await Promise.all(transfers.map((transfer) => transfer.progress(60_000).then(() => transfer.finish())));
  assert.ok(chatter.running);
  assert.equal(await forwarder(), pid);
  // The one plain datagram shows that the capture would have seen a leak.
  await host.run(["bash", "-c", `echo plain > /dev/udp/${link.subnet.address(4, 1)}/7`]);
  assert.deepEqual(await capture.fields("!icmp", "udp.dstport", "ip.dst", "ipv6.dst"), [
    ["7", link.subnet.address(4, 1), ""],
  ]);
});

labTest("hipnet shares the host with other programs", async (lab, step) => {
  const { alice, bob } = await lab.pair();
  const { host, host: { links: [link] } } = alice;
  const state = await settledState(alice);
  const lsi = await lsiOf(alice, bob);
  const reachesBob = async () => void await Promise.all([ping(host, bob.hit), ping(host, lsi)]);
  const logged = (text: RegExp) => alice.log.split("\n").filter((line) => text.test(line)).length;
  type Reported = { guarded: boolean; host: { addressed: boolean; faults: string[]; lsi_conflicts: string[] } };
  const reported = async () => (await alice.status()).forwarder as Reported;
  await reachesBob();

  await step("a repair is logged once, and a start is no repair", async () => {
    assert.equal(logged(/repaired|lacks/), 0);
    await host.ip("link set hip0 down", "link set hip0 up");
    await awaitState(host, state);
    await reachesBob();
    assert.equal(logged(/repaired/), 1);
    assert.equal(logged(new RegExp(`repaired.*address ${alice.hit}.*route to 198.19.0.0/16`)), 1);
  });

  await step("a guard that cannot be written is reported as missing, and returns when it can", async () => {
    // A table with an owner can be changed by no other process, and goes when its owner does.
    const owner = host.spawn("nft -i");
    await owner.write("delete table inet hipnet_hip0; add table inet hipnet_hip0 { flags owner; }\n");
    await until("the warning", () => logged(/lacks: nftables table inet hipnet_hip0 .*EPERM/) > 0);
    assert.equal((await reported()).guarded, false);
    await reachesBob();
    await owner.stop("SIGKILL");
    await awaitState(host, state);
    assert.equal((await reported()).guarded, true);
    assert.equal(logged(/lacks/), 1);
  });

  await step("a sysctl that cannot be written is reported, and its addresses return once it is set", async () => {
    const [directory, writable] = ["/proc/sys/net/ipv6/conf", host.path("proc")];
    const set = (value: number) => shell(host, `echo ${value} > ${writable}/sys/net/ipv6/conf/hip0/disable_ipv6`);
    const inForwarder = `nsenter --target ${serviceProcess(host, "forwarder")!.pid} --mount --root`;
    await shell(host, `mkdir ${writable}; mount -n -t proc proc ${writable}`);
    await host.run(`${inForwarder} mount -n --bind -o ro ${directory} ${directory}`);
    await set(1);
    await until("the warning", () => logged(/lacks: sysctl net.ipv6.conf.hip0.disable_ipv6=0 .*Read-only/) > 0);
    const { addressed, faults } = (await reported()).host;
    assert.equal(addressed, false);
    assert.match(faults.join(), /disable_ipv6=0 .*Read-only/);
    await set(0);
    await shell(host, `umount -n ${writable}; ${inForwarder} umount -n ${directory}`);
    await awaitState(host, state);
  });

  for (const priority of [5270, 10]) {
    await step(`HITs and LSIs reach hip0 past a VPN's rule at ${priority}, and all else goes to the VPN`, async () => {
      await shell(host, vpnCommands(link, "add", priority));
      for (const address of [bob.hit, lsi]) {
        await until("the route", async () => /dev hip0/.test(await host.run(`ip route get ${address}`)));
      }
      await reachesBob();
      assert.match(await host.run(`ip route get ${bob.host.address} mark 0x68`), /table 52/);
      await shell(host, vpnCommands(link, "delete", priority));
      await awaitState(host, state);
    });
  }

  await step("a real network inside lsi_prefix wins, and the other LSIs go on", async () => {
    const network = freeLsiNetwork(lsi, await ownLsi(alice));
    await link.gateway.ip(`address add ${network}1/24 dev ${link.subnet.device}`);
    await host.ip(`address add ${network}2/24 dev eth0`);
    await until("the gateway", () => ping(host, `${network}1`, 1000).then(() => true));
    await reachesBob();
    assert.equal(logged(new RegExp(`real network ${network}0/24 overlaps lsi_prefix`)), 1);
    await host.ip(`address delete ${network}2/24 dev eth0`);
    await link.gateway.ip(`address delete ${network}1/24 dev ${link.subnet.device}`);
    await awaitState(host, state);
  });

  await step("a route that covers lsi_prefix wins, and HITs go on", async () => {
    const route = `198.18.0.0/15 via ${link.subnet.address(4, 1)}`;
    await link.gateway.ip("address add 198.19.200.1/32 dev lo");
    await host.ip(`route add ${route}`);
    await until("the far host", () => ping(host, "198.19.200.1", 1000).then(() => true));
    await ping(host, bob.hit);
    assert.equal(logged(/real network 198.18.0.0\/15 overlaps lsi_prefix/), 1);
    assert.deepEqual((await reported()).host.lsi_conflicts, ["198.18.0.0/15"]);
    await host.ip(`route delete ${route}`);
    await awaitState(host, state);
    await reachesBob();
    assert.equal(logged(/repaired.*198\.19\.\d+\.0\/2/), 0);
  });

  await step(
    "after a clean stop a HIT is unreachable, even past a VPN, until the user removes that trace",
    async () => {
      const unreachable = async () => {
        for (const hit of [bob.hit, "2001:10::1"]) assert.notEqual((await host.try(`ip route get ${hit}`)).code, 0);
      };
      await alice.stop();
      await unreachable();
      await shell(host, vpnCommands(link, "add"));
      await unreachable();
      await alice.start();
      await reachesBob();
      await alice.stop();
      await unreachable();
      await removeTraces(host);
      assert.match(await host.run(`ip route get ${bob.hit}`), /dev eth0/);
      const all = "ip link; ip route show table all; ip rule; ip -6 rule; nft list ruleset";
      assert.doesNotMatch(await shell(host, all), /hip|proto 139/);
    },
  );
});
