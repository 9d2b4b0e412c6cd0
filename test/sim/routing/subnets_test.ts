import assert from "node:assert/strict";
import { networkRoutes } from "../../../shared/bus/contract/network.ts";
import { seconds } from "../../../shared/runtime/clock.ts";
import { Node } from "../rig/node.ts";
import { assertDelivers } from "../rig/stories.ts";
import { assertAnswered, carried, LAN, lsiOf, office, PRINTER, routesOn, throughBob } from "./stories.ts";

const lastError = ({ host: { programs: { errors } } }) => [errors.at(-1)?.type, errors.at(-1)?.code];

Deno.test("a subnet of either family is reached through its gateway, which sees its own LSI for the client", () => {
  const { alice, bob } = throughBob({ routes: [LAN, "fd00:7::/64"] });
  assert.equal(assertAnswered(alice, lsiOf(alice), bob, PRINTER), lsiOf(bob, alice));
  assert.equal(assertAnswered(alice, alice.hit, bob, "fd00:7::9"), alice.hit);
  assert.deepEqual(routesOn(alice).map(({ subnet, gateway, state }) => [subnet, gateway, state]), [
    [LAN, bob.hit, "up"],
    ["fd00:7::/64", bob.hit, "up"],
  ]);
});

Deno.test("a routed flow outlives a move of the client and one of the gateway", () => {
  const { net, alice, bob } = throughBob();
  assertAnswered(alice, lsiOf(alice), bob, PRINTER);
  for (const [node, address] of [[alice, "192.0.2.9"], [bob, "198.51.100.9"]]) {
    node.moveTo(address);
    net.runFor(seconds(1));
    assert.ok(carried(bob, PRINTER, alice, lsiOf(bob, alice), { port: 40000, sourcePort: 7000 }));
  }
});

Deno.test("the longest prefix chooses the gateway, and only that one may speak for an address", () => {
  const { net, alice, bob } = throughBob({ routes: ["192.168.0.0/16"] });
  const carol = new Node(net, "carol", { addresses: ["203.0.113.7"], settings: { routing: { offer: [LAN] } } });
  carol.addPeer(alice);
  alice.addPeer(carol, { routes: [LAN] });
  net.runFor(10);
  assertAnswered(alice, lsiOf(alice), carol, PRINTER);
  assertAnswered(alice, lsiOf(alice), bob, "192.168.8.9");
  assert.equal(carried(bob, PRINTER, alice, lsiOf(bob, alice), { port: 40000, sourcePort: 7000 }), undefined);
  assert.equal(alice.drops("inner-source"), 1);
});

Deno.test("a target that the gateway does not offer is refused with an error, also after a reload", () => {
  const { alice, bob } = throughBob({ routes: ["192.168.0.0/16"], offer: [LAN] });
  assert.equal(carried(alice, lsiOf(alice), bob, "192.168.8.9"), undefined);
  assert.deepEqual(lastError(alice), [3, 13]);
  assertAnswered(alice, lsiOf(alice), bob, PRINTER);
  bob.configure({ routing: {} });
  assert.equal(carried(alice, lsiOf(alice), bob, PRINTER), undefined);
  assert.equal(carried(alice, lsiOf(alice), bob, PRINTER), undefined);
  assert.deepEqual([bob.drops("not-offered"), routesOn(alice)[0].state], [3, "refused"]);
});

Deno.test("a peer's ports hold behind its gateway, and the subnet can only answer a client", () => {
  const { alice, bob } = throughBob({ ports: ["udp/631"] });
  assertAnswered(alice, lsiOf(alice), bob, PRINTER, { port: 631 });
  assert.equal(carried(alice, lsiOf(alice), bob, PRINTER, { port: 632 }), undefined);
  assert.equal(carried(bob, PRINTER, alice, lsiOf(bob, alice), { port: 22, sourcePort: 631 }), undefined);
  assert.deepEqual([bob.drops("port-closed"), alice.drops("port-closed")], [1, 1]);
});

