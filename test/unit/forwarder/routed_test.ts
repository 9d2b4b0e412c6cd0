import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { prefixTable } from "../../../services/forwarder/memory/prefix_table.ts";
import { ipv4Word } from "../../../services/forwarder/memory/words.ts";
import { parsePortRule } from "../../../shared/config/sections/forwarder.ts";
import { Errno } from "../../../shared/linux/errno.ts";
import {
  ACK,
  checksumOf,
  FRAGMENT,
  fragment,
  ICMP,
  icmp,
  ICMPV6,
  LOCAL,
  LOCAL_LSI,
  OPTIONS,
  packet,
  pattern,
  PEER,
  PEER_LSI,
  PSH,
  SYN,
  TCP,
  tcp,
  UDP,
  udp,
} from "./rig.ts";
import { FAR, HIDDEN_LSI, ip, MEMBERS, NEAR, parsed, routedRig, tunnelled, withWord } from "./routed_rig.ts";

const DATA = pattern(10_000);
const allowing = (...rules) => routedRig({ access: rules.map(parsePortRule) });
/** For each version: this host's own address as its programs see it and as the wire has it, and the same for the peer. */
const versions = [
  { v: 4, own: LOCAL_LSI, ownOnWire: HIDDEN_LSI, peer: PEER_LSI, peerOnWire: HIDDEN_LSI, control: ICMP, expired: 11 },
  { v: 6, own: LOCAL, ownOnWire: LOCAL, peer: PEER, peerOnWire: PEER, control: ICMPV6, expired: 3 },
];

