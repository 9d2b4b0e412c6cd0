import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { parsePortRule, Ports } from "../../../shared/config/sections/forwarder.ts";
import type { IpAddress } from "../../../shared/net/ip.ts";
import {
  ACK,
  FRAGMENT,
  fragment,
  icmp,
  ICMPV6,
  OPTIONS,
  packet,
  pattern,
  PlaneRig,
  SYN,
  TCP,
  tcp,
  UDP,
  udp,
} from "./rig.ts";

const allowing = (...ports: string[]) => new PlaneRig({ access: ports.map((text) => parsePortRule(text)!) });
const options = (nextHeader: number, rest: Uint8Array) =>
  Buffer.concat([Buffer.of(nextHeader, 0, 1, 4, 0, 0, 0, 0), rest]);

Deno.test("a wrong port rule is refused with examples", () => {
  assert.deepEqual(Ports.parse([" TCP/22", "udp/1-65535", "icmp"]), ["tcp/22", "udp/1-65535", "icmp"]);
  for (const text of ["22", "tcp/0", "tcp/65536", "udp/9-8", "icmp/8", "sctp/1", "tcp/"]) {
    assert.match(Ports.safeParse([text]).error!.issues[0].message, /is not a port rule; write it like "tcp\/22"/);
  }
});

Deno.test("a peer reaches the listed ports and nothing else", () => {
  const rig = allowing("tcp/22", "udp/6000-6010");
  assert.ok(rig.fromPeer(TCP, tcp(5000, 22, SYN)));
  assert.ok(rig.fromPeer(UDP, udp(5000, 6010)));
  assert.ok(!rig.fromPeer(TCP, tcp(22, 80, SYN), tcp(5000, 80, ACK), tcp(5000, 80, 0), tcp(5000, 6000, SYN)));
  assert.ok(!rig.fromPeer(UDP, udp(5000, 22), udp(5000, 6011)));
  assert.ok(!rig.fromPeer(ICMPV6, icmp(128, 0, 1)));
  assert.ok(!rig.fromPeer(41, packet(TCP, tcp(5000, 22, SYN))));
  assert.deepEqual(rig.counters.drops, { "port-closed": 7, "inner-source": 1 });
  assert.ok(allowing("icmp").fromPeer(ICMPV6, icmp(128, 0, 1)));
});

Deno.test("a packet for a closed port cannot ride on a run for an open one", () => {
  const rig = allowing("tcp/22", "udp/53");
  const data = pattern(100);
  rig.fromPeer(TCP, tcp(5000, 22, ACK, data, 0), tcp(5000, 80, ACK, data, 100), tcp(5000, 22, ACK, data, 100));
  assert.deepEqual(rig.delivered.subarray(72), Buffer.concat([data, data]));
  rig.fromPeer(UDP, udp(5000, 53, data), udp(5000, 54, data));
  assert.deepEqual(rig.delivered.subarray(48), data);
  assert.deepEqual(rig.counters.drops, { "port-closed": 2 });

  rig.update({ access: [] });
  assert.ok(!rig.fromPeer(UDP, udp(5000, 53, data), udp(5000, 53, data)));
});

Deno.test("extension headers and fragments do not hide a port", () => {
  const rig = allowing("tcp/22");
  const [open, closed] = [22, 80].map((port) => tcp(5000, port, SYN));
  const split = (id: number, protocol: number, whole: Buffer) => [
    fragment(protocol, id, 0, true, whole.subarray(0, 8)),
    fragment(protocol, id, 8, false, whole.subarray(8)),
  ];
  assert.ok(rig.fromPeer(OPTIONS, options(TCP, open)));
  assert.ok(rig.fromPeer(FRAGMENT, ...split(1, OPTIONS, options(TCP, open))));

  assert.ok(!rig.fromPeer(OPTIONS, options(TCP, closed), options(OPTIONS, options(TCP, closed))));
  assert.ok(!rig.fromPeer(43, options(TCP, open)), "a routing header");
  assert.ok(!rig.fromPeer(FRAGMENT, ...split(2, TCP, closed), ...split(3, OPTIONS, options(TCP, closed))));
  assert.ok(!rig.fromPeer(FRAGMENT, fragment(TCP, 4, 0, false, closed)), "an atomic fragment");
  assert.ok(!rig.fromPeer(FRAGMENT, ...split(5, FRAGMENT, fragment(TCP, 6, 0, false, closed))), "nested fragments");
  const overlapping = [
    fragment(TCP, 7, 0, true, open),
    fragment(TCP, 7, 0, true, closed),
    fragment(TCP, 7, 32, false, pattern(8)),
  ];
  assert.ok(!rig.fromPeer(FRAGMENT, ...overlapping));
  rig.wait(6000);
  assert.deepEqual(rig.counters.drops, { "port-closed": 6, "bad-fragment": 3, "fragment-missing": 1 });
});

