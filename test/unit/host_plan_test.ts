import assert from "node:assert/strict";
import { keepLsis, planHost } from "../../services/forwarder/linux/device/host_plan.ts";
import { IssuedSpiFile } from "../../services/forwarder/linux/device/issued_spis.ts";
import { subtract } from "../../shared/net/prefix.ts";
import {
  decodeRoute,
  decodeRule,
  encodeRoute,
  encodeRule,
  type HostRoute,
  RouteTable,
  type Routing,
} from "../../services/forwarder/linux/device/routing.ts";
import type { IpAddress } from "../../shared/net/ip.ts";

const ip = (text: string) => text as IpAddress;
const [HIT, LSI, LSIS] = [ip("2001:20::1"), ip("198.19.0.1"), "198.19.0.0/16"];
const LOCAL_RULES = ([4, 6] as const).map((family) => ({ family, priority: 0, table: RouteTable.LOCAL, isOwn: false }));

function planWith(routes: Partial<HostRoute>[], rules: Routing["rules"] = LOCAL_RULES) {
  const other = { prefix: "0.0.0.0/0", table: RouteTable.MAIN, metric: 0, type: "unicast", ifindex: 2 } as const;
  return planHost({
    link: { name: "hip0", index: 9, mtu: 1478 },
    lsiPrefixes: [LSIS],
    addresses: [HIT, LSI],
    routes: [{ prefix: "2001:20::/28", source: HIT }, { prefix: LSIS, source: LSI }],
  }, { routes: routes.map((route) => ({ ...other, ...route, isOwn: false })), rules });
}

Deno.test("a prefix less its holes is the fewest prefixes that cover the rest", () => {
  assert.deepEqual(subtract("10.0.0.0/22", ["10.0.1.0/24", "::/0"]), ["10.0.0.0/24", "10.0.2.0/23"]);
  assert.deepEqual(subtract("10.0.0.0/30", ["10.0.0.2/32"]), ["10.0.0.0/31", "10.0.0.3/32"]);
  assert.deepEqual(subtract("10.0.0.0/22", ["10.0.0.0/8"]), []);
  assert.deepEqual(subtract("2001:db8::/32", ["2001:db8::/33"]), ["2001:db8:8000::/33"]);
});

Deno.test("only routes that show a network in use displace LSIs", () => {
  const conflicts = (...routes: Partial<HostRoute>[]) => planWith(routes).conflicts;
  assert.deepEqual(conflicts({}, { prefix: "128.0.0.0/1" }, { prefix: "198.18.1.0/24" }), []);
  assert.deepEqual(conflicts({ prefix: "198.18.0.0/15", type: "unreachable" }, { prefix: LSIS, ifindex: 9 }), []);
  assert.deepEqual(conflicts({ prefix: "198.19.5.0/24", table: 52 }, { prefix: "198.19.5.2/32", type: "local" }), [
    "198.19.5.0/24",
  ]);
  assert.deepEqual(conflicts({ gateway: ip("198.19.9.1") }), ["198.19.9.1/32"]);
  assert.deepEqual(conflicts(...Array.from({ length: 20 }, (_, i) => ({ prefix: `198.19.${i + 1}.1/32` }))), [LSIS]);
});

Deno.test("an own LSI that lies in a real network leaves the device, and is no route's source", () => {
  const { addresses, routes } = planWith([{ prefix: "198.19.0.0/24" }]);
  assert.deepEqual(addresses, [HIT]);
  assert.deepEqual(routes.flatMap(({ source }) => source ?? []), [HIT]);
});

Deno.test("where the rule for local addresses has been moved back, hipnet's rules look there first", () => {
  const { rules } = planWith([], LOCAL_RULES.map((rule) => ({ ...rule, priority: 32765 })));
  assert.deepEqual(rules.filter(({ to }) => to === LSIS).map(({ priority, table }) => [priority, table]), [
    [198, RouteTable.LOCAL],
    [199, RouteTable.MAIN],
    [200, undefined],
  ]);
});

Deno.test("a restarted forwarder keeps the device's LSI until it has learnt its own", () => {
  const earlier = { addresses: [HIT, LSI], routes: [{ prefix: LSIS, source: LSI }] };
  assert.deepEqual(keepLsis({ addresses: [HIT], routes: [{ prefix: LSIS }] }, earlier), earlier);
  const later = { addresses: [HIT, ip("198.19.0.2")], routes: [{ prefix: LSIS, source: ip("198.19.0.2") }] };
  assert.deepEqual(keepLsis(later, earlier), later);
});

Deno.test("a default route in a table of its own, and a rule by mark, are read back as they were written", () => {
  const way = { table: 10500, metric: 5, type: "unicast", ifindex: 3, gateway: ip("192.0.2.1"), mtu: 1400 } as const;
  const route = { prefix: "0.0.0.0/0", source: LSI, ...way };
  assert.deepEqual(decodeRoute(encodeRoute(route)), { ...route, isOwn: true });
  const match = { from: "2001:db8::/32", to: "2001:db8:1::/48", mark: 7, inverted: true };
  const rule = { family: 6, priority: 9, table: 10500, suppressPrefixLength: 0, ...match } as const;
  const readBack = (rule) => JSON.parse(JSON.stringify(decodeRule(encodeRule(rule))));
  assert.deepEqual(readBack(rule), { ...rule, isLandingPlace: false, isOwn: true });
  const jump = {
    family: 4,
    priority: 9,
    input: "lo",
    uid: 65523,
    protocol: 17,
    sourcePorts: [600, 1023],
    targetPorts: [53, 65535],
    goto: 12,
  };
  assert.deepEqual(readBack(jump), { ...jump, inverted: false, isLandingPlace: false, isOwn: true });
});

Deno.test({ name: "the newest 32,768 SPIs outlive the process", sanitizeResources: false }, () => {
  const path = Deno.makeTempFileSync();
  const log = { debug: assert.fail, info: assert.fail, warn: assert.fail, error: assert.fail };
  const first = new IssuedSpiFile(path, log);
  for (let spi = 1; spi <= 32_768; spi++) first.add(0xf000_0000 + spi);
  new IssuedSpiFile(path, log).add(77);
  const third = new IssuedSpiFile(path, log);
  Deno.removeSync(path);
  assert.deepEqual([77, 0xf000_0001, 0xf000_0002, 1, 0].map((spi) => third.has(spi)), [
    true,
    false,
    true,
    false,
    false,
  ]);
});
