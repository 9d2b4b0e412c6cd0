import assert from "node:assert/strict";
import { ZONE } from "./lab/bind.ts";
import { doctor } from "./lab/doctor.ts";
import { cutPower, type Host, labTest, lacks, ping, Transfer, until } from "./lab/mod.ts";
import { exitScene, leaksOf } from "./routing/exit_scene.ts";
import { answers, download, kernelState, seenAs } from "./routing/scene.ts";

labTest("an exit carries all else, and nothing goes round it", async (lab, step) => {
  const scene = await exitScene(lab);
  const { client, exit, web, router, lookUp } = scene;
  const [[link], [exitLink], [webLink]] = [client.host.links, exit.host.links, web.links];
  // The kernel begins to track this download in mid-stream, and so takes the server for the side that opened it.
  await download(client.host, webLink.v4!);
  await client.host.nft("table inet other { chain in { type filter hook input priority 0; ct state new counter; }; }");
  const before = await kernelState(client.host);
  const session = await Transfer.start(web, client.host, link.v4!, { bytesPerSecond: 1e5 });

  await step("a peer that offers no internet is refused", async () => {
    await assert.rejects(client.cli("exit", "exit"), /exit does not offer the internet.*unchanged/);
    assert.equal(await seenAs(client.host, webLink.v4!), link.v4);
  });

  await step("both families leave with the exit's address, also from a socket with a real one", async () => {
    await exit.cli("offer", "internet");
    await client.cli("exit", "exit");
    for (const family of ["v4", "v6"] as const) {
      assert.equal(await seenAs(client.host, webLink[family]!), exitLink[family]);
      assert.equal(await seenAs(client.host, webLink[family]!, "--interface", link[family]!), exitLink[family]);
    }
  });

  await step("the local network and connections from outside go on", async () => {
    await session.progress();
    await session.finish();
    assert.equal(await seenAs(client.host, router.address), link.v4);
    for (const family of ["v4", "v6"] as const) assert.equal(await seenAs(web, link[family]!), webLink[family]);
  });

  await step("names are looked up by the exit, although the DNS server is on the local network", async () => {
    for (const options of [[], ["+tcp"], [`@${router.links[0].v6}`], ["@127.0.0.153"]]) {
      assert.equal(await lookUp("www", ...options), "192.0.2.2", options.join());
    }
    assert.doesNotMatch(scene.localDns.process!.output, /query: www/);
    const direct = await client.host.try(`dig +tries=1 +time=1 -p 552 @${exit.hit} www.${ZONE}`);
    assert.match(direct.stdout, /timed out/);
    assert.match(await client.host.run(`dig @${router.address} client.hip.internal`), /NXDOMAIN/);
  });

  await step("the exit's private networks are not the internet", async () => {
    await exitLink.gateway.ip(`address add 10.9.0.1/24 dev ${exitLink.port}`);
    await exit.host.ip("address add 10.9.0.2/24 dev eth0");
    await ping(exit.host, "10.9.0.1");
    assert.deepEqual(await Promise.all(["10.9.0.1", "10.9.0.2"].map((it) => answers(client.host, it))), [false, false]);
  });

  await step("the exit itself is not the internet, by a broadcast address or a local route either", async () => {
    const arrives = async (from: Host, target: string) => {
      const echoes = async () => /^IcmpInEchos +(\d+)/m.exec(await exit.host.run("nstat -asz IcmpInEchos"))![1];
      const before = await echoes();
      await answers(from, target);
      return await echoes() !== before;
    };
    await exit.host.ip("route add local 192.0.2.64/28 dev lo");
    for (const target of [exitLink.v4!, exitLink.subnet.address(4, 255), "192.0.2.65"]) {
      assert.equal(await arrives(client.host, target), false, target);
    }
    assert.ok(await arrives(web, exitLink.v4!));
    await ping(client.host, exit.hit);
    assert.match((await doctor(exit)).report, /^ok firewall/m);
  });

  await step("nothing leaks while the exit is unreachable, and status says why", async () => {
    await exitLink.drop();
    assert.deepEqual(await leaksOf(scene), []);
    await until(
      "status to say why",
      async () => /no internet, since its exit exit is unreachable/.test(await client.cli("status")),
    );
    await exitLink.heal();
  });

  await step("nothing leaks after hipnet was killed, and a new start finds the exit by name", async () => {
    await cutPower(client);
    assert.deepEqual(await leaksOf(scene), []);
    await assert.rejects(client.cli("status"), /no internet, since hipnet's forwarder is not running/);
    await client.start();
    assert.equal(await seenAs(client.host, webLink.v4!), exitLink.v4);
  });

  await step("exit off restores the host exactly", async () => {
    await client.cli("exit", "off");
    assert.deepEqual(await kernelState(client.host), before);
    assert.equal(await lookUp("www"), "192.0.2.1");
    assert.notDeepEqual(await leaksOf(scene), []);
  });
}, lacks("named"));