Deno.test('a host that is admitted only by allow = "any" gets no routing, and one that is named there does', () => {
  const { alice, bob } = throughBob({ offer: [LAN, "internet"] });
  bob.configure({ peers: [], access: { allow: ["any"] } });
  assertDelivers(alice, bob);
  assert.equal(carried(alice, lsiOf(alice), bob, PRINTER), undefined);
  assert.equal(routesOn(alice)[0].state, "refused");
  bob.configure({ access: { allow: ["any", alice.hit] } });
  assertAnswered(alice, lsiOf(alice), bob, PRINTER);
});

Deno.test("two sites reach each other with their real addresses, and with no others", () => {
  const { alice, bob } = throughBob();
  alice.configure({ routing: { offer: ["192.168.1.0/24", "192.168.2.0/24"], masquerade: false } });
  alice.addPeer(bob, { routes: [LAN], ports: ["udp/22"] });
  bob.addPeer(alice, { routes: ["192.168.1.0/24"] });
  assert.equal(assertAnswered(alice, "192.168.1.5", bob, PRINTER), "192.168.1.5");
  assert.equal(assertAnswered(bob, PRINTER, alice, "192.168.1.5", { port: 22 }), PRINTER);
  assert.equal(carried(bob, PRINTER, alice, "192.168.1.5", { port: 23 }), undefined);
  assert.equal(carried(alice, "192.168.2.5", bob, PRINTER), undefined);
  assert.equal(carried(alice, "192.168.3.5", bob, PRINTER), undefined);
  assert.deepEqual([bob.drops("inner-source"), alice.drops("foreign-source")], [1, 1]);
});

Deno.test("an exit leads to the internet, and to none of its private, link-local, loopback or own addresses", () => {
  const { net, alice, bob } = throughBob({ routes: [], offer: ["internet"], exit: "bob" });
  bob.eth0.add("2001:db8:b::1");
  net.runFor(seconds(1));
  assert.deepEqual(routesOn(alice), [{ subnet: "internet", gateway: bob.hit, gateways: [bob.hit], state: "up" }]);
  const source = (target) => target.includes(":") ? alice.hit : lsiOf(alice);
  for (const target of ["203.0.113.80", "198.18.255.255", "2001:db8:80::1", "2001:2::53"]) {
    assertAnswered(alice, source(target), bob, target);
  }
  const closed = ["10.1.2.3", "172.31.0.1", PRINTER, "100.64.0.1", "169.254.7.7", bob.address];
  closed.push("fd00::1", "64:ff9b::a01:203", "2001:db8:b::1");
  for (const target of closed) assert.equal(carried(alice, source(target), bob, target, { within: 100 }), undefined);
  assert.equal(bob.drops("not-offered"), closed.length);
  for (const target of ["127.0.0.1", "224.0.0.251", "198.19.77.77", "fe80::1", "ff02::1"]) {
    assert.equal(carried(alice, source(target), bob, target, { within: 100 }), undefined);
  }
});

Deno.test("the status of an exit says that it is down, that it refuses, or that it is unknown", () => {
  const { net, alice, bob } = throughBob({ routes: [], offer: ["internet"], exit: "bob" });
  const stateAfter = (change) => (change(), net.runFor(seconds(8)), routesOn(alice)[0].state);
  assert.equal(stateAfter(() => {}), "up");
  assert.equal(stateAfter(() => bob.eth0.silent = true), "down");
  assert.equal(stateAfter(() => bob.eth0.silent = false), "up");
  assert.equal(stateAfter(() => bob.configure({ routing: { offer: [LAN] } })), "refused");
  assert.equal(stateAfter(() => alice.configure({ routing: { exit: "nobody" } })), "no-gateway");
  alice.send("203.0.113.80", "hello", { from: lsiOf(alice) });
  net.runFor(1);
  assert.deepEqual(lastError(alice), [3, 1]);
});

