import assert from "node:assert/strict";
import { miss, packetReceived, sendPacket, setStream, streamChanged } from "../../shared/bus/contract/forwarder.ts";
import { hitToBytes } from "../../shared/net/hit.ts";
import { concat, u8 } from "../../shared/wire/bytes.ts";
import { associate, bareForwarders, install } from "./rig/bare_forwarders.ts";
import type { Node } from "./rig/node.ts";
import { tcpOf } from "./rig/tcp.ts";

const PORT = 10500;

function update(from: Node, to: Node, length: number): Uint8Array {
  const header = concat(u8(59, length / 8 - 1, 16, 0x21, 0, 0, 0, 0), hitToBytes(from.hit), hitToBytes(to.hit));
  return concat(header, new Uint8Array(length - header.length).fill(length / 8));
}

function setRole(node: Node, peer: Node, role: "listen" | "connect" | "none"): void {
  node.bus.send(setStream, { local: node.hit, peer: peer.hit, role, port: PORT });
}

/** Neither host may reach any port of the other. */
function closedPair() {
  const story = bareForwarders();
  story.alice.addPeer(story.bob, { ports: [] });
  story.bob.addPeer(story.alice, { ports: [] });
  associate(story);
  return story;
}

Deno.test("HIP packets inside ESP and on the stream arrive whole and in order, whatever the ports", () => {
  for (const carrier of ["esp", "tcp"] as const) {
    const { net, alice, bob } = closedPair();
    const [arrived, sent] = [bob.bus.record(packetReceived), net.record()];
    setRole(alice, bob, "connect");
    const packets = [40, 2048, 48, 1000].map((length) => update(alice, bob, length));
    for (const packet of packets) alice.bus.send(sendPacket, { packet, carrier });
    net.runFor(100);
    setRole(bob, alice, "listen");
    net.runFor(1000);
    assert.deepEqual(arrived.map(({ packet }) => packet.subarray(6)), packets.map((packet) => packet.subarray(6)));
    assert.ok(arrived.every((arrival) => arrival.carrier === carrier) && sent.every(({ kind }) => kind === "ESP"));
  }
});

Deno.test("a stream that cannot be made, or is reset, is reported to both ends", () => {
  const { net, alice, bob } = closedPair();
  const news = [alice, bob].map((node) => node.bus.record(streamChanged));
  const states = () => news.map((list) => list.splice(0).map(({ up }) => up));
  const open = () => {
    setRole(alice, bob, "connect");
    setRole(bob, alice, "listen");
    net.runFor(6000);
  };
  tcpOf(bob.host).refusing = true;
  open();
  assert.deepEqual(states(), [[false], [false]]);
  tcpOf(bob.host).refusing = false;
  open();
  assert.deepEqual(states(), [[true], [true]]);
  tcpOf(alice.host).reset();
  net.runFor(100);
  assert.deepEqual(states(), [[false], [false]]);
});

Deno.test("the last segments of a closed stream ask for no new association", () => {
  const { net, alice, bob } = closedPair();
  setRole(alice, bob, "connect");
  setRole(bob, alice, "listen");
  net.runFor(100);
  const misses = alice.bus.record(miss);
  install(alice, bob, [], []);
  net.runFor(60_000);
  assert.deepEqual([misses, alice.drops("stream-closed") > 0], [[], true]);
});
