import assert from "node:assert/strict";
import { concatBytes } from "@noble/hashes/utils.js";
import { FlapDamper } from "../../services/mobility/host/flap_damper.ts";
import { decodeAddress, decodeLink, decodeRoute } from "../../services/mobility/host/netlink_messages.ts";
import { candidatePriority } from "../../services/mobility/host/own_locators.ts";
import { attribute, nested } from "../../shared/linux/netlink.ts";

const words = (...values: number[]) => new Uint8Array(Uint32Array.from(values).buffer);

Deno.test("a link counts as running only when it is up, has a carrier and is not dormant", () => {
  const link = (flags: number) =>
    concatBytes(words(0, 7, flags, 0), attribute(3, "br0"), nested(18, attribute(1, "bridge")));
  assert.deepEqual(decodeLink(link(0x10001)), { index: 7, name: "br0", kind: "bridge", running: true });
  assert.deepEqual([0x1, 0x10000, 0x30001].map((flags) => decodeLink(link(flags))?.running), [false, false, false]);
});

Deno.test("an address is the local end of a point-to-point link, with its state and valid lifetime", () => {
  const ends = [attribute(1, Uint8Array.of(192, 0, 2, 2)), attribute(2, Uint8Array.of(192, 0, 2, 1))];
  const address = (flags: number, valid: number) =>
    decodeAddress(concatBytes(Uint8Array.of(2, 32, flags, 0), words(7), ...ends, attribute(6, words(30, valid, 0, 0))));
  assert.deepEqual(address(0x20, 90), {
    ifindex: 7,
    address: "192.0.2.1",
    tentative: false,
    deprecated: true,
    lifetime: 90,
  });
  assert.equal(address(0, 0xffff_ffff)?.lifetime, undefined);
  const [tentative, optimistic, failed] = [0x40, 0x44, 0x4c];
  assert.deepEqual([tentative, optimistic, failed].map((flags) => address(flags, 1)?.tentative), [true, false, true]);
});

Deno.test("a route that discards is no route, and a message that is cut short is nothing", () => {
  const route = (type: number) =>
    decodeRoute(concatBytes(Uint8Array.of(2, 0, 0, 0, 254, 0, 0, type), words(0), attribute(4, 7)));
  assert.deepEqual([1, 2, 6].map((type) => route(type)?.leavesHost), [true, false, undefined]);
  for (const decode of [decodeLink, decodeAddress, decodeRoute]) assert.equal(decode(new Uint8Array(7)), undefined);
});

Deno.test("candidate priorities follow the formula of RFC 9028 §4.2", () => {
  const kinds = ["host", "peer-reflexive", "reflexive", "relayed"] as const;
  assert.deepEqual(kinds.map((kind) => candidatePriority(kind, 0)), [2130706431, 1862270975, 1694498815, 16777215]);
});

Deno.test("each relapse doubles the hold, up to a minute, and two good minutes clear the record", () => {
  const damper = new FlapDamper();
  let now = 0;
  const holdAfterFailure = () => {
    damper.failed(now);
    damper.recovered(now);
    const start = now;
    while (!damper.isSettled(now)) now += 1000;
    return (now - start) / 1000;
  };
  assert.deepEqual(Array.from({ length: 7 }, holdAfterFailure), [2, 4, 8, 16, 32, 60, 60]);
  now += 61_000;
  assert.equal(holdAfterFailure(), 2);
});
