import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import type { Hit } from "../../../shared/net/hit.ts";
import { type IpAddress, ipFamily } from "../../../shared/net/ip.ts";
import {
  ACK,
  checksumOf,
  FRAGMENT,
  ICMP,
  icmp,
  ICMPV6,
  LOCAL,
  LOCAL_LSI,
  lsiPacket,
  packet,
  pattern,
  PEER,
  PEER_LSI,
  PlaneRig,
  SYN,
  TCP,
  tcp,
  UDP,
  udp,
} from "./rig.ts";

/** The payload of the last frame, which must be good IPv4 from the peer's LSI. */
function deliveredByLsi({ delivered }: PlaneRig, protocol: number): Buffer {
  assert.deepEqual([delivered[0], delivered[9], delivered.readUint16BE(2)], [0x45, protocol, delivered.length]);
  assert.deepEqual([delivered.subarray(12, 16).join("."), delivered.subarray(16, 20).join(".")], [PEER_LSI, LOCAL_LSI]);
  assert.equal(checksumOf(PEER_LSI, LOCAL_LSI, ICMP, delivered.subarray(0, 20)), 0);
  assert.equal(checksumOf(PEER_LSI, LOCAL_LSI, protocol, delivered.subarray(20)), 0);
  return delivered.subarray(20);
}

Deno.test("an IPv4 program's TCP and UDP have checksums over HITs on the wire, and answers come back by LSI", () => {
  const rig = new PlaneRig();
  for (
    const [protocol, out, back, field] of [
      [TCP, tcp(4000, 80, SYN), tcp(80, 4000, SYN | ACK), 16],
      [UDP, udp(4000, 53), udp(53, 4000), 6],
    ] as const
  ) {
    rig.fromProgram(lsiPacket(protocol, Buffer.from(out).fill(0, field, field + 2)));
    assert.deepEqual(rig.takeSent()[0].payload, out);
    rig.fromPeer(protocol, back);
    assert.equal(deliveredByLsi(rig, protocol).readUint16BE(2), 4000);
  }
});

Deno.test("a ping by LSI travels as ICMPv6, and one that OpenHIP sends as ICMPv4 is answered in kind", () => {
  const rig = new PlaneRig();
  rig.fromProgram(lsiPacket(ICMP, icmp(8, 0, 0x0007_0001)));
  const [{ nextHeader, payload }] = rig.takeSent();
  assert.deepEqual([nextHeader, payload[0], checksumOf(LOCAL, PEER, ICMPV6, payload)], [ICMPV6, 128, 0]);
  rig.fromPeer(ICMPV6, icmp(129, 0, 0x0007_0001));
  assert.equal(deliveredByLsi(rig, ICMP)[0], 0);

  const request = icmp(8, 0, 0x0009_0001);
  request.writeUint16BE(checksumOf(PEER_LSI, LOCAL_LSI, ICMP, request), 2);
  rig.fromPeer(ICMP, request);
  assert.deepEqual(deliveredByLsi(rig, ICMP), request);
  rig.fromProgram(lsiPacket(ICMP, icmp(0, 0, 0x0009_0001)));
  assert.equal(rig.takeSent()[0].nextHeader, ICMP);
});

Deno.test("a new flow goes to an IPv6 listener if there is one, and otherwise to an IPv4 one", () => {
  const rig = new PlaneRig();
  const listeners = { 80: [4], 22: [4, 6], 443: [6], 23: [] } as Record<number, number[]>;
  rig.findSocket = (_, { address, port }) => listeners[port].includes(ipFamily(address)) ? "listening" : "none";
  for (const [port, version] of [[80, 4], [22, 6], [443, 6], [23, 6]]) {
    for (const flags of [SYN, ACK]) {
      rig.fromPeer(TCP, tcp(5000, port, flags));
      assert.equal(rig.delivered[0] >> 4, version, `port ${port}`);
    }
  }
});

Deno.test("port unreachable is translated both ways", () => {
  const rig = new PlaneRig();
  rig.fromProgram(lsiPacket(UDP, udp(4000, 53)));
  rig.takeSent();
  rig.fromPeer(ICMPV6, icmp(1, 4, 0, packet(UDP, udp(4000, 53))));
  const error = deliveredByLsi(rig, ICMP);
  assert.deepEqual([error[0], error[1]], [3, 3]);
  assert.deepEqual(error.subarray(8), lsiPacket(UDP, udp(4000, 53)));

  rig.fromProgram(lsiPacket(ICMP, icmp(3, 3, 0, packet(UDP, udp(9, 10), PEER_LSI, LOCAL_LSI))));
  const [{ payload }] = rig.takeSent();
  assert.deepEqual([payload[0], payload[1], checksumOf(LOCAL, PEER, ICMPV6, payload)], [1, 4, 0]);
  assert.deepEqual(payload.subarray(8), packet(UDP, udp(9, 10), PEER, LOCAL));
});

Deno.test("IPv4 fragments leave as IPv6 fragments of one datagram with a checksum over HITs", () => {
  const rig = new PlaneRig();
  const datagram = udp(4000, 53, pattern(2500));
  for (const offset of [1432, 0]) {
    const piece = lsiPacket(UDP, Buffer.from(datagram).fill(0, 6, 8).subarray(offset, offset + 1432));
    piece.writeUint16BE(offset ? offset / 8 : 0x2000, 6);
    rig.fromProgram(piece);
  }
  const pieces = rig.takeSent();
  assert.ok(pieces.every(({ nextHeader }) => nextHeader === FRAGMENT));
  assert.deepEqual(Buffer.concat(pieces.map(({ payload }) => payload.subarray(8))), datagram);
});

Deno.test("a packet for an unknown LSI waits a second for it, and is then unreachable", () => {
  const rig = new PlaneRig();
  const [soon, never] = ["198.19.0.7", "198.19.0.8"] as IpAddress[];
  for (const lsi of [soon, never]) rig.fromProgram(packet(UDP, udp(1, 2), LOCAL_LSI, lsi));
  rig.wait(100);
  rig.obey({ kind: "lsis", entries: [{ hit: "2001:22::7" as Hit, lsi: soon }] });
  assert.deepEqual(rig.reports, [{ kind: "miss", key: { local: LOCAL, peer: "2001:22::7" } }]);
  rig.wait(1000);
  assert.deepEqual([rig.frames.length, rig.delivered[15], rig.delivered[20], rig.delivered[21]], [1, 8, 3, 1]);
});

Deno.test("a peer's first packet for an IPv4 program waits for that peer's LSI", () => {
  const rig = new PlaneRig();
  rig.findSocket = (_, { address }) => ipFamily(address) === 4 ? "listening" : "none";
  rig.obey({ kind: "lsis", entries: [{ hit: "2001:22::7" as Hit, lsi: PEER_LSI }] });
  assert.ok(!rig.fromPeer(TCP, tcp(5000, 80, SYN)));
  rig.obey({ kind: "lsis", entries: [{ hit: PEER, lsi: PEER_LSI }] });
  assert.equal(deliveredByLsi(rig, TCP).readUint16BE(2), 80);
});
