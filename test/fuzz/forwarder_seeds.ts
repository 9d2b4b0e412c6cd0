// Sound packets of every kind that the forwarder reads.
import { type Addresses, icmpMessage, ipPacket } from "../../services/forwarder/packet/build.ts";
import { Gso, Ipv4, Protocol, VNET_NEEDS_CHECKSUM } from "../../services/forwarder/packet/headers.ts";
import { ipToBytes } from "../../shared/net/ip.ts";
import { concat, u16, u32, u8 } from "../../shared/wire/bytes.ts";
import { hipChecksum } from "../../shared/wire/checksum.ts";
import { buildPacket, headerOffsets } from "../../shared/wire/packet.ts";
import { DH_GROUP_LIST } from "../../shared/wire/parameters/base.ts";
import { ip } from "../sim/rig/datagram.ts";
import type { Node } from "../sim/rig/node.ts";
import type { Random } from "../sim/rig/random.ts";

interface Pair {
  readonly local: Uint8Array;
  readonly peer: Uint8Array;
}

const out = ({ local, peer }: Pair): Addresses => ({ source: local, target: peer });
const back = ({ local, peer }: Pair): Addresses => ({ source: peer, target: local });
const tcp = (sequence: number, data: Uint8Array, flags = 0x10) =>
  concat(u16(22, 22), u32(sequence, 1), u8(0x80, flags), u16(500, 0, 0), u8(1, 1, 8, 10), u32(1, 2), data);
const udp = (data: Uint8Array, port = 53) => concat(u16(port, port, 8 + data.length, 0), data);
const options = (next: number) => u8(next, 0, 1, 4, 0, 0, 0, 0);
const fragment = (next: number, place: number, data: Uint8Array) => concat(u8(next, 0), u16(place), u32(9), data);
const icmp = (addresses: Addresses, type: number, code: number, rest: number, body: Uint8Array) =>
  icmpMessage(addresses, { type, code, rest, body });

function offloadHeader(gsoType = 0, gsoSize = 0, sumStart = 0, sumOffset = 0): Uint8Array {
  const fields = new Uint8Array(Uint16Array.of(sumStart + 32, gsoSize, sumStart, sumOffset).buffer);
  return concat(u8(sumStart ? VNET_NEEDS_CHECKSUM : 0, gsoType), fields);
}

export function tunFrames(random: Random, { hits, lsis }: { hits: Pair; lsis: Pair }): Uint8Array[] {
  const [small, large] = [random.bytes(24), random.bytes(2400)];
  const plain = (pair: Pair, protocol: number, payload: Uint8Array) =>
    concat(offloadHeader(), ipPacket(out(pair), protocol, payload));
  const fragment4 = (place: number, payload: Uint8Array) => {
    const packet = ipPacket(out(lsis), Protocol.UDP, payload);
    packet.set(u16(place), Ipv4.FRAGMENT);
    return concat(offloadHeader(), packet);
  };
  return [
    concat(offloadHeader(Gso.TCP6, 1000, 40, 16), ipPacket(out(hits), Protocol.TCP, tcp(1, large))),
    concat(offloadHeader(Gso.TCP4, 700, 20, 16), ipPacket(out(lsis), Protocol.TCP, tcp(1, large))),
    concat(offloadHeader(Gso.NONE, 0, 40, 6), ipPacket(out(hits), Protocol.UDP, udp(small))),
    plain(hits, 60, concat(options(Protocol.TCP), tcp(1, small, 0x02))),
    plain(hits, Protocol.FRAGMENT, fragment(Protocol.UDP, 1, udp(large))),
    plain(hits, Protocol.ICMPV6, icmp(out(hits), 128, 0, 7, small)),
    plain(lsis, Protocol.UDP, udp(small)),
    plain(lsis, Protocol.ICMP, icmp(out(lsis), 8, 0, 7, small)),
    plain(lsis, Protocol.ICMP, icmp(out(lsis), 3, 3, 0, ipPacket(back(lsis), Protocol.UDP, udp(small)))),
    fragment4(0x2000, udp(small)),
    fragment4(4, small),
  ];
}

