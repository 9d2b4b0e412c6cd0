import assert from "node:assert/strict";
import { createView } from "@noble/hashes/utils.js";
import { CaptureError } from "../../cli/decode/capture_file.ts";
import { SignalingStream } from "../../cli/decode/signaling_stream.ts";
import { EspTransform } from "../../shared/esp/esp_transform.ts";
import { type IpAddress, ipToBytes } from "../../shared/net/ip.ts";
import { concat, u16, u32, u8 } from "../../shared/wire/bytes.ts";
import { decoderFor, framesIn, framesOf } from "../captures/captures.ts";
import { writePcap, writePcapng } from "../captures/write_capture.ts";

const NAME = "rfc7401-ecdsa-p256-gcm-udp";
/** The base exchange and a ping. */
const ethernet = framesOf(NAME).slice(0, 6).map(({ bytes }) => bytes);
const ip = ethernet.map((frame) => frame.subarray(14));
const RAW = 101;
const zeros = (length: number) => new Uint8Array(length);

function decode(file: Uint8Array, decoder = decoderFor(NAME)) {
  return [...framesIn(file)].flatMap((frame) => decoder.decode(frame));
}

function assertWhole(file: Uint8Array) {
  const summary = decode(file).map(({ type, verified }) => `${type} ${verified}`);
  assert.deepEqual(summary, ["I1 null", "R1 true", "I2 true", "R2 true", "ESP true", "ESP true"]);
}

function ipv4(like: Uint8Array, payload: Uint8Array, id = 0, fragment = 0) {
  return concat(like.subarray(0, 2), u16(20 + payload.length, id, fragment), like.subarray(8, 20), payload);
}

function udp(like: Uint8Array, payload: Uint8Array, ports = like.subarray(20, 24)) {
  return ipv4(like, concat(ports, u16(8 + payload.length, 0), payload));
}

function pieces(bytes: Uint8Array, size: number) {
  return Array.from({ length: Math.ceil(bytes.length / size) }, (_, i) => (
    { offset: i * size, data: bytes.subarray(i * size, (i + 1) * size), more: (i + 1) * size < bytes.length }
  ));
}

Deno.test("pcap and pcapng are read in both byte orders, with their time stamps", () => {
  const time = (file: Uint8Array) => [...framesIn(file)][0].time;
  for (const little of [true, false]) {
    for (const file of [writePcap(ethernet, { little }), writePcapng(ethernet, { little })]) {
      assertWhole(file);
      assert.equal(time(file), 7.5);
    }
    assert.equal(time(writePcap(ethernet, { little, magic: 0xa1b23c4d })), 7.0005);
  }
});

Deno.test("a pcapng file may have sections of different byte orders and link types", () => {
  const second = writePcapng(ip.slice(3), { little: false, linkType: RAW, simple: true });
  assertWhole(concat(writePcapng(ethernet.slice(0, 3)), second));
});

Deno.test("VLAN tags, frame check sequences, Linux cooked headers, loopback and raw IP are read", () => {
  const links: [number, Uint8Array, Uint8Array?][] = [
    [1, concat(zeros(12), u16(0x88a8, 5, 0x8100, 6, 0x0800)), u32(0xdeadbeef)],
    [113, concat(zeros(14), u16(0x0800))],
    [276, concat(u16(0x0800), zeros(18))],
    [0, u8(2, 0, 0, 0)],
    [RAW, zeros(0)],
  ];
  for (const [linkType, header, trailer = zeros(0)] of links) {
    assertWhole(writePcap(ip.map((packet) => concat(header, packet, trailer)), { linkType }));
  }
});

Deno.test("IPv4 fragments are joined, also out of order and repeated", () => {
  const fragments = ip.flatMap((packet, id) => {
    const all = pieces(packet.subarray(20), 48)
      .map(({ offset, data, more }) => ipv4(packet, data, id, offset / 8 | (more ? 0x2000 : 0)));
    return [all.at(-1)!, ...all.toReversed()];
  });
  assertWhole(writePcap(fragments, { linkType: RAW }));
});

