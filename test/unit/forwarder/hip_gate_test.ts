import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { hipRates } from "../../../services/forwarder/plane/inbound/hip_gate.ts";
import { type Hit, hitToBytes } from "../../../shared/net/hit.ts";
import type { IpAddress } from "../../../shared/net/ip.ts";
import { hipChecksum } from "../../../shared/wire/checksum.ts";
import { LOCAL, PATH, PEER, PlaneRig } from "./rig.ts";

const [I1, I2, UPDATE, HIP] = [1, 3, 16, 139];

const hip = (type: number, sender: string, receiver: string = LOCAL) =>
  Buffer.concat([Buffer.of(59, 4, type, 0x21, 0, 0, 0, 0), hitToBytes(sender as Hit), hitToBytes(receiver as Hit)]);
const inUdp = (packet: Uint8Array) => Buffer.concat([Buffer.alloc(4), packet]);
const from = (address: string) => ({ ...PATH, remote: { address: address as IpAddress, port: 10500 } });

function passes(rig: PlaneRig, packet: Uint8Array, path = PATH): boolean {
  rig.reports.length = 0;
  rig.fromWire([inUdp(packet)], path);
  return rig.reports.length === 1;
}

Deno.test("a flood of I1s from changing HITs is bounded, and starves neither a listed peer nor other strangers", () => {
  const rig = new PlaneRig();
  let passed = 0;
  for (let i = 0; i < 4000; i++) {
    passed += Number(passes(rig, hip(I1, `2001:22::1:${i.toString(16)}`), from("203.0.113.9")));
    if (i % 20 === 0) rig.wait(1);
  }
  assert.ok(passed <= 1.2 * hipRates.strangerI1.each, `${passed} passed`);
  assert.equal(rig.counters.drops["hip-rate"], 4000 - passed);
  assert.ok(passes(rig, hip(I1, "2001:22::99"), from("203.0.113.10")));

  for (let i = 0; i < 3000; i++) passes(rig, hip(I1, "2001:22::98"), from(`10.0.${i >> 8}.${i & 0xff}`));
  assert.ok(!passes(rig, hip(I1, "2001:22::99"), from("203.0.113.11")));
  assert.ok(passes(rig, hip(I2, "2001:22::99"), from("203.0.113.11")));
  assert.ok(passes(rig, hip(I1, PEER)) && passes(rig, hip(UPDATE, PEER)));
});

Deno.test("a flood in a listed peer's name from elsewhere does not lock that peer out", () => {
  const rig = new PlaneRig();
  for (let i = 0; i < 1000; i++) for (const type of [I1, UPDATE]) passes(rig, hip(type, PEER), from("203.0.113.9"));
  assert.ok(passes(rig, hip(I1, PEER)) && passes(rig, hip(UPDATE, PEER)));
});

Deno.test("a HIP packet that is short, misaddressed or has a bad checksum never reaches the bus", () => {
  const rig = new PlaneRig();
  const plain = { ...PATH, remote: { ...PATH.remote, port: 0 } };
  const good = hip(I1, PEER);
  good.writeUint16BE(hipChecksum(good, PATH.remote.address, PATH.local!), 4);
  rig.fromWire([hip(I1, PEER), good.subarray(0, 39), Buffer.from(good).fill(9, 1, 2), good], plain, HIP);
  rig.fromWire([hip(I1, PEER, "2001:22::9"), hip(I1, "2001:db8::1")].map(inUdp));
  const packets = rig.reports.filter(({ kind }) => kind !== "turned-away");
  assert.deepEqual(packets, [{ kind: "hip", packet: new Uint8Array(good), path: plain, carrier: "clear" }]);
  assert.deepEqual(rig.counters.drops, { "hip-checksum": 1, "hip-malformed": 3, "hip-not-for-us": 1 });
});

Deno.test("inside ESP, a peer can only send HIP packets in its own name", () => {
  const rig = new PlaneRig({ access: [] });
  rig.fromPeer(HIP, hip(UPDATE, "2001:22::9"), hip(UPDATE, PEER, "2001:22::9"), hip(UPDATE, PEER));
  assert.deepEqual(rig.reports.flatMap((report) => report.kind === "hip" ? report.carrier : []), ["esp"]);
  assert.deepEqual(rig.counters.drops, { "hip-wrong-hits": 2 });
});
