import assert from "node:assert/strict";
import { doctor } from "./lab/doctor.ts";
import { Capture, cutPower, labTest, lacks, ping, transfer, udpEcho, until } from "./lab/mod.ts";
import {
  advertise,
  answers,
  download,
  dropped,
  kernelState,
  routedBy,
  routeOf,
  seenAs,
  site,
} from "./routing/scene.ts";

labTest("a host without hipnet is reached through a gateway", async (lab, step) => {
  const { alice: client, bob: gateway } = await lab.pair({ start: false });
  const [uplink, spare] = [gateway.host.links[0], await lab.link(gateway.host, await lab.internet())];
  const printer = await site(lab, gateway.host, "printer");
  const [v4, v6] = printer.addresses;
  const advertised = () => gateway.host.run("ip -6 route show proto ra");
  await until("an advertised route", () => advertise(uplink.gateway, uplink.port, 1800).then(advertised));
  client.configure({ peers: [gateway.asPeer({ routes: printer.prefixes })] });
  await Promise.all([client.start(), gateway.start()]);
  const before = await kernelState(gateway.host);

  await step("one command makes the offer, and the subnet sees the gateway's address", async () => {
    await gateway.cli("offer", ...printer.prefixes);
    assert.equal(await seenAs(client.host, v4), printer.lan.address(4, 1));
    assert.equal(await seenAs(client.host, v6), printer.lan.address(6, 1));
    assert.match(await client.cli("status"), new RegExp(`${printer.prefixes[0]} via bob: up`));
  });

  await step("a download survives a move of the client and a failover of the gateway's uplink", async () => {
    const downloads = await Promise.all(printer.addresses.map((address) => download(client.host, address)));
    await client.host.links[0].move();
    await Promise.all(downloads.map((download) => download.progress()));
    await uplink.drop();
    await Promise.all(downloads.map((download) => download.progress()));
    await Promise.all(downloads.map((download) => download.finish()));
    const { paths } = (await gateway.peer(client))!;
    assert.equal((paths as Record<string, unknown>[]).find((path) => path.in_use)?.interface, spare.device);
    await uplink.heal();
  });

  await step("traceroute, fragments, ICMP errors and path MTU discovery pass the gateway", async () => {
    const says = async (words: string) => (await client.host.try(`ping -n -c1 -W10 ${words}`)).stdout;
    for (const address of printer.addresses) {
      assert.match(await says(`-t1 ${address}`), /Time to live exceeded|Hop limit/);
      assert.match(await says(`-t2 ${address}`), / 1 received/);
      // The first large packet may only teach its sender the MTU.
      await until("a fragmented ping", async () => / 1 received/.test(await says(`-M dont -s 5000 ${address}`)));
      await assert.rejects(seenAs(client.host, address, "--connect-to", ":80::81"), /\(7\)/);
    }
    await udpEcho(client.host, printer.host, v6, [100, 9000]);
    await gateway.host.ip(`link set ${printer.lan.device} mtu 1300`);
    for (const address of printer.addresses) {
      await transfer(client.host, printer.host, address, 1e6);
      assert.match(await client.host.run(`ip route get ${address}`), /mtu 1300/);
    }
    await gateway.host.ip(`link set ${printer.lan.device} mtu 1500`);
  });

  await step("nothing else is forwarded, and router advertisements still count", async () => {
    const internet = await lab.internet();
    const capture = await Capture.start(printer.link, "icmp or icmp6");
    assert.deepEqual(await Promise.all(printer.addresses.map((it) => answers(internet, it))), [false, false]);
    await ping(client.host, v4);
    assert.equal((await capture.fields("icmp.type == 8 or icmpv6.type == 128")).length, 1);
    assert.match(await advertised(), /^default/);
    await advertise(uplink.gateway, uplink.port, 0);
    await until("the advertised route to go", async () => await advertised() === "");
    await advertise(uplink.gateway, uplink.port, 1800);
    await until("it to return", advertised);
  });

  await step("a network that the client is attached to wins over the route", async () => {
    await client.host.ip(`address add ${printer.lan.prefixed(4, 99)} dev eth0`);
    await routedBy(client.host, v4, "eth0");
    assert.equal((await routeOf(client, printer.prefixes[0]))?.state, "shadowed");
    await until("the log to say so", () => /the real network \S+ overlaps/.test(client.log));
    await client.host.ip(`address delete ${printer.lan.prefixed(4, 99)} dev eth0`);
    await routedBy(client.host, v4, "hip0");
  });

  await step("doctor names Docker's forward policy, and its command opens the way", async () => {
    const docker = "*filter\n:FORWARD DROP\n:DOCKER-USER -\n-A FORWARD -j DOCKER-USER\nCOMMIT\n";
    await gateway.host.run("iptables-nft-restore", { input: docker });
    const [{ report }, passes] = await Promise.all([doctor(gateway), answers(client.host, v4)]);
    assert.equal(passes, false);
    const [, fix] = /^fail firewall: .*Docker's forward policy.*run "(.*DOCKER-USER.*)"/m.exec(report) ??
      assert.fail(report);
    await gateway.host.run(["sh", "-c", fix]);
    await ping(client.host, v4);
    assert.match((await doctor(gateway)).report, /^ok gateway/m);
    await gateway.host.nft("delete table ip filter");
  });

  await step("withdrawing the offer undoes all of it, also after a crash", async () => {
    await cutPower(gateway);
    await gateway.start();
    await until("the subnet to answer", () => answers(client.host, v6));
    await gateway.cli("offer", "--withdraw", ...printer.prefixes);
    assert.deepEqual(await kernelState(gateway.host), before);
  });
}, lacks("iptables-nft-restore"));