/** Each starts with its next header. */
export function innerPayloads(random: Random, { hits, lsis }: { hits: Pair; lsis: Pair }): Uint8Array[] {
  const data = random.bytes(40);
  const update = concat(u8(59, 4, 16, 0x21), u32(0), hits.peer, hits.local);
  const payloads: [number, Uint8Array][] = [
    [Protocol.TCP, tcp(0, u8(), 0x02)],
    [Protocol.TCP, tcp(1, data)],
    [Protocol.TCP, tcp(41, data)],
    [Protocol.TCP, tcp(81, data, 0x18)],
    [Protocol.UDP, udp(data)],
    [Protocol.UDP, udp(data)],
    [0, concat(options(60), options(Protocol.UDP), udp(data))],
    [Protocol.FRAGMENT, fragment(Protocol.TCP, 1, tcp(1, data))],
    [Protocol.FRAGMENT, fragment(Protocol.TCP, 72, data)],
    [Protocol.ICMPV6, icmp(back(hits), 128, 0, 7, data)],
    [Protocol.ICMPV6, icmp(back(hits), 129, 0, 7, data)],
    [Protocol.ICMPV6, icmp(back(hits), 1, 4, 0, ipPacket(out(hits), Protocol.UDP, udp(data)))],
    [Protocol.ICMP, icmp(back(lsis), 8, 0, 7, data)],
    [Protocol.HIP, update],
  ];
  return payloads.map(([nextHeader, payload]) => concat(u8(nextHeader), payload));
}

/** Whole IP packets from `local` to `peer`, of either version: each kind that travels as IP in IP. */
export function routedPackets(random: Random, pair: Pair): Uint8Array[] {
  const data = random.bytes(40);
  const isIpv4 = pair.local.length === 4;
  const whole = (protocol: number, payload: Uint8Array, place = 0x4000) => {
    const packet = ipPacket(out(pair), protocol, payload);
    if (isIpv4) packet.set(u16(place), Ipv4.FRAGMENT);
    return packet;
  };
  const message = (type: number, body: Uint8Array, source = pair.local) => {
    const addresses = { source, target: pair.peer };
    return ipPacket(addresses, isIpv4 ? Protocol.ICMP : Protocol.ICMPV6, icmp(addresses, type, 0, 7, body));
  };
  const withOption = concat(whole(Protocol.UDP, concat(u8(7, 3, 4, 1), udp(data))));
  withOption[0] = 0x46;
  return [
    whole(Protocol.TCP, tcp(0, u8(), 0x02)),
    ...[1, 41, 81].map((sequence) => whole(Protocol.TCP, tcp(sequence, data))),
    whole(Protocol.UDP, udp(data)),
    whole(Protocol.UDP, udp(data)),
    whole(Protocol.UDP, udp(random.bytes(2400))),
    message(isIpv4 ? 8 : 128, data),
    message(isIpv4 ? 3 : 1, ipPacket(back(pair), Protocol.UDP, udp(data))),
    message(isIpv4 ? 11 : 3, ipPacket(back(pair), Protocol.TCP, tcp(1, data)), random.bytes(pair.local.length)),
    ...isIpv4 ? [whole(Protocol.UDP, udp(data), 0x2000), whole(Protocol.UDP, data, 6), withOption] : [
      whole(Protocol.FRAGMENT, fragment(60, 1, concat(options(Protocol.UDP), udp(data)))),
      whole(Protocol.FRAGMENT, fragment(60, 56, data)),
      whole(0, concat(options(Protocol.TCP), tcp(1, data))),
    ],
  ];
}

/** A packet of `routedPackets` as the kernel gives it to the TUN device, TCP to be cut. */
export function routedFrame(packet: Uint8Array): Uint8Array {
  const [protocol, start] = packet[0] === 0x45 ? [packet[9], 20] : [packet[6], 40];
  return concat(protocol === Protocol.TCP ? offloadHeader(Gso.TCP4, 16, start, 16) : offloadHeader(), packet);
}

/** From Bob's address to Alice, by IP protocol. */
export function outerDatagrams(alice: Node, bob: Node, esp: Uint8Array): [number, Uint8Array][] {
  const i1 = buildPacket({ type: "I1", version: 2, sender: bob.hit, receiver: alice.hit }, [DH_GROUP_LIST.of([7])]);
  const summed = i1.slice();
  summed.set(u16(hipChecksum(i1, bob.address, alice.address)), headerOffsets.checksum);
  const v4 = { local: ipToBytes(alice.address), peer: ipToBytes(bob.address) };
  const v6 = { local: ipToBytes(ip("2001:db8::1")), peer: ipToBytes(ip("2001:db8::2")) };
  return [
    [Protocol.UDP, concat(u32(0), i1)],
    [Protocol.UDP, esp],
    [Protocol.HIP, summed],
    [Protocol.ESP, esp],
    [Protocol.ICMP, icmp(back(v4), 3, 4, 1100, ipPacket(out(v4), Protocol.UDP, udp(esp, 10500), 1400))],
    [Protocol.ICMP, icmp(back(v4), 12, 0, 20 << 24, ipPacket(out(v4), Protocol.ESP, esp))],
    [Protocol.ICMPV6, icmp(back(v6), 2, 0, 1280, ipPacket(out(v6), Protocol.UDP, udp(esp, 10500), 1400))],
    [Protocol.ICMPV6, icmp(back(v6), 4, 0, 48, ipPacket(out(v6), Protocol.HIP, i1))],
  ];
}