for (const { v, own, ownOnWire, peer, peerOnWire, control, expired } of versions) {
  const segments = (source) =>
    [0, 1, 2, 3].map((i) =>
      ip(
        source,
        NEAR[v],
        TCP,
        tcp(4000, 80, i === 3 ? ACK | PSH : ACK, DATA.subarray(i * 1000, i * 1000 + 1000), i * 1000),
      )
    );

  Deno.test(`a TSO frame for an IPv${v} subnet leaves as one GSO message of whole packets that fill the path`, () => {
    const rig = routedRig();
    rig.fromProgram(ip(own, FAR[v], TCP, tcp(4000, 80, ACK | PSH, DATA)), v === 4 ? 1386 : 1366);
    assert.deepEqual([rig.messages.length, rig.frames.length], [1, 0]);
    const sent = rig.takeSent();
    assert.deepEqual([sent[0].nextHeader, sent[0].size], [v === 4 ? 4 : 41, 1500]);
    const packets = sent.map(({ payload }) => parsed(payload));
    assert.ok(packets.every(({ source, target }) => source === ownOnWire && target === FAR[v]));
    assert.deepEqual(Buffer.concat(packets.map(({ payload }) => payload.subarray(32))), DATA);
    if (v === 4) assert.deepEqual(sent.map(({ payload }) => payload.readUint16BE(4)), [...sent.keys()]);
  });

  Deno.test(`routed IPv${v} segments of one flow reach the kernel as one frame, or singly if it refuses that`, () => {
    const rig = routedRig();
    tunnelled(rig, ...segments(peerOnWire));
    const [frame, ...others] = rig.frames;
    const start = v === 4 ? 20 : 40;
    assert.deepEqual([others.length, frame[1], frame.readUint16LE(4), frame.readUint16LE(6)], [
      0,
      v === 4 ? 1 : 4,
      1000,
      start,
    ]);
    // As the kernel would, complete the checksum from the sum that the field holds.
    const whole = Buffer.from(rig.delivered);
    whole.writeUint16BE(checksumOf(own, own, ICMP, whole.subarray(start)), start + 16);
    const { source, payload } = parsed(whole);
    assert.deepEqual([source, payload[13], payload.subarray(32)], [peer, ACK | PSH, DATA.subarray(0, 4000)]);

    rig.frames.length = 0;
    rig.writeError = (frame) => frame[1] === 0 ? 0 : Errno.EINVAL;
    tunnelled(rig, ...segments(peerOnWire));
    assert.deepEqual(rig.frames.map((frame) => frame.subarray(10)), segments(peer));
  });

  Deno.test(`an IPv${v} segment with another source or hop limit does not join a run that was let in`, () => {
    const rig = routedRig();
    const stranger = v === 4 ? "192.168.3.5" : "fd00:3::5";
    tunnelled(rig, segments(FAR[v])[0], segments(stranger)[1]);
    assert.deepEqual([rig.delivered, rig.counters.drops], [segments(FAR[v])[0], { "inner-source": 1 }]);
    const [first, second] = segments(FAR[v]);
    tunnelled(rig, first, v === 4 ? withWord(second, 8, 3 << 8 | TCP) : withWord(second, 6, TCP << 8 | 3));
    assert.equal(rig.frames.length, 3);
  });

  Deno.test(`a gateway's and a router's errors about an IPv${v} packet reach its sender, and no others do`, () => {
    const router = v === 4 ? "172.16.0.1" : "fd00:99::1";
    const error = (from, to, quoted) => ip(from, to, control, icmp(expired, 0, 0, quoted));
    const gateway = routedRig();
    for (const [from, onWire] of [[own, ownOnWire], [router, router]]) {
      gateway.fromProgram(error(from, peer, ip(peer, NEAR[v], UDP, udp(4000, 33434))));
      assert.deepEqual(
        gateway.takeSent()[0].payload,
        error(onWire, peerOnWire, ip(peerOnWire, NEAR[v], UDP, udp(4000, 33434))),
      );
    }

    const client = routedRig();
    const probe = (source, port = 4000, target = FAR[v]) => ip(source, target, UDP, udp(port, 33434));
    client.fromProgram(probe(own));
    const inside = FAR[v].replace(/5$/, "1");
    for (const [from, seen] of [[peerOnWire, peer], [router, peer], [inside, inside]]) {
      assert.ok(tunnelled(client, error(from, ownOnWire, probe(ownOnWire))));
      assert.deepEqual(client.delivered, error(seen, own, probe(own)));
    }
    assert.ok(!tunnelled(client, error(inside, ownOnWire, probe(ownOnWire, 4001))));
    assert.ok(!tunnelled(client, error(inside, ownOnWire, probe(ownOnWire, 4000, router))));
    assert.ok(!tunnelled(client, error(inside, NEAR[v], probe(ownOnWire))));
  });

  Deno.test(`an IPv${v} packet too large for the path arrives in fragments inside ESP, and its sender hears the MTU`, () => {
    const rig = routedRig();
    rig.linkMtu = 1400;
    rig.fromProgram(ip(NEAR[v], FAR[v], UDP, udp(53, 53, pattern(1380))));
    const { source, target, payload } = parsed(rig.delivered);
    assert.deepEqual([source, target, payload[0], payload.readUint32BE(4)], [FAR[v], NEAR[v], v === 4 ? 3 : 2, 1338]);
    assert.deepEqual(
      rig.takeSent().map(({ nextHeader, size }) => [nextHeader, size <= 1400]),
      Array(2).fill([FRAGMENT, true]),
    );

    const large = ip(FAR[v], NEAR[v], UDP, udp(53, 53, pattern(1380)));
    const inner = v === 4 ? 4 : 41;
    rig.fromPeer(
      FRAGMENT,
      fragment(inner, 1, 0, true, large.subarray(0, 800)),
      fragment(inner, 1, 800, false, large.subarray(800)),
    );
    assert.deepEqual(rig.delivered, large);
  });

  Deno.test(`an IPv${v} datagram's fragments pass only after a first one that the ports allow`, () => {
    const rig = allowing("udp/53", "tcp/22");
    const piece = (id, offset, data, protocol = UDP) =>
      v === 6
        ? packet(FRAGMENT, fragment(protocol, id, offset, offset === 0, data), FAR[v], NEAR[v])
        : withWord(withWord(packet(protocol, data, FAR[v], NEAR[v]), 4, id), 6, offset === 0 ? 0x2000 : offset / 8);
    for (const each of [piece(1, 0, udp(9, 53, pattern(24))), piece(1, 32, pattern(24))]) {
      assert.ok(tunnelled(rig, each));
      assert.deepEqual(rig.delivered, each);
    }
    assert.ok(!tunnelled(rig, piece(2, 0, udp(9, 54, pattern(24))), piece(2, 32, pattern(24))));
    assert.ok(tunnelled(rig, piece(3, 0, tcp(9, 22, ACK), TCP)));
    assert.ok(!tunnelled(rig, piece(3, 8, pattern(24), TCP), piece(4, 0, tcp(9, 22, SYN).subarray(0, 8), TCP)));
  });

  Deno.test(`pings and other protocols pass an IPv${v} gateway as far as the ports say, and answers always`, () => {
    const [request, reply] = v === 4 ? [8, 0] : [128, 129];
    const passes = (rig, protocol, payload) => tunnelled(rig, ip(FAR[v], NEAR[v], protocol, payload));
    assert.ok(passes(allowing("icmp"), control, icmp(request, 0, 1 << 16)));
    assert.ok(!passes(allowing("icmp"), control, icmp(v === 4 ? 5 : 137, 0, 0)));
    assert.ok(passes(routedRig(), 47, pattern(20)));
    const rig = allowing("tcp/22");
    const flows = [
      [control, icmp(request, 0, 1 << 16), icmp(reply, 0, 1 << 16)],
      [47, pattern(20), pattern(20)],
      [TCP, tcp(4000, 80, SYN), tcp(80, 4000, SYN | ACK)],
    ];
    for (const [protocol, out, back] of flows) {
      assert.ok(!passes(rig, protocol, back));
      rig.fromProgram(ip(NEAR[v], FAR[v], protocol, out));
      assert.ok(passes(rig, protocol, back));
    }
    assert.ok(!passes(rig, control, icmp(request, 0, 1 << 16)) && !passes(rig, TCP, tcp(80, 4000, SYN)));
  });
}