labTest("two sites route to each other with their real addresses", async (lab, step) => {
  const { alice, bob } = await lab.pair({ start: false });
  const [home, office] = [await site(lab, alice.host, "laptop"), await site(lab, bob.host, "server")];
  alice.configure({
    peers: [bob.asPeer({ routes: office.prefixes })],
    routing: { offer: home.prefixes, masquerade: false },
  });
  bob.configure({
    peers: [alice.asPeer({ routes: home.prefixes })],
    routing: { offer: office.prefixes, masquerade: false },
  });
  const isHipnets = (line: string) => /proto 139/.test(line);
  const before = await kernelState(bob.host);
  await Promise.all([alice.start(), bob.start()]);

  await step("in both directions and both families", async () => {
    for (const [from, to] of [[home, office], [office, home]]) {
      for (const i of [0, 1]) assert.equal(await seenAs(from.host, to.addresses[i]), from.addresses[i]);
    }
    assert.equal(await seenAs(alice.host, office.addresses[0]), office.lan.address(4, 1));
  });

  await step("an inner source that the peer may not speak for is refused", async () => {
    // Alice now offers a second subnet, which Bob does not list under her routes.
    const guests = await site(lab, alice.host, "guest");
    await alice.cli("offer", ...guests.prefixes);
    const capture = await Capture.start(office.link, "icmp or icmp6");
    assert.deepEqual(await Promise.all(office.addresses.map((it) => answers(guests.host, it))), [false, false]);
    await ping(home.host, office.addresses[0]);
    assert.deepEqual(await capture.fields("icmp.type == 8 or icmpv6.type == 128", "ip.src"), [[home.addresses[0]]]);
    assert.equal(await dropped(bob, "inner-source"), 2);
  });

  await step("a neighbour on the uplink cannot pose as a host of the site", async () => {
    const internet = await lab.internet();
    const capture = await Capture.start(office.link, "icmp");
    await internet.ip(
      `address add ${home.lan.address(4, 77)}/32 dev lo`,
      `route replace ${office.prefixes[0]} via ${alice.host.address}`,
    );
    await alice.host.run("sysctl net.ipv4.conf.eth0.forwarding=1");
    assert.equal(await answers(internet, office.addresses[0], "-I", home.lan.address(4, 77)), false);
    await ping(home.host, office.addresses[0]);
    assert.deepEqual(await capture.fields("icmp.type == 8", "ip.src"), [[home.addresses[0]]]);
  });

  await step("a stop turns forwarding and masquerading off, unless another program has turned it on too", async () => {
    await alice.host.run("sysctl net.ipv4.ip_forward=1");
    await until("the fence to be lifted", () => answers(home.host, alice.host.links[0].subnet.address(4, 1)));
    await Promise.all([alice.stop(), bob.stop()]);
    assert.deepEqual((await kernelState(bob.host)).filter((line) => !isHipnets(line)), before);
    assert.equal(await alice.host.run(`sysctl -n net.ipv4.conf.${home.lan.device}.forwarding`), "1\n");
  });
});
