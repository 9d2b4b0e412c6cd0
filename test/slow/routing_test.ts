import assert from "node:assert/strict";
import { ZONE } from "../e2e/lab/bind.ts";
import { LabNetwork } from "../e2e/lab/members.ts";
import { Capture, killService, labTest, lacks, ping, Pinger, serviceProcess, until } from "../e2e/lab/mod.ts";
import { lacksResolved, SystemdResolved } from "../e2e/lab/resolved.ts";
import { killSlowly } from "../e2e/lab/slow_death.ts";
import { exitScene, leaksOf } from "../e2e/routing/exit_scene.ts";
import { answers, download, kernelState, routedBy, routeOf, seenAs, serveCallers, site } from "../e2e/routing/scene.ts";

labTest("members get addresses and routes from their network", async (lab, step) => {
  const home = await LabNetwork.create(lab);
  const hosts = [await lab.linkedHost("first"), await lab.linkedHost("second")];
  const lan = await lab.lan(await lab.host("switch"));
  const printer = await lab.linkedHost("printer", { to: lan });
  const sides = [await lab.link(hosts[0], lan), await lab.link(hosts[1], lan)];
  for (const { host, device } of sides) await host.ip(`route delete default dev ${device}`);
  await serveCallers(printer);
  const subnet = lan.prefixed(4, 0);
  const [laptop, ...gateways] = await Promise.all([
    home.member("laptop"),
    ...hosts.map((host) => home.member(host, { routing: { offer: [subnet, "internet"] } }, "--group", "office")),
  ]);
  const [own, first] = await Promise.all([laptop, gateways[0]].map((node) => home.addressOf(node)));
  const [link] = laptop.host.links;

  await step("a member's address is reached from this host's own, and a neighbour cannot claim one", async () => {
    await Promise.all([laptop.host, hosts[0]].map(serveCallers));
    assert.equal(await seenAs(laptop.host, first), own);
    const internet = await lab.internet();
    await internet.ip(`address add ${first}/32 dev lo`, `route add ${own} via ${link.v4}`);
    const received = async () => /^IcmpInEchos +(\d+)/m.exec(await laptop.host.run("nstat -asz IcmpInEchos"))![1];
    const before = await received();
    await Promise.all([answers(internet, link.v4!, "-I", first), answers(internet, own)]);
    assert.equal(await received(), before);
    await ping(internet, link.v4!);
    assert.notEqual(await received(), before);
    await internet.ip(`address delete ${first}/32 dev lo`);
  });

  await step("a packet for a member never leaves in the clear, also while the forwarder is dead", async () => {
    const capture = await Capture.start(link, "net 10.77.0.0/16");
    const pinger = await Pinger.start(laptop.host, first);
    await laptop.host.ip("route flush dev hip0", "link set hip0 down");
    await pinger.answered();
    killService(laptop.host, "forwarder");
    await pinger.answered();
    await pinger.stop();
    assert.deepEqual(await capture.fields("ip", "_ws.col.Info"), []);
  });

  await step("a real network that overlaps the members' addresses wins, and the log says so", async () => {
    const real = `${first.replace(/\d+$/, "0")}/24`;
    await laptop.host.ip(`route add ${real} dev eth0`);
    await routedBy(laptop.host, first, "eth0");
    await until("the log to say so", () => laptop.log.includes(`the real network ${real} overlaps 10.77.0.0/16`));
    assert.match(await laptop.cli("status"), /overlaps the members' addresses/);
    await laptop.host.ip(`route delete ${real} dev eth0`);
    await routedBy(laptop.host, first, "hip0");
  });

  await step("the policy gives the route with no setting, and its ports apply", async () => {
    await home.publish(`
      [[allow]]
      from = ["laptop"]
      to = ["${subnet}", "internet"]
      ports = ["tcp/80", "icmp"]
      [[routes]]
      subnet = "${subnet}"
      via = ["group:office"]
      [[routes]]
      subnet = "internet"
      via = ["group:office"]`);
    await until("both gateways", async () => (await routeOf(laptop, subnet))?.gateways.length === 2);
    const outer = await seenAs(laptop.host, printer.address);
    assert.ok(sides.some(({ v4 }) => v4 === outer), outer);
    const capture = await Capture.start(printer.links[0], "tcp port 81");
    await assert.rejects(seenAs(laptop.host, printer.address, "--connect-to", ":80::81", "--connect-timeout", "1"));
    assert.deepEqual(await capture.fields("tcp"), []);
  });

  await step("a member is an exit by its name", async () => {
    const web = await lab.linkedHost("web");
    await serveCallers(web);
    await laptop.cli("exit", "second");
    assert.equal(await seenAs(laptop.host, web.address), hosts[1].address);
    assert.equal(await seenAs(laptop.host, web.links[0].v6!), hosts[1].links[0].v6);
    await link.move();
    assert.equal(await seenAs(laptop.host, web.address), hosts[1].address);
    await laptop.cli("exit", "off");
  });

  await step("the second gateway takes over when the first falls silent", async () => {
    const pinger = await Pinger.start(laptop.host, printer.address, 10);
    const { gateway_hit } = (await routeOf(laptop, subnet))!;
    const [dead, other] = gateways.toSorted((a, b) => Number(b.hit === gateway_hit) - Number(a.hit === gateway_hit));
    await dead.host.links[0].drop();
    await pinger.answered();
    console.log(`the subnet was silent for ${Math.round((await pinger.stop()).gap)} ms`);
    assert.equal((await routeOf(laptop, subnet))?.gateway, other.name);
  });

  await step("a member can decline the route", async () => {
    laptop.configure({ routing: { decline: "all" } });
    await laptop.cli("reload");
    await routedBy(laptop.host, printer.address, "eth0");
    assert.equal((await routeOf(laptop, subnet))?.state, "declined");
  });
});

for (const version of [252, 247] as const) {
  labTest(
    `with systemd-resolved ${version}, names are looked up through the exit, and the exit is found`,
    async (lab) => {
      let resolved!: SystemdResolved;
      const scene = await exitScene(lab, async (host, dnsServer) => {
        resolved = await SystemdResolved.on(host, version);
        await resolved.start();
        await resolved.control(`dns eth0 ${dnsServer.address}`);
      });
      const { client, exit, web, localDns, exitDns } = scene;
      await exit.cli("offer", "internet");
      for (const domains of [[], ["."]]) {
        client.configure({ dns: { domains }, routing: { exit: "exit" } });
        await client.stop();
        await client.start();
        await resolved.gives(`www.${ZONE}`, "A", "192.0.2.2");
        await resolved.gives("exit.hip.internal", "AAAA", exit.hit);
      }
      assert.doesNotMatch(localDns.process!.output, /query: www/);
      await exit.host.links[0].drop();
      assert.deepEqual(await leaksOf(scene), []);
      await exit.host.links[0].heal();

      // A public server is asked as before, but from the exit.
      client.configure({ dns: { domains: [] } });
      await client.cli("reload");
      await exitDns.publish(["www A 192.0.2.2", "public A 192.0.2.3"]);
      await resolved.control(`dns eth0 ${web.address}`);
      await resolved.gives(`public.${ZONE}`, "A", "192.0.2.3");
      const askers = exitDns.process!.output.matchAll(/ ([\d.]+)#\d+ \(public\./g);
      assert.deepEqual(new Set(askers.map(([, address]) => address)), new Set([exit.host.address]));
    },
    lacks("named") || lacksResolved(version),
  );
}

labTest("an exit is reached by name over a WebSocket, which stays outside it", async (lab) => {
  const { client, exit, web } = await exitScene(lab, async (host, dnsServer) => {
    const resolved = await SystemdResolved.on(host, 252);
    await resolved.start();
    await resolved.control(`dns eth0 ${dnsServer.address}`);
  });
  await Promise.all([client.stop(), exit.stop()]);
  await exit.host.links[0].drop({ match: "udp dport 10500" });
  exit.configure({ websocket: { listen: "[::]:443" }, routing: { offer: ["internet"] } });
  client.configure({
    peers: [exit.asPeer({ addresses: [`wss://exit.${ZONE}`] })],
    routing: { exit: "exit" },
    transport: "udp",
  });
  await Promise.all([client.start(), exit.start()]);
  await until("the exit to work", async () => await seenAs(client.host, web.address) === exit.host.address);
  assert.match(client.log, /opened a WebSocket/);
}, lacks("named") || lacksResolved(252));

labTest("an exit holds through the troubles of its host", async (lab, step) => {
  const scene = await exitScene(lab);
  const { client, exit, web } = scene;
  const [link] = client.host.links;
  const isOurs = (line: string) => /proto 139/.test(line);
  const container = await site(lab, client.host, "container");
  await client.host.run("sysctl net.ipv4.ip_forward=1");
  await client.host.nft(`table ip docker {
    chain out { type nat hook postrouting priority 100; ip saddr ${
    container.prefixes[0]
  } oifname != ${container.lan.device} masquerade; }
    chain in { type nat hook prerouting priority -100; tcp dport 8080 dnat to ${container.addresses[0]}:80; }
  }`);
  await exit.cli("offer", "internet");
  await download(client.host, web.address);
  await client.cli("exit", "exit");
  const leavesByExit = () =>
    until("the exit to work", async () => await seenAs(client.host, web.address) === exit.host.address);

  await step("a download from before does not go on outside it", async () => {
    const capture = await Capture.start(link, `host ${web.address}`);
    await until(
      "the server to send again",
      async () => /retrans/.test(await web.run("ss -tin state established sport 80")),
    );
    assert.deepEqual(await capture.fields(`tcp and ip.dst == ${web.address}`), []);
  });

  await step("a container's traffic and DNS go through it, and its published port stays open", async () => {
    assert.equal(await seenAs(container.host, web.address), exit.host.address);
    assert.equal(await container.host.run(`dig +short @${scene.router.address} www.${ZONE}`), "192.0.2.2\n");
    assert.equal(await seenAs(web, link.v4!, "--connect-to", ":80::8080"), web.address);
    await client.host.nft("delete table ip docker");
  });

  await step("a route that a DHCP server pushes, and a VPN's rule, lead nothing past it", async () => {
    const router = link.subnet.address(4, 1);
    await client.host.ip(
      `route add ${web.address} via ${router}`,
      `route add default via ${router} table 52`,
      "rule add pref 50 table 52",
    );
    await leavesByExit();
    await client.host.ip("rule delete pref 50");
  });

  await step("a flushed firewall, and flushed routes and rules, are repaired", async () => {
    await client.host.nft("flush ruleset");
    await client.host.ip("route flush table 26730", "rule flush protocol 139");
    await leavesByExit();
    assert.equal(await scene.lookUp("www"), "192.0.2.2");
  });

  await step("nothing leaks while the forwarder is killed, or restarts for a new setting", async () => {
    const capture = await Capture.start(link, `dst host ${web.address}`);
    const pinger = await Pinger.start(client.host, web.address);
    killService(client.host, "forwarder");
    await pinger.answered();
    client.configure({ forwarder: { mtu: 1400 } });
    await client.cli("reload");
    await pinger.answered();
    await pinger.stop();
    assert.deepEqual(await capture.fields("ip", "_ws.col.Info"), []);
  });

  await step("a clean stop gives the internet back, and the next start takes the exit again", async () => {
    await client.stop();
    assert.equal(await seenAs(client.host, web.address), link.v4);
    await client.start();
    await leavesByExit();
  });

  await step("nothing leaks when the supervisor is killed, until exit off", async () => {
    await client.stop();
    const before = await kernelState(client.host);
    await client.start();
    {
      using _ = killSlowly(client.process!.pid);
      await until("the forwarder to end", () => !serviceProcess(client.host, "forwarder"));
    }
    await client.process!.exited;
    assert.deepEqual(await leaksOf(scene), []);
    await client.cli("exit", "off");
    const after = await kernelState(client.host);
    assert.deepEqual(after.filter((line) => !isOurs(line)), before.filter((line) => !isOurs(line)));
    assert.equal(await seenAs(client.host, web.address), link.v4);
  });
}, lacks("named"));

labTest("10,000 routes and as many offers are set, repaired and removed", async (lab) => {
  const { alice, bob } = await lab.pair({ start: false });
  const printer = await site(lab, bob.host, "printer");
  const many = [printer.prefixes[0], ...Array.from({ length: 9999 }, (_, i) => `10.${i >> 7}.${2 * (i & 127)}.0/24`)];
  alice.configure({ peers: [bob.asPeer({ routes: many })] });
  bob.configure({ routing: { offer: many } });
  await Promise.all([alice.start(), bob.start()]);
  assert.equal(await seenAs(alice.host, printer.addresses[0]), printer.lan.address(4, 1));
  const count = async () => (await alice.host.run("ip route show table all proto 139")).split(" table ").length - 1;
  await alice.host.ip("link set hip0 down");
  await until("the routes to return", async () => await count() === 20_000);
  const pinger = await Pinger.start(alice.host, printer.addresses[0]);
  await alice.host.links[0].move();
  await pinger.answered();
  console.log(`a move cost ${Math.round((await pinger.stop()).gap)} ms`);
  assert.equal((await alice.status()).routes!["length"], many.length);
  await alice.stop();
  assert.equal(await count(), 0);
});