Deno.test("a peer cannot speak for this host, its subnets, another member or loopback, nor reach past the offer", () => {
  const rig = routedRig();
  const sources = [LOCAL_LSI, "198.19.0.3", NEAR[4], MEMBERS.local, MEMBERS.third, "127.0.0.1", "203.0.113.9"];
  for (const source of sources) assert.ok(!tunnelled(rig, ip(source, NEAR[4], UDP, udp(1, 2))), source);
  for (const source of [LOCAL, "2001:22::3", NEAR[6], "fe80::1", "::"]) {
    assert.ok(!tunnelled(rig, ip(source, NEAR[6], UDP, udp(1, 2))), source);
  }
  for (const target of ["198.19.0.3", MEMBERS.third, "127.0.0.1", "224.0.0.1", FAR[4], HIDDEN_LSI]) {
    assert.ok(!tunnelled(rig, ip(HIDDEN_LSI, target, UDP, udp(1, 2))), target);
  }
  assert.ok(!tunnelled(rig, ip(FAR[4], HIDDEN_LSI, TCP, tcp(1, 22, SYN)), ip(FAR[4], MEMBERS.local, UDP, udp(1, 2))));
  assert.deepEqual(rig.counters.drops, { "inner-source": 12, "not-offered": 6, "port-closed": 2 });
});

Deno.test("a source route, a false length and the wrong version are refused, and padding is cut off", () => {
  const rig = routedRig();
  const good = ip(FAR[4], NEAR[4], UDP, udp(1, 2));
  const option = (type) =>
    withWord(
      packet(UDP, Buffer.concat([Buffer.of(1, type, 7, 4, 10, 0, 0, 1), udp(1, 2)]), FAR[4], NEAR[4]),
      0,
      0x4700,
    );
  assert.ok(tunnelled(rig, option(7)));
  assert.ok(!tunnelled(rig, option(131), option(137), good.subarray(0, -1), withWord(good, 2, 19)));
  assert.ok(
    !tunnelled(rig, packet(43, Buffer.concat([Buffer.of(UDP, 0, 0, 0, 0, 0, 0, 0), udp(1, 2)]), FAR[6], NEAR[6])),
  );
  assert.ok(!rig.fromPeer(41, good));
  assert.deepEqual(rig.counters.drops, { "inner-malformed": 6 });
  tunnelled(rig, Buffer.concat([good, pattern(9)]));
  assert.deepEqual(rig.delivered, good);
});

