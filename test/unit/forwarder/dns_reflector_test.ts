import assert from "node:assert/strict";
import { Arena } from "../../../services/forwarder/memory/arena.ts";
import { ipPacket } from "../../../services/forwarder/packet/build.ts";
import { complement, sumOf } from "../../../services/forwarder/packet/checksum.ts";
import { Protocol, Tcp, Udp, VNET_HEADER_BYTES } from "../../../services/forwarder/packet/headers.ts";
import { DnsReflector } from "../../../services/forwarder/plane/outbound/dns_reflector.ts";
import { Counters } from "../../../shared/runtime/counters.ts";

const [LSI, SERVER, PEER] = [[198, 19, 0, 7], [198, 19, 255, 255], [198, 19, 0, 8]].map((b) => Uint8Array.from(b));

/** A packet with a complete checksum, as a device without offloads gets it. */
function packet(protocol: number, source: Uint8Array, sourcePort: number, target: Uint8Array, targetPort: number) {
  const payload = new Uint8Array(32);
  const view = new DataView(payload.buffer);
  view.setUint32(0, sourcePort << 16 | targetPort);
  const total = sumOf(source) + sumOf(target) + protocol + payload.length + sumOf(payload);
  view.setUint16(protocol === Protocol.UDP ? Udp.CHECKSUM : Tcp.CHECKSUM, complement(total));
  return ipPacket({ source, target }, protocol, payload);
}

function reflect(sent: Uint8Array) {
  const [arena, counters] = [new Arena(1024), new Counters()];
  const written: Uint8Array[] = [];
  const write = ([at, length]: Int32Array) => {
    written.push(arena.slice(at + VNET_HEADER_BYTES, length - VNET_HEADER_BYTES));
    return 0;
  };
  arena.bytes.set(sent, VNET_HEADER_BYTES);
  const taken = new DnsReflector({ arena, counters, tun: { write } }).reflect(0, VNET_HEADER_BYTES + sent.length);
  return { taken, written, drops: { ...counters.drops } };
}

Deno.test("a DNS query and its answer are turned back into the host with right checksums", () => {
  for (const protocol of [Protocol.UDP, Protocol.TCP]) {
    const [query, answer] = [packet(protocol, LSI, 40000, SERVER, 53), packet(protocol, LSI, 553, SERVER, 40000)];
    assert.deepEqual(reflect(query).written, [packet(protocol, SERVER, 40000, LSI, 553)]);
    assert.deepEqual(reflect(answer).written, [packet(protocol, SERVER, 53, LSI, 40000)]);
  }
});

Deno.test("other ports of the DNS address lead nowhere, and other addresses are left alone", () => {
  const dropped = { taken: true, written: [], drops: { "dns-bad-query": 1 } };
  assert.deepEqual(reflect(packet(Protocol.TCP, LSI, 40000, SERVER, 22)), dropped);
  assert.deepEqual(reflect(packet(Protocol.TCP, LSI, 40000, SERVER, 53).subarray(0, 30)), dropped);
  assert.deepEqual(reflect(packet(Protocol.UDP, LSI, 40000, PEER, 53)), { taken: false, written: [], drops: {} });
});
