import assert from "node:assert/strict";
import { lsiOf, ownLsi, settledState, shell } from "./host/disturbances.ts";
import { Capture, type Host, killService, labTest, ping, Pinger, sleep, transfer, until } from "./lab/mod.ts";

const perl = (script: string) => ["perl", "-MIO::Socket::IP", "-e", script];

const RECEIVE = `$s = IO::Socket::IP->new(Proto => "udp", LocalHost => "::", LocalPort => 9, V6Only => 0) or die;
  $| = 1; print "listening\\n"; print "$d\\n" while $s->recv($d, 99)`;

function send(host: Host, from: string, to: string, text: string, [fromPort, toPort] = [0, 9]): Promise<string> {
  const ends = `LocalHost => "${from}", LocalPort => ${fromPort}, PeerHost => "${to}", PeerPort => ${toPort}`;
  return host.run(perl(`IO::Socket::IP->new(Proto => "udp", ${ends})->send("${text}")`));
}

labTest("a host that forwards for its containers forwards for no neighbour", async (lab, step) => {
  const { alice, bob } = await lab.pair();
  const [link] = alice.host.links;
  await settledState(alice);
  const [aliceLsi, bobLsi] = [await ownLsi(alice), await lsiOf(alice, bob)];
  await shell(alice.host, "cd /proc/sys/net; echo 1 > ipv4/ip_forward; echo 1 > ipv6/conf/all/forwarding");
  const container = await lab.host("container");
  const inside = await lab.link(container, alice.host);
  await alice.host.nft(`table inet containers { chain postrouting { type nat hook postrouting priority srcnat;
    ip saddr ${inside.v4} masquerade; ip6 saddr ${inside.v6} masquerade; }; }`);

  await step("a masqueraded container reaches a peer by HIT and by LSI", async () => {
    for (const address of [bob.hit, bobLsi]) await transfer(container, bob.host, address, 1024 * 1024);
  });

  await step("a neighbour cannot send to a peer as this host, nor as its container", async () => {
    const neighbour = link.gateway;
    const claims = [[alice.hit, bob.hit], [aliceLsi, bobLsi], [inside.v6!, bob.hit], [inside.v4!, bobLsi]];
    await neighbour.ip(
      ...claims.map(([source]) => `address add ${source} dev lo`),
      `route add ${bob.hit} via ${link.v6}`,
      `route add ${bobLsi} via ${link.v4}`,
    );
    // Linux itself refuses a forwarded IPv4 packet with a local source, unless it is told not to.
    await shell(alice.host, "echo 1 > /proc/sys/net/ipv4/conf/eth0/accept_local");
    const program = bob.host.spawn(perl(RECEIVE));
    await program.waitFor(/listening/);
    await Promise.all([ping(neighbour, link.v4!), ping(neighbour, link.v6!)]);
    for (const [source, target] of claims) await send(neighbour, source, target, `claimed ${source}`);
    await send(container, inside.v6!, bob.hit, "honest");
    await send(container, inside.v4!, bobLsi, "honest");
    await program.waitFor(/honest\nhonest/);
    assert.doesNotMatch(program.stdout, /claimed/);
    await program.stop();
    await neighbour.ip(...claims.map(([source]) => `address delete ${source} dev lo`));
  });

  /** What Bob's programs get of the neighbour's datagrams, each given as its source and its target. */
  const delivered = async (...datagrams: string[][]) => {
    const program = bob.host.spawn(perl(RECEIVE));
    await program.waitFor(/listening/);
    for (const [source, target] of datagrams) await send(link.gateway, source, target, `from ${source}`);
    await send(container, inside.v6!, bob.hit, "honest");
    await program.waitFor(/honest/);
    await program.stop();
    return program.stdout.match(/from .*/g) ?? [];
  };

  await step("a rule that masquerades everything serves containers, and no neighbour", async () => {
    await alice.host.nft(`add rule inet containers postrouting oifname != "lo" masquerade`);
    const [v4, v6] = [link.subnet.address(4, 1), link.subnet.address(6, 1)];
    const onUplink = await delivered([v6, bob.hit], [v4, bobLsi]);
    // A tunnel stands for the interfaces that have no default route and are not of a kind that containers use.
    for (const [host, remote, number] of [[alice.host, v4, 1], [link.gateway, link.v4, 2]] as const) {
      await host.ip(
        `link add vx0 up type vxlan id 1 remote ${remote} dstport 4789`,
        `address add 10.9.0.${number}/24 dev vx0`,
      );
    }
    await link.gateway.ip(`route replace ${bobLsi} via 10.9.0.1`);
    await ping(link.gateway, "10.9.0.1");
    assert.deepEqual([...onUplink, ...await delivered(["10.9.0.2", bobLsi])], []);
    await transfer(container, bob.host, bobLsi, 1024);
  });

  await step("each next hop of a default route counts as an uplink, in any table", async () => {
    const isUplink = async () => /"vx0"/.test(await alice.host.run("nft list table inet hipnet_hip0_sources"));
    assert.equal(await isUplink(), false);
    await alice.host.ip(`route add default table 7 nexthop via ${link.subnet.address(4, 1)} nexthop via 10.9.0.2`);
    await until("the second uplink", isUplink);
  });

  await step("an own LSI that a real network has taken is not the neighbour's way to a peer", async () => {
    // The container's link plays the real network, since no other check stops what comes from there.
    await alice.host.nft("delete table inet containers");
    await send(alice.host, aliceLsi, bobLsi, "a question that Bob answers late", [9, 8]);
    await container.ip(`address add ${aliceLsi} dev lo`);
    await alice.host.ip(`route add ${aliceLsi} via ${inside.v4}`);
    await until("the LSI to go", async () => !(await alice.host.run("ip address show hip0")).includes(`${aliceLsi}/`));
    const [atBob, atNeighbour] = [bob.host, container].map((host) => host.spawn(perl(RECEIVE)));
    await Promise.all([atBob.waitFor(/listening/), atNeighbour.waitFor(/listening/)]);
    await send(container, aliceLsi, bobLsi, "claimed");
    await send(bob.host, bob.hit, alice.hit, "secret", [8, 9]);
    await ping(bob.host, alice.hit);
    await send(alice.host, alice.hit, bob.hit, "honest");
    await send(alice.host, link.v4!, aliceLsi, "honest");
    await Promise.all([atBob.waitFor(/honest/), atNeighbour.waitFor(/honest/)]);
    assert.doesNotMatch(atBob.stdout + atNeighbour.stdout, /claimed|secret/);
  });
});

