import assert from "node:assert/strict";
import { curl, serveText } from "./lab/bind.ts";
import { cutPower, labTest, ping, Transfer, until } from "./lab/mod.ts";
import { site, untilRelayed } from "./lab/nat_world.ts";

const POLICY = `
[[allow]]
from = ["group:dev"]
to = ["nas"]
ports = ["tcp/1024-65535", "icmp"]

[[tests]]
from = "laptop"
to = "nas"
port = "tcp/80"
allowed = false
`;

labTest(
  "hosts behind NATs join with one line each, and a transfer outlasts all that then happens",
  async (lab, step) => {
    const behindNat = async (name) => lab.node(await lab.linkedHost(name, { to: await site(lab, name, "random") }));
    const [hub, second, laptop, nas] = [
      await lab.node(await lab.linkedHost("hub", { families: [4] })),
      await lab.node(await lab.linkedHost("second", { families: [4] })),
      await behindNat("laptop"),
      await behindNat("nas"),
    ];
    const thief = await lab.node("thief");
    const invite = async (...terms) => (await hub.cli("invite", ...terms)).trim();
    const fetched = (from) => curl(from.host, "--max-time", "1", "http://nas.hip.internal/").catch(() => undefined);
    for (const { host } of [laptop, thief]) host.setResolvConf("nameserver 127.0.0.153\n");
    let transfer;

    await step("create, invite, join, and connect by name", async () => {
      await Promise.all([hub.start(), laptop.start(), serveText(nas.host, "hello")]);
      await hub.cli("network", "create", "home", "--address", hub.host.address);
      const joined = await laptop.cli("join", await invite("--name", "laptop", "--group", "dev"));
      assert.match(joined, /^Joined home as laptop\.hip\.internal \(10\.\d+\.0\.\d+\)/);
      await nas.start({ HIPNET_JOIN: await invite() });
      await until("the name to lead to nas", async () => await fetched(laptop) === "hello");
      await untilRelayed(laptop, nas, true);
      transfer = await Transfer.start(laptop.host, nas.host, nas.hit, { bytesPerSecond: 3e5 });
    });

    await step("every member knows nas by the same IPv4 address", async () => {
      const members = JSON.parse(await laptop.cli("members", "--json"));
      assert.deepEqual(members.map(({ name, groups, online }) => [name, groups, online]), [
        ["hub", [], true],
        ["laptop", ["dev"], true],
        ["nas", [], true],
      ]);
      assert.equal((await laptop.host.run("dig +short nas.home.hip.internal")).trim(), members[2].ipv4);
      for (const { host } of [laptop, hub]) await ping(host, members[2].ipv4);
    });

    await step("a policy closes a port, and a mistaken one changes nothing", async () => {
      const publish = (text) => {
        Deno.writeTextFileSync(hub.host.path("policy.toml"), text);
        return hub.host.try(hub.command("policy", "policy.toml"));
      };
      assert.equal((await publish(POLICY)).code, 0);
      await until("port 80 to close", async () => !await fetched(laptop));
      const { code, stderr } = await publish(POLICY.replace("1024", "80"));
      assert.equal(code, 2);
      assert.match(stderr, /policy\.toml:7: this test fails: allow\[0\] lets laptop reach tcp\/80 on nas/);
      assert.equal((await hub.cli("policy")).trim(), POLICY.trim());
      await transfer.progress();
    });

    await step("a revoked member is cut off, and cannot use its invitation again", async () => {
      const invitation = await invite("--group", "dev");
      await thief.start({ HIPNET_JOIN: invitation });
      await ping(thief.host, nas.hit);
      await hub.cli("revoke", "thief");
      await until(
        "its pings to go unanswered",
        async () => (await thief.host.try(`ping -c1 -W1 ${nas.hit}`)).code !== 0,
      );
      await assert.rejects(thief.cli("join", invitation), /the invitation is spent/);
      await thief.stop();
      await transfer.progress();
    });

    await step("a second hub takes over the relaying when the first dies", async () => {
      await second.start();
      await second.cli("join", await invite("--hub"), "--address", second.host.address);
      await until("both members to register with it", async () => {
        const { peers } = await second.status();
        return [laptop, nas].every(({ hit }) => peers.some((peer) => peer.hit === hit && peer.state === "ESTABLISHED"));
      }, { every: 300 });
      await cutPower(hub);
      await transfer.progress();
      await transfer.finish();
    });
  },
);
