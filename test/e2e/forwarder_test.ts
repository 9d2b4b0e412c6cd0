import assert from "node:assert/strict";
import {
  Capture,
  disableOffloads,
  type HipNode,
  type Host,
  labTest,
  lacks,
  ping,
  Transfer,
  transfer,
  udpEcho,
  until,
} from "./lab/mod.ts";
import { ipsecMbDirectory } from "./lab/processor.ts";

const MIB = 1024 * 1024;

async function lsiOf(node: HipNode, peer: HipNode): Promise<string> {
  return String((await node.peer(peer))!.lsi);
}

async function forwarderOf(node: HipNode): Promise<Record<string, unknown>> {
  return (await node.status()).forwarder as Record<string, unknown>;
}

/** Listens on a TCP port until stopped, on IPv4 alone or on IPv6 alone. */
async function listen(host: Host, address: string, port: number) {
  const script =
    `$s = IO::Socket::IP->new(LocalHost => "${address}", LocalPort => ${port}, Listen => 9, V6Only => 1) or die;
    $| = 1; print "listening\\n"; print $_->peerhost, "\\n" while $_ = $s->accept`;
  const server = host.spawn(["perl", "-MIO::Socket::IP", "-e", script]);
  await server.waitFor(/listening/);
  return server;
}

async function connects(host: Host, address: string, port: number, timeout = 20): Promise<boolean> {
  const script = `exit !IO::Socket::IP->new(PeerHost => "${address}", PeerPort => ${port}, Timeout => ${timeout})`;
  return (await host.try(["perl", "-MIO::Socket::IP", "-e", script])).code === 0;
}

labTest("the forwarder carries what programs send, and only that", async (lab, step) => {
  const { alice, bob } = await lab.pair();
  const [link] = alice.host.links;
  const bobLsi = await lsiOf(alice, bob);

  await step("IPv4 programs reach IPv4 and IPv6 programs, and the other way round", async () => {
    await alice.host.run(`ping -c 1 -W 20 -s 4000 ${bobLsi}`);
    for (const [address, listen] of [[bobLsi, "0.0.0.0"], [bobLsi, bob.hit], [bob.hit, "0.0.0.0"]]) {
      await (await Transfer.start(alice.host, bob.host, address, { bytes: 4 * MIB, listen })).finish();
    }
    const echo = `$s = IO::Socket::INET->new(Proto => "udp", LocalPort => 7) or die; $| = 1; print "listening\\n";
      $s->recv($d, 9000); $s->send($d)`;
    await bob.host.spawn(["perl", "-MIO::Socket::INET", "-e", echo]).waitFor(/listening/);
    const ask = `$s = IO::Socket::INET->new(Proto => "udp", PeerAddr => "${bobLsi}:7"); alarm 20;
      for (1, 2) { $s->send("x" x 3000); print defined $s->recv($d, 9000) ? length $d : $!, "\\n"; select $a, $a, $a, 0.2 }`;
    assert.equal(
      await alice.host.run(["perl", "-MIO::Socket::INET", "-e", ask], { env: { LC_ALL: "C" } }),
      "3000\nConnection refused\n",
    );
  });

  await step("ports keeps a peer to what it lists, while Bob's own connections are answered", async () => {
    const servers = await Promise.all([listen(bob.host, "::", 22), listen(bob.host, "::", 80)]);
    bob.configure({ peers: [alice.asPeer({ ports: ["tcp/22"] })] });
    await bob.cli("reload");
    assert.ok(await connects(alice.host, bob.hit, 22));
    assert.ok(!await connects(alice.host, bob.hit, 80, 0.3));
    await transfer(bob.host, alice.host, alice.hit, MIB);
    bob.configure({ peers: [alice.asPeer()] });
    await bob.cli("reload");
    assert.ok(await connects(alice.host, bob.hit, 80));
    await Promise.all(servers.map((server) => server.stop()));
  });

  await step("a clear-text packet that claims a HIT or an LSI reaches no program", async () => {
    const router = link.gateway;
    await router.ip(
      `address add ${bob.hit}/128 dev lo nodad`,
      `address add ${bobLsi}/32 dev lo`,
      `route add ${alice.hit}/128 via ${link.v6}`,
    );
    const receive = `$s = IO::Socket::IP->new(Proto => "udp", LocalHost => "::", LocalPort => 9, V6Only => 0) or die;
      $| = 1; print "listening\\n"; print "$d\\n" while $s->recv($d, 99)`;
    const program = alice.host.spawn(["perl", "-MIO::Socket::IP", "-e", receive]);
    await program.waitFor(/listening/);
    const send = (from: string, to: string, text: string) =>
      router.run([
        "perl",
        "-MIO::Socket::IP",
        "-e",
        `IO::Socket::IP->new(Proto => "udp", LocalHost => "${from}", PeerHost => "${to}", PeerPort => 9)->send("${text}")`,
      ]);
    const own = link.subnet.address(6, 1);
    for (const [from, to] of [[bob.hit, alice.hit], [bob.hit, link.v6!], [own, alice.hit], [bobLsi, link.v4!]]) {
      await send(from, to, "claimed");
    }
    await send(own, link.v6!, "honest");
    await send(link.subnet.address(4, 1), link.v4!, "honest");
    await program.waitFor(/honest\nhonest/);
    assert.doesNotMatch(program.stdout, /claimed/);
    const counted = [...(await alice.host.run("nft list chain inet hipnet_hip0 input")).matchAll(/packets (\d+)/g)];
    assert.equal(counted.reduce((sum, [, packets]) => sum + Number(packets), 0), 4);
  });

  await step("1 MiB of TCP crosses a path that silently drops datagrams over 1,280 bytes", async () => {
    await disableOffloads(link);
    await disableOffloads(bob.host.links[0]);
    await link.drop({ match: "meta length > 1280" });
    await Promise.all([transfer(alice.host, bob.host, bob.hit, MIB), transfer(bob.host, alice.host, alice.hit, MIB)]);
    await link.heal();
  });

  await step("1 MiB of TCP and large datagrams cross a hop with MTU 1,124, and the HIT stays", async () => {
    await link.gateway.ip(
      ...[link, bob.host.links[0]].map(({ v4, subnet }) => `route add ${v4}/32 dev ${subnet.device} mtu lock 1124`),
    );
    await Promise.all([transfer(alice.host, bob.host, bobLsi, MIB), transfer(bob.host, alice.host, alice.hit, MIB)]);
    await udpEcho(alice.host, bob.host, bob.hit, [1200, 1400, 5000]);
    assert.match(await alice.host.run("ip -6 address show hip0"), new RegExp(`mtu 1478[^]*${alice.hit}`));
  });
});