labTest("hipnet's own packets never come back into hip0 through a VXLAN between HITs", async (lab) => {
  const { alice, bob } = await lab.pair({ families: [4] });
  for (const [{ host, hit }, peer, number] of [[alice, bob, 1], [bob, alice, 2]] as const) {
    await host.ip(
      `link add vx0 up type vxlan id 1 local ${hit} remote ${peer.hit} dstport 4789`,
      `address add 10.9.0.${number}/24 dev vx0`,
    );
  }
  await ping(alice.host, "10.9.0.2");
  const intoDevice = async () => Number(await alice.host.run("cat /sys/class/net/hip0/statistics/tx_packets"));
  const before = await intoDevice();
  // Bob's address now leads into the VXLAN, and the uplink has no address from which to send.
  await alice.host.ip(`route add ${bob.host.address} via 10.9.0.2`);
  await alice.host.links[0].move([]);
  await alice.host.try(`ping -c 5 -i 0.1 -W 0.1 ${bob.hit}`);
  // Mobility may know better than to choose the VXLAN, so a marked packet is also sent into it directly.
  await alice.host.try(`ping -c 1 -W 0.1 -m ${0x68} 10.9.0.2`);
  const looped = await intoDevice() - before;
  assert.ok(looped < 50, `${looped} packets went into hip0`);
  assert.match(await alice.host.run("nft list chain inet hipnet_hip0 output"), /mark .* packets [1-9]/);
  await alice.host.ip(`route flush ${bob.host.address}`);
  await alice.host.links[0].move([4]);
  await until("Bob", () => ping(alice.host, bob.hit, 1000).then(() => true));
});

labTest("over plain IP, only ESP for this node's own lost SAs draws an ICMP error", async (lab, step) => {
  const { alice, bob } = await lab.pair({ settings: { transport: "ip" } });
  const [link] = alice.host.links;
  const problems = "icmp[icmptype] == 12 or (icmp6 and ip6[40] == 4)";
  await ping(bob.host, alice.hit);

  await step("another program's ESP is left alone, even from a peer's address", async () => {
    const capture = await Capture.start(link, problems);
    for (const [family, address] of [["AF_INET", link.v4], ["AF_INET6", link.v6]]) {
      await bob.host.run([
        "perl",
        "-MSocket=:all",
        "-e",
        `socket(S, ${family}, SOCK_RAW, 50) or die;
        (undef, $to) = getaddrinfo("${address}", "", { flags => AI_NUMERICHOST });
        send(S, pack("N2 x64", 0xc0ffee00 + ${family}, 1), 0, $to->{addr}) or die`,
      ]);
    }
    await until("both to be dropped", async () => /"unknown-spi": ?2/.test(await alice.cli("status", "--json")));
    await sleep(200);
    assert.deepEqual(await capture.fields("icmp || icmpv6"), []);
  });

  await step("a forwarder that was killed still knows its SPIs, and tells the peer", async () => {
    const capture = await Capture.start(link, problems);
    // One-way traffic, so that only Bob can start the new base exchange.
    const pinger = await Pinger.start(bob.host, alice.hit, 20);
    const before = (await alice.status()).services.find(({ name }) => name === "forwarder")!.pid;
    killService(alice.host, "forwarder");
    await pinger.answered();
    assert.notEqual((await alice.status()).services.find(({ name }) => name === "forwarder")!.pid, before);
    await pinger.stop();
    assert.notDeepEqual(await capture.fields("icmp || icmpv6"), []);
  });
});
