import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import fc from "fast-check";
import { sum } from "../../../services/forwarder/packet/checksum.ts";
import { Errno } from "../../../shared/linux/errno.ts";
import {
  ACK,
  checksumOf,
  FRAGMENT,
  LOCAL,
  lsiPacket,
  packet,
  pattern,
  PEER,
  PlaneRig,
  PSH,
  TCP,
  tcp,
  UDP,
  udp,
} from "./rig.ts";

const DATA = pattern(10_000);
const failures = (rig: PlaneRig) => rig.reports.filter(({ kind }) => kind === "offload-failed");

function assertCarries(segments: { payload: Buffer }[], firstSequence: number): void {
  let sequence = firstSequence;
  for (const [i, { payload }] of segments.entries()) {
    assert.equal(checksumOf(LOCAL, PEER, TCP, payload), 0);
    assert.equal(payload.readUint32BE(4), sequence >>> 0);
    assert.equal(payload[13], i === segments.length - 1 ? ACK | PSH : ACK);
    sequence += payload.length - 32;
  }
  assert.deepEqual(Buffer.concat(segments.map(({ payload }) => payload.subarray(32))), DATA);
}

function segmentsOf(size: number): Buffer[] {
  return Array.from({ length: Math.ceil(DATA.length / size) }, (_, i) => {
    const last = (i + 1) * size >= DATA.length;
    return tcp(80, 4000, last ? ACK | PSH : ACK, DATA.subarray(i * size, (i + 1) * size), 2 ** 32 - 3000 + i * size);
  });
}

Deno.test("the word-wise sum equals the plain one at any offset and length", () => {
  const check = (bytes: Uint8Array, at: number) => {
    const plain = bytes.subarray(at).reduce((total, byte, i) => total + (i % 2 ? byte : byte << 8), 0);
    assert.equal(sum(new DataView(bytes.buffer), at, bytes.length - at) % 0xffff, plain % 0xffff);
  };
  fc.assert(fc.property(fc.uint8Array({ minLength: 3, maxLength: 1500, size: "max" }), fc.nat(3), check), { seed: 1 });
  check(new Uint8Array(0x10000).fill(0xff).fill(0xfe, 7, 9), 1);
});

Deno.test("a TSO frame leaves as one GSO message of full-sized, well-formed segments", () => {
  const rig = new PlaneRig();
  rig.fromProgram(packet(TCP, tcp(4000, 80, ACK | PSH, DATA, 2 ** 32 - 3000)), 1406);
  assert.equal(rig.messages.length, 1);
  const segments = rig.takeSent();
  assert.equal(segments[0].size, 1500);
  assertCarries(segments, 2 ** 32 - 3000);
});

Deno.test("TCP is cut to fit a path below IPv6's least MTU, and other packets are fragmented", () => {
  const rig = new PlaneRig();
  rig.update({ routes: [{ ...rig.spec.routes[0], mtu: 1124 }] });
  rig.fromProgram(packet(TCP, tcp(4000, 80, ACK | PSH, DATA)), 1406);
  const segments = rig.takeSent();
  assert.equal(Math.max(...segments.map(({ size }) => size)), 1124);
  assertCarries(segments, 0);

  const datagram = udp(53, 53, pattern(1400));
  rig.fromProgram(packet(UDP, datagram));
  const pieces = rig.takeSent();
  assert.ok(pieces.length === 2 && pieces.every(({ nextHeader, size }) => nextHeader === FRAGMENT && size <= 1124));
  rig.fromPeer(FRAGMENT, ...pieces.map(({ payload }) => payload).reverse());
  assert.deepEqual(rig.delivered.subarray(40), datagram);
});

Deno.test("a TCP sender is told of a path MTU that it can follow", () => {
  const rig = new PlaneRig();
  rig.linkMtu = 1400;
  rig.fromProgram(packet(TCP, tcp(4000, 80, ACK | PSH, DATA)), 1406);
  assert.deepEqual([rig.delivered[40], rig.delivered.readUint32BE(44)], [2, 1378]);
  assertCarries(rig.takeSent(), 0);
});

Deno.test("a checksum that the kernel has left open is finished", () => {
  const rig = new PlaneRig();
  const datagram = udp(1, 2);
  const open = Buffer.from(datagram);
  open.writeUint16BE(0xffff - checksumOf(LOCAL, PEER, UDP, Buffer.alloc(datagram.length)), 6);
  rig.fromTun(Buffer.concat([Buffer.of(1, 0, 0, 0, 0, 0, 40, 0, 6, 0), packet(UDP, open)]));
  assert.deepEqual(rig.takeSent()[0].payload, datagram);
});