labTest("two packet threads repeat no nonce and reorder no flow", async (lab) => {
  const { alice, bob } = await lab.pair({ settings: { forwarder: { workers: 2 } } });
  await ping(alice.host, bob.hit);
  const capture = await Capture.start(alice.host.links[0], `udp and src host ${alice.host.address}`);
  await bob.host.spawn("iperf3 --server --one-off --forceflush").waitFor(/listening/);
  const flags = "--json --udp --parallel 24 --length 200 --bitrate 500k --time 1 --get-server-output";
  const report = JSON.parse(await alice.host.run(`iperf3 --client ${bob.hit} ${flags}`));
  assert.doesNotMatch(report.server_output_text, /out.of.order/i);
  assert.ok(report.end.sum_received.bytes > 0);

  const payloads = (await capture.fields("udp.length > 200 and not hip", "udp.payload")).map(([hex]) => hex);
  const nonces = payloads.map((hex) => hex.slice(0, 8) + hex.slice(16, 32));
  assert.ok(nonces.length > 1000);
  assert.equal(new Set(nonces).size, nonces.length);
  assert.equal((await forwarderOf(alice)).workers, 2);
  await transfer(alice.host, bob.host, bob.hit, 20 * MIB);
}, lacks("iperf3") || lacks("tshark"));

labTest("a host without libcrypto and with offloads off says so, and talks to one with both", async (lab) => {
  const { alice, bob } = await lab.pair({ start: false });
  alice.configure({ forwarder: { offloads: false } });
  for (const [path] of (await alice.host.run("ldconfig -p")).matchAll(/\/\S*libcrypto\.so\.\S+/g)) {
    await alice.host.run(`mount -n --bind /dev/null ${path}`);
  }
  await Promise.all([alice.start(), bob.start()]);
  await until("the warning", () => /libcrypto is missing.*install libssl3/.test(alice.log));
  await Promise.all([transfer(alice.host, bob.host, bob.hit, MIB), transfer(bob.host, alice.host, alice.hit, MIB)]);
  const { offloads, cipher_library } = await forwarderOf(alice);
  assert.deepEqual([offloads, cipher_library], [{ tun: false, udp: false }, "@noble/ciphers"]);
});

labTest("a host with ipsec-mb says so, and talks to one without", async (lab) => {
  const { alice, bob } = await lab.pair({ start: false });
  await Promise.all([alice.start({ LD_LIBRARY_PATH: ipsecMbDirectory(2)! }), bob.start()]);
  await Promise.all([
    transfer(alice.host, bob.host, bob.hit, 20 * MIB),
    transfer(bob.host, alice.host, alice.hit, 20 * MIB),
  ]);
  assert.match(String((await forwarderOf(alice)).cipher_library), /with ipsec-mb 2\S+ for AES-GCM$/);
}, ipsecMbDirectory(2) ? undefined : "needs ipsec-mb and AVX2");