Deno.test("a member gets the policy's routes with no setting, within its ports, and can decline them", () => {
  const { net, home, laptop, address, gateways: [gateway] } = office(["gateway"]);
  assert.equal(assertAnswered(laptop, address, gateway, PRINTER), address);
  home.publish({
    allow: [{ from: ["laptop"], to: [LAN], ports: ["udp/631"] }, { from: ["laptop"], to: ["192.168.7.16/28"] }],
    routes: [{ subnet: LAN, via: ["gateway"] }],
  });
  net.runFor(seconds(2));
  assert.equal(carried(laptop, address, gateway, PRINTER), undefined);
  assert.equal(carried(gateway, PRINTER, laptop, address, { port: 40000, sourcePort: 7000 }), undefined);
  assertAnswered(laptop, address, gateway, PRINTER, { port: 631 });
  assertAnswered(laptop, address, gateway, "192.168.7.17");

  laptop.configure({ routing: { decline: "all" } });
  assert.equal(carried(laptop, address, gateway, PRINTER, { port: 631 }), undefined);
  assert.deepEqual(routesOn(laptop).map(({ state }) => state), ["declined", "declined"]);
});

Deno.test("a member is an exit by its name, for those whom the policy allows", () => {
  const { net, home, laptop, gateways: [gateway] } = office(["gateway"]);
  const routes = [{ subnet: "internet", via: ["gateway"] }];
  gateway.configure({ routing: { offer: ["internet"] } });
  home.publish({ allow: [{ from: ["*"], to: ["*"] }], routes });
  laptop.configure({ routing: { exit: "gateway.home" } });
  net.runFor(seconds(3));
  assert.equal(carried(laptop, lsiOf(laptop), gateway, "203.0.113.80"), undefined);
  assert.equal(routesOn(laptop)[0].state, "refused");
  home.publish({ allow: [{ from: ["laptop"], to: ["internet"] }], routes });
  net.runFor(seconds(2));
  assertAnswered(laptop, lsiOf(laptop), gateway, "203.0.113.80");
});

Deno.test("an exit cannot open a flow into its client's own subnet, nor speak for it", () => {
  const { net, alice, bob } = throughBob({ routes: [], offer: ["internet", LAN], exit: "bob" });
  alice.configure({ routing: { exit: "bob", offer: ["192.168.1.0/24", LAN] } });
  bob.addPeer(alice, { routes: ["192.168.1.0/24"] });
  net.runFor(seconds(1));
  assertAnswered(alice, "192.168.1.5", bob, "203.0.113.80");
  assert.equal(carried(bob, "203.0.113.80", alice, "192.168.1.5", { port: 22 }), undefined);
  assert.equal(carried(bob, PRINTER, alice, "192.168.1.5"), undefined);
  assert.deepEqual([alice.drops("not-offered"), alice.drops("inner-source")], [1, 1]);
});

Deno.test("nothing is sent to a member that a route names, if its certificate makes it no gateway", () => {
  const { home, laptop, address } = office([]);
  const other = home.member("other");
  laptop.bus.send(networkRoutes, { routes: [{ network: home.id, subnet: LAN, gateways: [other.hit] }] });
  laptop.net.runFor(10);
  assert.equal(carried(laptop, address, other, PRINTER), undefined);
  assert.deepEqual([other.drops("not-offered"), laptop.drops("no-gateway")], [0, 1]);
});

Deno.test('a revocation ends routing in both directions, although allow = "any" still admits the host', () => {
  for (const revoked of ["laptop", "gateway"]) {
    const { net, home, laptop, address, gateways: [gateway] } = office(["gateway"]);
    for (const node of [laptop, gateway]) node.configure({ access: { allow: ["any"] } });
    assertAnswered(laptop, address, gateway, PRINTER);
    const [thief, other] = revoked === "laptop" ? [laptop, gateway] : [gateway, laptop];
    home.revoke(thief);
    net.runFor(seconds(2));
    assert.equal(carried(laptop, address, gateway, PRINTER), undefined);
    assert.equal(carried(gateway, PRINTER, laptop, address, { port: 40000, sourcePort: 7000 }), undefined);
    assert.equal(carried(laptop, lsiOf(laptop), gateway, PRINTER), undefined);
    assert.deepEqual([other.drops("inner-source"), gateway.drops("not-offered")], [1, thief === laptop ? 1 : 0]);
  }
});
