import { Buffer } from "node:buffer";
import { Forwarder } from "../../../services/forwarder/control/forwarder.ts";
import type { Machine } from "../../../services/forwarder/control/machine.ts";
import { icmpMessage, ipPacket, splitIpPacket } from "../../../services/forwarder/packet/build.ts";
import { VNET_HEADER_BYTES } from "../../../services/forwarder/packet/headers.ts";
import { Arena, FRAME_BYTES, PLANE_ARENA_BYTES } from "../../../services/forwarder/memory/arena.ts";
import { endsOf } from "../../../services/forwarder/memory/ends.ts";
import type { Message, Wire } from "../../../services/forwarder/plane/environment.ts";
import { flowMemory } from "../../../services/forwarder/memory/flow_table.ts";
import { portableCiphers } from "../../../services/forwarder/plane/portable_cipher.ts";
import { Errno } from "../../../shared/linux/errno.ts";
import { type IpAddress, ipFamily, ipFromBytes, ipToBytes } from "../../../shared/net/ip.ts";
import type { Path } from "../../../shared/net/path.ts";
import type { Context, Service } from "../../../shared/runtime/context.ts";
import { u16 } from "../../../shared/wire/bytes.ts";
import { type Datagram, type IcmpError, protocols, sizeOf } from "./datagram.ts";
import type { ForwarderHooks, Host } from "./host.ts";
import { gather, inlinePlane } from "./inline_plane.ts";
import { SimulatedTcp } from "./tcp.ts";

const icmpTypes = {
  4: { "too-big": [3, 4], "unreachable": [3, 1], "parameter-problem": [12, 0] },
  6: { "too-big": [2, 0], "unreachable": [1, 3], "parameter-problem": [4, 0] },
} as const;

/** The real forwarder with one packet thread, which runs on the caller's. */
export function startForwarder(context: Context, host: Host): Service {
  const arena = new Arena(PLANE_ARENA_BYTES + FRAME_BYTES);
  const input = arena.allocate(FRAME_BYTES);
  const offloads = { tunTcp: false, tunUdp: false, udp: false };
  const fromWire = (protocol: number, path: Path, payload: Uint8Array) => {
    arena.bytes.set(payload, input);
    flushed(() => plane.fromWire(protocol, endsOf(path), input, payload.length));
  };
  const hooks: ForwarderHooks = {
    port: context.settings.port,
    receive({ source, sourcePort, destination, destinationPort, protocol, payload }, ifindex) {
      const localPort = destinationPort === hooks.port ? 0 : destinationPort;
      fromWire(
        protocol,
        { remote: { address: source, port: sourcePort }, local: destination, ifindex, localPort },
        payload,
      );
    },
    icmp(error, from) {
      const protocol = ipFamily(from) === 4 ? protocols.icmp : protocols.icmpv6;
      fromWire(protocol, { remote: { address: from, port: 0 }, local: error.quoted.source }, encodeIcmp(error, from));
    },
    fromTun(packet) {
      arena.bytes.fill(0, input, input + VNET_HEADER_BYTES).set(packet, input + VNET_HEADER_BYTES);
      flushed(() => plane.fromTun(input, VNET_HEADER_BYTES + packet.length));
    },
  };
  const tcp = new SimulatedTcp(context.clock, host);

  const { plane, planes, flushed } = inlinePlane({
    options: { shared: false, flows: flowMemory(64), seed: Buffer.from(context.random(4)).readInt32LE(), offloads },
    arena,
    clock: context.clock,
    counters: context.counters,
    tun: {
      write(parts, count) {
        const frame = gather(parts, count, (at, length) => arena.slice(at, length));
        const packet = new Uint8Array(frame.subarray(VNET_HEADER_BYTES));
        host.toTun(packet);
        tcp.receive(packet);
        return 0;
      },
    },
    wire: simulatedWire(host, hooks, arena),
    findSocket: () => "none",
    makeCipher: portableCiphers(arena),
  });

  const machine: Machine = {
    planes,
    device: { guarded: true, configure() {}, remove: (done) => done() },
    tcp,
    chachaSpeed: host.chachaSpeed,
  };
  host.tunMtu = context.settings.forwarder.mtu;
  host.attachForwarder(hooks);
  return new Forwarder(context, machine);
}

function simulatedWire(host: Host, hooks: ForwarderHooks, arena: Arena): Wire {
  const sendOne = ({ route: { path, protocol }, at, length }: Message): number => {
    const payload = arena.slice(at, length);
    if (protocol === protocols.icmp || protocol === protocols.icmpv6) {
      host.sendIcmp(decodeIcmp(payload));
      return 1;
    }
    const { address: destination, port: destinationPort } = path.remote;
    const sourcePort = protocol === protocols.udp ? path.localPort ?? hooks.port : 0;
    const datagram = { source: path.local, destination, protocol, sourcePort, destinationPort, payload };
    // Like Linux, it sets DF on what fits the link and fragments the rest. HIP is spared a narrow hop's lesson.
    const isHip = protocol === protocols.hip || payload.subarray(0, 4).every((byte) => byte === 0);
    const dontFragment = !isHip && sizeOf(datagram as Datagram) <= (host.mtuTo(destination, path.ifindex) ?? 0);
    return host.send({ ...datagram, dontFragment }, path.ifindex) === "sent" ? 1 : -Errno.ENETUNREACH;
  };
  return {
    send: (messages, first) => sendOne(messages[first]),
    lookUp({ remote, local, ifindex }) {
      const [source, mtu] = [local ?? host.sourceFor(remote.address, ifindex), host.mtuTo(remote.address, ifindex)];
      return source && mtu ? { source, mtu } : undefined;
    },
    setSparePorts: (ports) => hooks.sparePorts = ports,
  };
}

function encodeIcmp({ kind, value, quoted }: IcmpError, from: IpAddress): Uint8Array {
  const { source, destination, protocol, sourcePort, destinationPort, payload } = quoted;
  const family = ipFamily(source);
  const udp = protocol === protocols.udp ? u16(sourcePort, destinationPort, 8 + payload.length, 0) : new Uint8Array();
  const addresses = { source: ipToBytes(source), target: ipToBytes(destination) };
  const body = ipPacket(addresses, protocol, Buffer.concat([udp, payload])).subarray(0, 548);
  const [type, code] = icmpTypes[family][kind];
  const rest = family === 4 && kind === "parameter-problem" ? value << 24 >>> 0 : value;
  return icmpMessage({ source: ipToBytes(from), target: addresses.source }, { type, code, rest, body });
}

/** The forwarder only sends Parameter Problems. */
function decodeIcmp(message: Uint8Array): IcmpError {
  const { source, target, protocol, payload } = splitIpPacket(message.subarray(8))!;
  const udp = protocol === protocols.udp ? Buffer.from(payload) : undefined;
  return {
    kind: "parameter-problem",
    value: source.length === 4 ? message[4] : Buffer.from(message).readUint32BE(4),
    quoted: {
      source: ipFromBytes(source),
      destination: ipFromBytes(target),
      protocol,
      sourcePort: udp?.readUint16BE(0) ?? 0,
      destinationPort: udp?.readUint16BE(2) ?? 0,
      payload: payload.subarray(udp ? 8 : 0),
    },
  };
}