Deno.test("IPv6 fragments behind an extension header are joined", () => {
  const fragments = ip.flatMap((packet, id) =>
    pieces(packet.subarray(20), 200).map(({ offset, data, more }) => {
      const addresses = [packet[14], packet[18]].map((n) => ipToBytes(`2001:db8::${n}` as IpAddress));
      const extensions = concat(u8(44, 0), zeros(6), u8(17, 0), u16(offset | Number(more)), u32(id));
      return concat(u32(0x6000_0000), u16(16 + data.length), u8(0, 64), ...addresses, extensions, data);
    })
  );
  assertWhole(writePcap(fragments, { linkType: RAW }));
});

Deno.test("HIP is found on any UDP port, and keepalives and other UDP are passed over", () => {
  const moved = ip.map((packet) => udp(packet, packet.subarray(28), u16(4000, 4000)));
  const noise = [udp(ip[0], u8(0xff)), udp(ip[0], zeros(60), u16(53, 53)), udp(ip[0], zeros(60).fill(7), u16(53, 53))];
  assertWhole(writePcap([...noise, ...moved], { linkType: RAW }));
});

Deno.test("a batch from before UDP segmentation is split, and sequence numbers are followed past 2^32", () => {
  const decoder = decoderFor(NAME);
  decode(writePcap(ethernet), decoder);
  const spi = createView(ip[4]).getUint32(28);
  const esp = new EspTransform(decoder.esp.keys(spi)!);
  const batches = [[2 ** 31 - 1], [2 ** 32 - 9], [2 ** 32 - 1, 2 ** 32, 2 ** 32 + 1], [2 ** 32 - 2]];
  const seal = (sequence: number, i: number) =>
    esp.seal(spi, sequence, { nextHeader: 17, payload: zeros(i < 2 ? 99 : 9) });
  const file = writePcap(batches.map((batch) => udp(ip[4], concat(...batch.map(seal)))), { linkType: RAW });
  assert.deepEqual(decode(file, decoder).map(({ verified, sequence }) => verified && sequence), batches.flat());
});

Deno.test("a packet cut by the snapshot length is unchecked, not false", () => {
  const reports = decode(writePcap(ethernet.map((frame) => frame.subarray(0, 96))));
  assert.deepEqual(reports.map(({ type }) => type), ["I1", "R1", "I2", "R2", "ESP", "ESP"]);
  assert.ok(reports.every(({ verified }) => verified === null));
  assert.match(reports[1].problem!, /snapshot length/);
});

Deno.test("a file that is cut short gives its whole frames, then says where it ends", () => {
  for (const file of [writePcap(ethernet), writePcapng(ethernet)]) {
    const frames = framesIn(file.subarray(0, -5));
    assert.equal(Array.from({ length: 5 }, () => frames.next().value).at(-1).number, 5);
    assert.throws(() => frames.next(), new CaptureError("the file is cut short after frame 5"));
  }
});

Deno.test("HIP messages on a TCP stream are found across segments that are split, reordered and repeated", () => {
  const messages = ip.slice(0, 4).map((packet) => packet.subarray(32));
  const start = 2 ** 32 - 100;
  const segment = (sequence: number, flags: number, data: Uint8Array) =>
    concat(zeros(4), u32(sequence >>> 0, 0), u8(0x50, flags), zeros(6), data);
  const segments = pieces(concat(...messages), 70).map(({ offset, data }) => segment(start + 1 + offset, 0x10, data));
  const arrivals = [segment(start, 2, zeros(0)), segments[1], segments[0], ...segments.toReversed(), ...segments];
  const stream = new SignalingStream();
  assert.deepEqual(arrivals.flatMap((bytes) => stream.add(bytes)), messages);
});