Deno.test("a forwarded packet that was damaged before the gateway gets no good checksum", () => {
  const rig = routedRig();
  for (const [protocol, payload] of [[TCP, tcp(1, 2, ACK, pattern(9))], [UDP, udp(1, 2)]]) {
    const whole = ip(NEAR[4], FAR[4], protocol, payload);
    rig.fromProgram(whole.with(-1, 0xee));
    rig.fromProgram(whole);
    assert.deepEqual(rig.takeSent().map(({ payload }) => payload), [whole]);
  }
  assert.deepEqual(rig.counters.drops, { "inner-checksum": 2 });
});

Deno.test("a packet from a member address that is not known here waits while it is looked up", () => {
  const rig = routedRig();
  const from = (address) => ip(address, MEMBERS.local, UDP, udp(1, 2));
  assert.ok(!tunnelled(rig, from("10.77.0.8"), from("10.77.0.9")));
  assert.deepEqual(rig.reports.at(-1), { kind: "member-wanted", address: ipv4Word("10.77.0.8") });
  rig.obey({ kind: "members", entries: [{ address: ipv4Word("10.77.0.8"), hit: PEER }] });
  rig.wait(3000);
  assert.deepEqual([rig.frames.length, rig.delivered, rig.counters.drops], [1, from("10.77.0.8"), {
    "inner-source": 1,
  }]);
});

Deno.test("after a restart, a connection to a member goes on only if a program here opened it", () => {
  const rig = allowing();
  rig.findSocket = (_, { address, port }) => address === MEMBERS.local && port === 4000 ? "connected" : "accepted";
  assert.ok(tunnelled(rig, ip(MEMBERS.peer, MEMBERS.local, TCP, tcp(80, 4000, ACK))));
  assert.ok(!tunnelled(rig, ip(MEMBERS.peer, MEMBERS.local, TCP, tcp(4000, 22, ACK))));
  assert.ok(tunnelled(rig, ip(FAR[4], HIDDEN_LSI, TCP, tcp(80, 4001, ACK))));
});

Deno.test("the kernel's own IP in IP between two HITs still reaches the other kernel", () => {
  const rig = routedRig();
  const inner = ip("172.16.0.1", "172.16.0.2", UDP, udp(1, 2));
  rig.fromProgram(packet(4, inner));
  const [{ nextHeader, payload }] = rig.takeSent();
  assert.deepEqual([nextHeader, payload[0], payload.subarray(8)], [OPTIONS, 4, inner]);
  assert.ok(rig.fromPeer(nextHeader, payload));
  assert.deepEqual(rig.delivered, packet(OPTIONS, payload, PEER, LOCAL));
});

Deno.test("an older peer's kernel tunnel, which has no options header, reaches the kernel if all ports are open", () => {
  const noRoutes = (changes) => {
    const rig = routedRig(changes);
    rig.obey({ kind: "routes", routes: prefixTable([]), gateways: [] });
    return rig;
  };
  for (const [nextHeader, source, target] of [[4, "172.16.0.1", NEAR[4]], [41, "fd00:99::1", NEAR[6]]]) {
    const inner = ip(source, target, UDP, udp(1, 2));
    const rig = noRoutes();
    assert.ok(tunnelled(rig, inner));
    assert.deepEqual(rig.delivered, packet(nextHeader, inner, PEER, LOCAL));
    for (const other of [noRoutes({ access: [parsePortRule("udp/2")] }), noRoutes({ ecn: true }), routedRig()]) {
      assert.ok(!tunnelled(other, inner));
    }
  }
});