Deno.test("a host that may reach nothing can still answer, for a while and on that flow alone", () => {
  const rig = allowing();
  rig.fromProgram(packet(TCP, tcp(4000, 80, SYN)));
  rig.fromProgram(packet(UDP, udp(4000, 53)));
  rig.fromProgram(packet(ICMPV6, icmp(128, 0, 0x1234_0001)));
  assert.ok(rig.fromPeer(TCP, tcp(80, 4000, SYN | ACK)));
  assert.ok(rig.fromPeer(UDP, udp(53, 4000)));
  assert.ok(rig.fromPeer(ICMPV6, icmp(129, 0, 0x1234_0001)));
  assert.ok(rig.fromPeer(ICMPV6, icmp(1, 4, 0, packet(UDP, udp(4000, 53)))));

  assert.ok(!rig.fromPeer(TCP, tcp(80, 4000, SYN), tcp(81, 4000, ACK), tcp(80, 22, ACK)));
  assert.ok(!rig.fromPeer(UDP, udp(54, 4000), udp(53, 4001)));
  assert.ok(!rig.fromPeer(ICMPV6, icmp(129, 0, 0x9999_0001), icmp(128, 0, 0x1234_0001)));
  rig.wait(200_000);
  assert.ok(!rig.fromPeer(UDP, udp(53, 4000)));
  assert.ok(rig.fromPeer(TCP, tcp(80, 4000, ACK)));
});

Deno.test("closing a port ends its flows, although the program goes on sending", () => {
  const rig = allowing("tcp/22", "udp/53");
  rig.findSocket = () => "connected";
  assert.ok(rig.fromPeer(TCP, tcp(5000, 22, SYN)) && rig.fromPeer(UDP, udp(5000, 53)));
  rig.update({ access: [] });
  rig.fromProgram(packet(TCP, tcp(22, 5000, ACK)));
  rig.fromProgram(packet(UDP, udp(53, 5000)));
  assert.ok(!rig.fromPeer(TCP, tcp(5000, 22, ACK)) && !rig.fromPeer(UDP, udp(5000, 53)));
});

Deno.test("a TCP connection that is older than the forwarder goes on, but no listener is exposed", () => {
  const rig = allowing();
  rig.findSocket = (_, { port }) => port === 4000 ? "connected" : "listening";
  assert.ok(rig.fromPeer(TCP, tcp(80, 4000, ACK)));
  assert.ok(!rig.fromPeer(TCP, tcp(80, 22, ACK)));
});

Deno.test("of the connections that are older than the forwarder, closing the ports ends only those that the peer opened", () => {
  for (const closedAtStart of [true, false]) {
    const rig = new PlaneRig({ access: closedAtStart ? [] : "everything" });
    rig.findSocket = (_, { port }) => port === 4000 ? "connected" : "accepted";
    const passes = () => [rig.fromPeer(TCP, tcp(80, 4000, ACK)), rig.fromPeer(TCP, tcp(5000, 22, ACK))];
    assert.deepEqual(passes(), [true, !closedAtStart]);
    rig.update({ access: [] });
    assert.deepEqual(passes(), [true, false]);
  }
});

Deno.test("a peer's flood of flows does not push out one that a local program opened", () => {
  const rig = allowing("udp/9");
  rig.fromProgram(packet(UDP, udp(4000, 53)));
  rig.wait(5000);
  for (let port = 1; port <= 600; port++) rig.fromPeer(UDP, udp(port, 9));
  assert.ok(rig.fromPeer(UDP, udp(53, 4000)));
});

Deno.test("the signaling port is open whatever the rules say", () => {
  assert.ok(new PlaneRig({ access: [], streamPort: 10500 }).fromPeer(TCP, tcp(5000, 10500, SYN)));
});

Deno.test("no peer can send neighbour discovery, or errors about traffic with others", () => {
  const rig = new PlaneRig();
  const other = packet(UDP, udp(1, 2), "2001:db8::1" as IpAddress, "2001:db8::2" as IpAddress);
  assert.ok(!rig.fromPeer(ICMPV6, icmp(2, 0, 1280, other), icmp(134, 0, 0, pattern(64)), icmp(137, 0, 0, pattern(64))));
  assert.ok(rig.fromPeer(ICMPV6, icmp(2, 0, 1280, packet(UDP, udp(1, 2)))));
});
