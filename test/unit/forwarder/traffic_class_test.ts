import assert from "node:assert/strict";
import { ACK, FRAGMENT, fragment, LOCAL, LOCAL_LSI, PATH, pattern, PEER, PEER_LSI, TCP, tcp, UDP, udp } from "./rig.ts";
import { FAR, ip, NEAR, parsed, routedRig, tunnelled, withClass } from "./routed_rig.ts";

const [NOT_ECT, ECT_1, ECT_0, CE] = [0, 1, 2, 3];
const EXPEDITED = 46 << 2;
const classes = (rig) => rig.messages.splice(0).map(({ trafficClass }) => trafficClass);

Deno.test("the outer header takes the DSCP and ECN of every kind of packet, and unlike ones share no message", () => {
  const rig = routedRig({ ecn: true });
  for (const [source, target] of [[LOCAL, PEER], [LOCAL_LSI, PEER_LSI], [NEAR[4], FAR[4]], [LOCAL, FAR[6]]]) {
    for (const ecn of [NOT_ECT, ECT_1, ECT_0, CE]) {
      rig.fromProgram(withClass(ip(source, target, TCP, tcp(1, 2, ACK, pattern(3000))), EXPEDITED | ecn), 1000);
      rig.fromProgram(withClass(ip(source, target, UDP, udp(1, 2, pattern(3000))), ecn));
      assert.deepEqual(classes(rig), [EXPEDITED | ecn, ecn]);
    }
  }
  const { routes } = rig.spec;
  rig.update({ routes: [] });
  for (const each of [ECT_0, ECT_0, CE]) rig.fromProgram(withClass(ip(LOCAL, PEER, UDP, udp(1, 2)), each));
  rig.update({ routes });
  assert.deepEqual(classes(rig), [ECT_0, CE]);
});

Deno.test("a peer that is not known to pass ECN marks on gets none, and is asked once", () => {
  const rig = routedRig();
  for (let i = 0; i < 2; i++) rig.fromProgram(withClass(ip(LOCAL, PEER, UDP, udp(1, 2)), EXPEDITED | ECT_0));
  assert.deepEqual(classes(rig), [EXPEDITED, EXPEDITED]);
  assert.equal(rig.reports.filter(({ kind }) => kind === "ecn-wanted").length, 1);
});

Deno.test("a routed packet keeps its DSCP, and takes the outer ECN as figure 4 of RFC 6040 says", () => {
  const order = [NOT_ECT, ECT_0, ECT_1, CE];
  const figure = [
    [NOT_ECT, NOT_ECT, NOT_ECT, undefined],
    [ECT_0, ECT_0, ECT_1, CE],
    [ECT_1, ECT_1, ECT_1, CE],
    [CE, CE, CE, CE],
  ];
  for (const v of [4, 6]) {
    const rig = routedRig();
    const result = (inner, outer) => {
      rig.outerClass = 8 << 2 | outer;
      const passed = tunnelled(rig, withClass(ip(FAR[v], NEAR[v], UDP, udp(1, 2)), EXPEDITED | inner));
      return passed ? parsed(rig.delivered).trafficClass - EXPEDITED : undefined;
    };
    assert.deepEqual(order.map((inner) => order.map((outer) => result(inner, outer))), figure);
    assert.deepEqual(rig.counters.drops, { congested: 1 });
  }
});

Deno.test("a packet between HITs or LSIs gets the outer class, and a mark on one fragment marks the whole", () => {
  const rig = routedRig();
  rig.fromProgram(ip(LOCAL_LSI, PEER_LSI, UDP, udp(4, 1)));
  rig.outerClass = EXPEDITED | CE;
  for (const [port, source] of [[4, PEER_LSI], [6, PEER]]) {
    rig.fromPeer(UDP, udp(1, port));
    assert.deepEqual([parsed(rig.delivered).source, parsed(rig.delivered).trafficClass], [source, EXPEDITED | CE]);
  }
  const datagram = udp(1, 6, pattern(40));
  rig.fromPeer(FRAGMENT, fragment(UDP, 1, 16, true, datagram.subarray(16, 32)));
  rig.outerClass = EXPEDITED | ECT_0;
  rig.fromPeer(
    FRAGMENT,
    fragment(UDP, 1, 0, true, datagram.subarray(0, 16)),
    fragment(UDP, 1, 32, false, datagram.subarray(32)),
  );
  assert.equal(parsed(rig.delivered).trafficClass, EXPEDITED | CE);
});

Deno.test("a marked segment is not joined to unmarked ones", () => {
  const segment = (i) => tcp(80, 4000, ACK, pattern(100), 100 * i);
  const kinds = [[TCP, segment], [4, (i) => withClass(ip(FAR[4], NEAR[4], TCP, segment(i)), ECT_0)]];
  for (const [nextHeader, payload] of kinds) {
    const rig = routedRig();
    const outer = [ECT_0, ECT_0, CE, ECT_0];
    Object.defineProperty(rig, "outerClass", { get: () => outer.shift() });
    rig.fromPeer(nextHeader, ...[0, 1, 2, 3].map(payload));
    const shift = nextHeader === 4 ? 0 : 4;
    assert.deepEqual(rig.frames.map((frame) => frame.readUint16BE(10) >> shift & 3), [ECT_0, CE, ECT_0]);
  }
});

Deno.test("a relay passes the DSCP and the marks on", () => {
  const rig = routedRig();
  const permissions = [{ peer: { address: "192.0.2.9", port: 10500 }, inboundSpi: 77, outboundSpi: 78 }];
  rig.obey({ kind: "relay", rules: { client: PEER, path: PATH, permissions } });
  rig.outerClass = EXPEDITED | CE;
  rig.fromWire([Uint8Array.of(0, 0, 0, 78, ...pattern(40))]);
  assert.deepEqual(classes(rig), [EXPEDITED | CE]);
});
