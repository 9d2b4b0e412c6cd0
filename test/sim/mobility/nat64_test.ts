import assert from "node:assert/strict";
import { sendPacket } from "../../../shared/bus/contract/forwarder.ts";
import { embed, extract } from "../../../shared/nat64/prefix.ts";
import { Hearsay } from "../../../shared/net/hearsay.ts";
import { nat64Prefixes } from "../../../shared/bus/contract/edge.ts";
import { Settings } from "../../../shared/config/settings.ts";
import { minutes, seconds } from "../../../shared/runtime/clock.ts";
import type { Context } from "../../../shared/runtime/context.ts";
import { ip } from "../rig/datagram.ts";
import { Nat64 } from "../rig/edge.ts";
import { Nat } from "../rig/nat.ts";
import { diskOf, dnsOf } from "../rig/resolver.ts";
import { connect, connected, Stream, twoHosts, viaRvs } from "../rig/stories.ts";
import { assertAtMost, assertBothWays, claim, locatorsOf, pathsOf, statusOf } from "./views.ts";

for (const tells of ["dns", "advertisements"] as const) {
  Deno.test(`a host with only IPv6 makes first contact with an IPv4 peer, by a prefix from ${tells}`, () => {
    const story = twoHosts();
    new Nat64(story.net, 10, { tells }).take(story.alice);
    const { alice, bob } = connect(story);
    assert.deepEqual(pathsOf(alice, bob), ["2001:db8:10::2 > 198.51.100.1"]);
    assert.deepEqual(pathsOf(bob, alice), ["198.51.100.1 > 203.0.113.10"]);
  });

  Deno.test(`an association moves to NAT64, to another prefix and back without a new exchange, told by ${tells}`, () => {
    const { net, alice, bob } = connected();
    const exchanges = net.record({ kind: "I2" });
    const streams = [new Stream(alice, bob), new Stream(bob, alice)];
    for (const [site, prefix] of [[10, "64:ff9b::/96"], [11, "2001:db8:6400::/40"]] as const) {
      new Nat64(net, site, { tells, prefix }).take(alice);
      net.runFor(seconds(2));
      assert.deepEqual(pathsOf(bob, alice), [`198.51.100.1 > 203.0.113.${site}`]);
    }
    alice.moveTo("192.0.2.9", net.internet);
    net.runFor(seconds(2));
    assert.deepEqual(pathsOf(alice, bob), ["192.0.2.9 > 198.51.100.1"]);
    for (const stream of streams) assertAtMost(stream.longestGap, 200, "the gap");
    assert.equal(exchanges.length, 0);
  });
}

for (const kind of ["port-preserving", "random"] as const) {
  Deno.test(`behind a ${kind} NAT64 a host is reached through its IPv4 hub, before and after a move`, () => {
    const story = viaRvs({ relay: true });
    const { net, alice, bob } = story;
    new Nat64(net, 10, { kind }).take(alice);
    bob.moveTo("10.20.0.2", new Nat(net, "port-preserving", "203.0.113.20"));
    net.runFor(seconds(2));
    assertBothWays(bob, alice);
    const streams = [new Stream(alice, bob), new Stream(bob, alice)];
    net.runFor(seconds(2));
    assert.equal(statusOf(alice, bob).relayed, kind === "random");
    new Nat64(net, 11, { kind }).take(alice);
    net.runFor(seconds(3));
    assert.equal(statusOf(alice, bob).relayed, kind === "random");
    for (const stream of streams) assertAtMost(stream.longestGap, 1000, "the gap");
  });
}

Deno.test("an association on plain IP, which no NAT64 passes, goes on over UDP", () => {
  const story = twoHosts();
  const noUdp = story.net.drop({ where: ({ destinationPort }) => destinationPort !== 0 });
  const { net, alice, bob } = connect(story);
  noUdp.remove();
  new Nat64(net, 10).take(alice);
  const stream = new Stream(alice, bob);
  net.runFor(seconds(8));
  assertBothWays(alice, bob, 20);
  assertAtMost(stream.longestGap, seconds(5), "the gap");
});

