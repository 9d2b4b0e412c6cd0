import assert from "node:assert/strict";
import { doctor } from "../e2e/lab/doctor.ts";
import { LabNetwork } from "../e2e/lab/members.ts";
import { labTest, lacks } from "../e2e/lab/mod.ts";
import { lacksNat64, Nat64Site } from "../e2e/lab/nat64.ts";
import { onlyHttps, onlyProxy } from "../e2e/lab/tcp_only.ts";

labTest("doctor tells a member which ways out each network offers", async (lab, step) => {
  const network = await LabNetwork.create(lab);
  const office = await lab.nat("office");
  const alice = await network.member(await lab.linkedHost("alice", { to: office }));
  const says = async (...lines: RegExp[]) => {
    const { report } = await doctor(alice);
    for (const line of lines) assert.match(report, new RegExp(`^${line.source}`, "m"));
  };
  const direct = /ok websocket: .* opens without a proxy/;

  await step(
    "an open one behind a NAT",
    () => says(/ok udp: .*hub at/, /ok ipv6: this network offers none/, /skip mapping: .*PCP: no answer/, direct),
  );
  await step("only TCP 443", async () => {
    await onlyHttps(office);
    await says(/warn udp: nothing answers by UDP: hub at/, direct);
  });
  await step("only a proxy", async () => {
    const proxy = await onlyProxy(office);
    await says(/warn udp/, /warn websocket: no WebSocket/);
    alice.configure({ websocket: { proxy: proxy.url } });
    await says(/ok websocket: .* through the proxy/);
    alice.configure({ websocket: {} });
  });
  await step("only IPv6, with NAT64", async () => {
    await (await Nat64Site.create(lab, "mobile")).take(alice.host);
    await says(/ok udp/, /ok nat64: .* hub answers through it/, /ok mapping: none is asked for/, direct);
  });
}, lacksNat64 || lacks("tinyproxy"));

labTest("doctor tells IPv6 that works from IPv6 that only has a route", async (lab) => {
  const { alice, bob } = await lab.pair({ start: false });
  const { v4, v6 } = bob.host.links[0];
  alice.configure({ peers: [bob.asPeer({ addresses: [v4, v6] })] });
  await bob.start();
  assert.match((await doctor(alice)).report, /^ok ipv6: it works: bob at \[/m);
  await alice.host.links[0].drop({ match: "meta protocol ip6" });
  assert.match((await doctor(alice)).report, /^ok udp: .*\nwarn ipv6: there is a route to the internet, but nothing/m);
});