Deno.test("a partial checksum inside a tunnel is completed where its offsets say, between HITs and between LSIs", () => {
  const inner = tcp(1, 2, ACK, pattern(101));
  const partial = Buffer.from(inner);
  partial.writeUint16BE(0xffff - checksumOf(LOCAL, PEER, TCP, Buffer.alloc(inner.length)), 16);
  const tunnelled = Buffer.concat([pattern(42), partial]);
  for (const wrap of [packet, lsiPacket]) {
    for (const [protocol, outer] of [[UDP, udp(4789, 4789, tunnelled)], [TCP, tcp(3, 4, ACK, tunnelled)]] as const) {
      const rig = new PlaneRig();
      const whole = wrap(protocol, outer);
      const header = Buffer.of(1, 0, 0, 0, 0, 0, whole.length - inner.length, 0, 16, 0);
      rig.fromTun(Buffer.concat([header, whole]));
      const [{ payload }] = rig.takeSent();
      assert.deepEqual(payload.subarray(-inner.length), inner);
      if (wrap === lsiPacket) assert.equal(checksumOf(LOCAL, PEER, protocol, payload), 0);

      rig.fromTun(Buffer.concat([header.with(8, 200), whole]));
      assert.deepEqual([rig.takeSent(), rig.counters.drops], [[], { "tun-malformed": 1 }]);
    }
  }
});

Deno.test("consecutive segments reach the TUN device as one frame, and a gap ends it", () => {
  const rig = new PlaneRig();
  rig.fromPeer(TCP, ...segmentsOf(1000));
  assert.equal(rig.frames.length, 1);
  assert.deepEqual([...rig.frames[0].subarray(0, 10)], [1, 4, 72, 0, 1000 & 0xff, 1000 >> 8, 40, 0, 16, 0]);
  assert.deepEqual([rig.delivered.readUint16BE(4), rig.delivered[53]], [32 + DATA.length, ACK | PSH]);
  assert.deepEqual(rig.delivered.subarray(72), DATA);

  rig.fromPeer(TCP, ...segmentsOf(1000).toSpliced(4, 1));
  assert.deepEqual(rig.frames.slice(1).map(({ length }) => length - 82), [4000, 5000]);
});

Deno.test("when UDP GSO fails with EIO mid-transfer, the batch is resent singly and GSO is given up once", () => {
  const rig = new PlaneRig();
  const send = () => rig.fromProgram(packet(TCP, tcp(4000, 80, ACK | PSH, DATA)), 1406);
  send();
  assertCarries(rig.takeSent(), 0);
  let refused = 0;
  rig.sendError = ({ segment, length }) => segment < length && ++refused ? Errno.EIO : 0;
  for (let i = 0; i < 3; i++) {
    send();
    assertCarries(rig.takeSent(), 0);
  }
  assert.equal(refused, 1);
  assert.deepEqual(failures(rig), [{ kind: "offload-failed", offload: "udp", errno: Errno.EIO }]);
  assert.deepEqual(rig.counters.drops, {});
});

Deno.test("GSO is kept when a send failed only because the link's MTU had shrunk", () => {
  const rig = new PlaneRig();
  const send = () => rig.fromProgram(packet(TCP, tcp(4000, 80, ACK | PSH, DATA)), 1406);
  send();
  rig.takeSent();
  rig.linkMtu = 1200;
  rig.sendError = ({ segment, length }) => segment < length && segment + 28 > 1200 ? Errno.EINVAL : 0;
  send();
  assertCarries(rig.takeSent(), 0);
  send();
  assert.deepEqual([rig.messages.length, rig.takeSent()[0].size, failures(rig)], [1, 1200, []]);
});

Deno.test("when a coalesced TUN write fails with EINVAL, its packets are written singly and unchanged", () => {
  const rig = new PlaneRig();
  rig.writeError = (frame) => frame[1] === 0 ? 0 : Errno.EINVAL;
  for (let i = 0; i < 2; i++) {
    rig.fromPeer(TCP, ...segmentsOf(1000));
    assert.deepEqual(rig.frames.splice(0).map((frame) => frame.subarray(50)), segmentsOf(1000));
  }
  assert.deepEqual(failures(rig), [{ kind: "offload-failed", offload: "tun", errno: Errno.EINVAL }]);
});
