import assert from "node:assert/strict";
import { planHost } from "../../services/forwarder/linux/device/host_plan.ts";
import { inheritedPlan } from "../../services/forwarder/linux/device/leftovers.ts";
import { PrefixSet } from "../../services/forwarder/linux/device/prefix_set.ts";
import { RouteTable } from "../../services/forwarder/linux/device/routing.ts";
import { covers, parsePrefix } from "../../shared/net/prefix.ts";

const [HIT, LSI, LSIS] = ["2001:20::1", "198.19.0.1", "198.19.0.0/16"];
const LINKS = ["lo", "eth0", "eth1", "eth2", "hip0"].map((name, i) => ({ index: i + 1, name, isBridge: false }));
const ROUTES = [
  { prefix: "0.0.0.0/0", gateway: "192.0.2.1", ifindex: 2 },
  { prefix: "192.0.2.0/24", ifindex: 2 },
  { prefix: "10.1.0.0/16", ifindex: 3 },
  { prefix: "10.2.0.0/16", gateway: "10.1.0.1", ifindex: 3 },
  { prefix: "172.16.0.0/24", ifindex: 4 },
  { prefix: "203.0.113.0/24", gateway: "192.0.2.1", ifindex: 2 },
].map((route) => ({ table: RouteTable.MAIN, metric: 0, type: "unicast", isOwn: false, ...route }));

function plan(wishes, sysctl = (_: string) => "0") {
  const routing = { port: 10500, masquerade: true, servedPorts: [], links: LINKS, sysctl };
  const link = { name: "hip0", index: 5, mtu: 1478 };
  const base = { link, lsiPrefixes: [LSIS], addresses: [HIT, LSI], routes: [{ prefix: LSIS, source: LSI }], routing };
  return planHost({ ...base, ...wishes }, { routes: ROUTES, rules: [] });
}

const listed = ({ routes }, table: number, type: string) =>
  routes.filter((route) => route.table === table && route.type === type).map(({ prefix }) => prefix).sort();

Deno.test("a set of prefixes answers as a comparison of each pair does, and widening it loses no address", () => {
  const all = Array.from({ length: 400 }, (_, i) => {
    const text = i % 3
      ? `10.${i * 37 % 64}.${i * 11 % 256}.0/${13 + i % 12}`
      : `fd00:${(i * 97).toString(16)}::/${22 + i % 11}`;
    const parsed = parsePrefix(text);
    return typeof parsed === "string" ? parsed : /write "(.*)"/.exec(parsed.problem)![1];
  });
  const members = all.filter((_, i) => i % 7 === 0);
  const set = new PrefixSet(members);
  for (const prefix of all) {
    assert.equal(
      Boolean(set.covering(prefix)),
      members.some((it) => covers(it, prefix)),
      prefix,
    );
  }
  const wide = set.coarsened(8);
  assert.ok(set.prefixes.length > 8 && wide.length <= 8);
  assert.ok(members.every((prefix) => wide.some((it) => covers(it, prefix))));
  assert.deepEqual(set.coarsened(100), set.prefixes);
});

Deno.test("an attached network wins over a subnet whichever is longer, and another route only if it is longer", () => {
  const subnets = ["10.0.0.0/8", "10.1.5.0/24", "10.2.5.0/24", "203.0.113.0/24"].map((prefix) => ({ prefix }));
  const planned = plan({ subnets });
  assert.deepEqual(listed(planned, RouteTable.SUBNETS, "unicast"), ["10.0.0.0/8", "10.2.5.0/24", "203.0.113.0/24"]);
  assert.deepEqual(listed(planned, RouteTable.SUBNETS, "throw"), ["10.1.0.0/16", "10.2.0.0/16"]);
  assert.deepEqual(planned.shadowed.map(({ subnet }) => subnet).sort(), ["10.0.0.0/8", "10.1.5.0/24"]);
});

Deno.test("an exit leaves out attached networks and private routes, and no public route", () => {
  const thrown = listed(plan({ exit: {} }), RouteTable.EXIT, "throw");
  assert.deepEqual(ROUTES.slice(1).map(({ prefix }) => thrown.includes(prefix)), [true, true, true, true, false]);
});

Deno.test("a gateway turns on only the forwarding that its offers need and that is off", () => {
  const borrowed = (offers: string[], sysctl?) =>
    Object.keys(plan({ offers }, sysctl).borrowed).map((it) => it.slice(4, -11));
  assert.deepEqual(borrowed(["10.2.0.0/24"]), ["ipv4/conf/eth1", "ipv4/conf/hip0"]);
  assert.deepEqual(borrowed(["fd00::/64"]), ["ipv6/conf/all"]);
  assert.deepEqual(borrowed(["internet"], (path) => path.endsWith("/forwarding") ? "1" : "0"), []);
});

Deno.test("a new forwarder's plan from what a killed one left is that one's plan", () => {
  const before = plan({
    networks: [{ prefix: "10.77.0.0/16", address: "10.77.0.2" }],
    subnets: [{ prefix: "192.168.7.0/24", source: "10.77.0.2" }],
    exit: { ipv4: LSI, ipv6: HIT },
  });
  const addresses = before.addresses.map((address) => ({ address, length: address === HIT ? 128 : 32 }));
  assert.deepEqual(plan(inheritedPlan(before.routes, addresses, 5, [LSIS])), before);
});
