import assert from "node:assert/strict";
import { advertisedPrefixes } from "../../services/forwarder/packet/router_advertisement.ts";
import { Nat64Finder } from "../../services/mobility/host/nat64_finder.ts";
import { prefixesIn } from "../../shared/nat64/dns64.ts";
import { embed, extract } from "../../shared/nat64/prefix.ts";
import { type IpAddress, ipToBytes } from "../../shared/net/ip.ts";
import { seconds } from "../../shared/runtime/clock.ts";
import type { Context } from "../../shared/runtime/context.ts";
import { concat, u16, u8 } from "../../shared/wire/bytes.ts";
import { ip } from "../sim/rig/datagram.ts";
import { VirtualClock } from "../sim/rig/virtual_clock.ts";

/** 198.51.100.7 is c6 33 64 07, and leaves the ninth byte out. */
const embeddings = {
  "2001:db8::/32": "2001:db8:c633:6407::",
  "2001:db8:aa00::/40": "2001:db8:aac6:3364:7::",
  "2001:db8:aabb::/48": "2001:db8:aabb:c633:64:700::",
  "2001:db8:aabb:cc00::/56": "2001:db8:aabb:ccc6:33:6407::",
  "2001:db8:aabb:ccdd::/64": "2001:db8:aabb:ccdd:c6:3364:700:0",
  "64:ff9b::/96": "64:ff9b::c633:6407",
};

const recordsFor = (prefix: string) => ["192.0.0.170", "192.0.0.171"].map((each) => ipToBytes(embed(prefix, ip(each))));

Deno.test("an IPv4 address is embedded and found again at each of the six prefix lengths", () => {
  for (const [prefix, address] of Object.entries(embeddings)) {
    assert.equal(embed(prefix, ip("198.51.100.7")), address);
    assert.equal(extract([prefix], ip(address)), "198.51.100.7");
    assert.equal(extract([prefix], ip("2001:db9::c633:6407")), undefined);
    assert.deepEqual(prefixesIn(recordsFor(prefix)), [prefix]);
  }
});

Deno.test("DNS64's prefixes keep their order, and one that holds a well-known address is told by the other", () => {
  const [first, second, tricky] = ["2001:db8:aabb::/48", "64:ff9b::/96", "2001:db8:c000:aa::/96"];
  assert.deepEqual(prefixesIn([...recordsFor(first), ...recordsFor(second)]), [first, second]);
  assert.deepEqual(prefixesIn(recordsFor(tricky)), [tricky]);
});

Deno.test("a captive portal's answer is no prefix, and nor is one where no translator can be", () => {
  const unfit = ["::/96", "fe80::/64", "ff02::/32", "2001:22::/32"].flatMap(recordsFor);
  const mapped = concat(new Uint8Array(10), u8(0xff, 0xff, 192, 0, 0, 170));
  assert.deepEqual(prefixesIn([ipToBytes(ip("2001:db8::1")), u8(192, 0, 0, 170), mapped, ...unfit]), []);
});

const pref64 = (word: number) => concat(u8(38, 2), u16(word, 0x2001, 0xdb8, 0xaabb, 0xccdd, 0, 0xff));
const advertisement = (...options: Uint8Array[]) => concat(u8(134), new Uint8Array(15), ...options);

Deno.test("a PREF64 option gives its prefix at each length code, and its lifetime in units of 8 s", () => {
  const mtu = u8(5, 1, 0, 0, 0, 0, 5, 220);
  const found = advertisedPrefixes(advertisement(mtu, ...[0, 1, 2, 3, 4, 5].map((code) => pref64(75 << 3 | code))));
  const prefixes = ["2001:db8:aabb:ccdd:0:ff::/96", ...Object.keys(embeddings).slice(0, 5).reverse()];
  assert.deepEqual(found, prefixes.map((prefix) => ({ prefix, lifetime: 600 })));
});

Deno.test("a PREF64 option of another size or length code is ignored, and so is a malformed advertisement", () => {
  const long = concat(u8(38, 3), pref64(8).subarray(2), new Uint8Array(8));
  assert.equal(advertisedPrefixes(advertisement(long, pref64(14), pref64(15), pref64(8))).length, 1);
  for (const flaw of [u8(1, 0), u8(1, 2, 0, 0), u8(1)]) {
    assert.deepEqual(advertisedPrefixes(advertisement(pref64(8), flaw)), []);
  }
});

Deno.test("an advertised prefix outranks that of DNS, for its interface, until it is withdrawn or expires", () => {
  const clock = new VirtualClock();
  let advertise!: (body: unknown) => void;
  let inUse: readonly { prefix: string }[] = [];
  const bus = { send() {}, on: (_: unknown, handler: typeof advertise) => advertise = handler };
  const exit = { ifindex: 3, local: { address: "2001:db8:1::2" as IpAddress } } as never;
  new Nat64Finder(
    { clock, bus, log: { info() {} } } as unknown as Context,
    { defaultExits: (family) => family === 6 ? [exit] : [], useNat64: (translators) => inUse = translators },
    () => ({ ask: (done) => done({ prefixes: ["64:ff9b::/96"] }) }),
    () => {},
  ).refresh();
  const after = (duration: number, ifindex?: number, lifetime?: number) => {
    if (ifindex) advertise({ ifindex, prefixes: [{ prefix: "2001:db8::/32", lifetime }] });
    clock.run(duration);
    return inUse.map(({ prefix }) => prefix).join();
  };
  assert.equal(after(1, 4, 16), "64:ff9b::/96");
  assert.equal(after(seconds(15), 3, 16), "2001:db8::/32");
  assert.equal(after(seconds(2)), "64:ff9b::/96");
  assert.equal(after(1, 3, 16), "2001:db8::/32");
  assert.equal(after(1, 3, 0), "64:ff9b::/96");
});