Deno.test("the prefix is found when resolv.conf changes late, though the last network's server still answers", () => {
  const { net, alice, bob } = connected();
  new Nat64(net, 10).take(alice);
  net.runFor(seconds(1));
  const next = new Nat64(net, 11);
  next.take(alice, { dns: false });
  net.runFor(seconds(2));
  diskOf(alice).files.resolvConf = `nameserver ${next.dnsServer}\n`;
  net.runFor(seconds(3));
  assertBothWays(alice, bob, 20);
});

Deno.test("the network's DNS64 is asked although dns.upstream names another server", () => {
  const story = twoHosts({ alice: { settings: { dns: { upstream: ["2001:db8:ffff::53"] } } } });
  dnsOf(story.net).server("2001:db8:ffff::53");
  new Nat64(story.net, 10).take(story.alice);
  connect(story);
});

Deno.test("a host with IPv4 never asks for the prefix, and an idle one without asks ever less often", () => {
  const { net, alice, bob } = connected();
  const site = new Nat64(net, 10);
  const { queries } = dnsOf(net).server(site.dnsServer);
  diskOf(bob).files.resolvConf = `nameserver ${site.dnsServer}\n`;
  bob.host.interfaces[0].add("2001:db8:99::2");
  net.runFor(minutes(1));
  assert.equal(queries.length, 0);
  site.take(alice);
  net.runFor(minutes(4));
  assert.equal(queries.length, 1);
  net.runFor(minutes(56));
  assertAtMost(queries.length, 10, "the queries in an hour");
});

for (const service of ["mobility", "forwarder", "signaling"] as const) {
  Deno.test(`traffic through a NAT64 resumes after a restart of ${service}`, () => {
    const story = twoHosts();
    new Nat64(story.net, 10, { tells: "advertisements" }).take(story.alice);
    const { net, alice, bob } = connect(story);
    const stream = new Stream(alice, bob);
    alice.restart(service);
    net.runFor(seconds(10));
    assert.deepEqual(pathsOf(alice, bob), ["2001:db8:10::2 > 198.51.100.1"]);
    assertAtMost(stream.longestGap, service === "forwarder" ? seconds(3) : 100, "the gap");
  });
}

Deno.test("a NAT64 is no way to an address that a peer may not name", () => {
  const story = twoHosts();
  const site = new Nat64(story.net, 10, { prefix: "64:ff9b::/96" });
  site.take(story.alice);
  const { net, alice, bob } = connect(story);
  const sent = net.record({ from: alice });
  const forbidden = ["127.0.0.1", "169.254.0.9", "224.0.0.1", "198.19.0.7", "10.0.0.1"];
  const dressed = forbidden.map((address) => embed(site.prefix, ip(address)));
  claim(bob, alice, [bob.address, "198.51.100.77", ...forbidden, ...dressed].map((address) => ({ address })));
  assert.deepEqual(dressed.filter((address) => address in locatorsOf(alice, bob)), []);
  for (const address of [...forbidden, ...dressed]) {
    const path = { remote: { address: ip(address), port: 10500 } };
    alice.bus.send(sendPacket, { packet: new Uint8Array(40), carrier: "clear", path });
  }
  net.runFor(seconds(5));
  const reached = new Set(sent.map(({ destination }) => extract([site.prefix], destination)));
  assert.deepEqual([...reached].sort(), [bob.address, "198.51.100.77"]);
});

Deno.test("an address in a network's own NAT64 prefix is judged as the IPv4 address in it", () => {
  const handlers = new Map<unknown, (body: unknown) => void>();
  const bus = { on: handlers.set.bind(handlers) };
  const hearsay = new Hearsay({ bus, settings: Settings.parse({}) } as unknown as Context);
  const prefix = "2001:db8:64::/48";
  handlers.get(nat64Prefixes)!({ translators: [{ ifindex: 1, prefix }], onlyWay: true });
  const at = (address: string) => ({ address: embed(prefix, ip(address)), port: 10500 });
  assert.deepEqual(["127.0.0.1", "192.0.2.1"].map((address) => hearsay.maySendTo(at(address))), [false, true]);
  const client = { remote: at("192.0.2.1") };
  assert.deepEqual(["10.0.0.1", "192.0.2.2"].map((address) => hearsay.mayRelayTo(at(address), client)), [false, true]);
});
