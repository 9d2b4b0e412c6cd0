import { stateDoubted } from "../../../shared/bus/contract/forwarder.ts";
import { ipFromBytes, ipToBytes } from "../../../shared/net/ip.ts";
import type { Path } from "../../../shared/net/path.ts";
import type { Millis } from "../../../shared/runtime/clock.ts";
import type { Context } from "../../../shared/runtime/context.ts";
import { TokenBucket } from "../../../shared/runtime/token_bucket.ts";
import { concat, u16 } from "../../../shared/wire/bytes.ts";
import type { IssuedSpis, Planes } from "./machine.ts";
import { icmpMessage, ipPacket, MAX_QUOTE_BYTES, splitIpPacket } from "../packet/build.ts";
import { outerBytes } from "../packet/esp_format.ts";
import {
  Hip,
  HIP_HEADER_BYTES,
  hitAt,
  Icmp,
  Icmp4Type,
  Icmp4Unreachable,
  Icmp6Type,
  ICMP_HEADER_BYTES,
  Protocol,
  UDP_HEADER_BYTES,
  UDP_MARKER_BYTES,
} from "../packet/headers.ts";
import type { AssociationRecord, AssociationRecords } from "./associations.ts";
import type { PathMtu } from "./path_mtu.ts";

const ERRORS_PER_SECOND = 100;
const DOUBT_INTERVAL: Millis = 1000;
/** ICMPv4's pointer is one byte. */
const MAX_POINTER = 0xff;

/** The first word of an ESP packet, or -1 if it has none. */
function spiOf(packet: Uint8Array): number {
  return packet.length < 4 ? -1 : new DataView(packet.buffer, packet.byteOffset).getUint32(0);
}

/** ICMP on the underlying network, about HIP and ESP packets (RFC 7401 §5.4, RFC 7402 §5.4.1). */
export class NetworkErrors {
  /** Apart, so that a flood of one kind does not silence the other. */
  readonly #rates = {
    [Protocol.ESP]: new TokenBucket(ERRORS_PER_SECOND, ERRORS_PER_SECOND),
    [Protocol.HIP]: new TokenBucket(ERRORS_PER_SECOND, ERRORS_PER_SECOND),
  };

  constructor(
    private readonly context: Context,
    private readonly planes: Planes,
    private readonly associations: AssociationRecords,
    private readonly pathMtu: PathMtu,
    private readonly issuedSpis?: IssuedSpis,
  ) {}

  /** Points at byte `offset` of a packet of `length` bytes that arrived on `path`, of which `start` is the first part. */
  sendParameterProblem(
    protocol: typeof Protocol.ESP | typeof Protocol.HIP,
    { start, length, offset }: { start: Uint8Array; length: number; offset: number },
    path: Path,
  ): void {
    const { clock, counters, settings } = this.context;
    if (!path.local) return;
    const inUdp = path.remote.port !== 0;
    // A raw socket also gets a copy of the ESP that is meant for the kernel's IPsec or for another program.
    const isForeign = protocol === Protocol.ESP && !inUdp && this.issuedSpis?.has(spiOf(start)) === false;
    if (isForeign) return counters.count("esp-foreign");
    if (!this.#rates[protocol].take(clock.now())) return counters.drop("icmp-rate");
    const came = { source: ipToBytes(path.remote.address), target: ipToBytes(path.local) };
    const marker = new Uint8Array(inUdp && protocol === Protocol.HIP ? UDP_MARKER_BYTES : 0);
    const udpLength = UDP_HEADER_BYTES + marker.length + length;
    const udp = inUdp ? u16(path.remote.port, path.localPort ?? settings.port, udpLength, 0) : new Uint8Array();
    const quoted = ipPacket(
      came,
      inUdp ? Protocol.UDP : protocol,
      concat(udp, marker, start),
      inUdp ? udpLength : length,
    );
    const pointer = outerBytes(path) + marker.length + offset;
    // RFC 7401 §5.4.3 lets the quote outgrow ICMPv4's usual size, but a pointer that does not fit can only be capped.
    const fields = came.source.length === 4
      ? { type: Icmp4Type.PARAMETER_PROBLEM, rest: Math.min(pointer, MAX_POINTER) << 24 >>> 0 }
      : { type: Icmp6Type.PARAMETER_PROBLEM, rest: pointer };
    const body = quoted.subarray(0, MAX_QUOTE_BYTES[6]);
    const message = icmpMessage({ source: came.target, target: came.source }, { ...fields, code: 0, body });
    counters.count("icmp-sent");
    this.planes.tellOne({ kind: "icmp", message, path });
  }

  /** Only an error that quotes one of our SPIs or associations is believed, and then only as a hint. */
  receive(message: Uint8Array): void {
    const quoted = splitIpPacket(message.subarray(ICMP_HEADER_BYTES));
    if (!quoted) return this.context.counters.count("icmp-unrelated");
    const view = new DataView(message.buffer, message.byteOffset);
    const isIpv4 = quoted.source.length === 4;
    // Linux itself sends code 1, "unrecognized next header", while a raw socket's queue is full.
    const isProblem = message[0] === (isIpv4 ? Icmp4Type.PARAMETER_PROBLEM : Icmp6Type.PARAMETER_PROBLEM) &&
      message[Icmp.CODE] === 0;
    const isTooBig = isIpv4
      ? message[0] === Icmp4Type.UNREACHABLE && message[Icmp.CODE] === Icmp4Unreachable.TOO_BIG
      : message[0] === Icmp6Type.TOO_BIG;
    const inUdp = quoted.protocol === Protocol.UDP;
    let packet = quoted.payload.subarray(inUdp ? UDP_HEADER_BYTES : 0);
    const spi = spiOf(packet);

    let believed = false;
    if (inUdp ? spi === 0 : quoted.protocol === Protocol.HIP) {
      packet = packet.subarray(inUdp ? UDP_MARKER_BYTES : 0);
      const pointer = isIpv4 ? message[Icmp.REST] : view.getUint32(Icmp.REST);
      const offset = pointer - (message.length - ICMP_HEADER_BYTES - packet.length);
      if (isProblem && packet.length >= HIP_HEADER_BYTES && (offset === Hip.SENDER || offset === Hip.RECEIVER)) {
        believed = this.#doubt(
          this.associations.get({ local: hitAt(packet, Hip.SENDER), peer: hitAt(packet, Hip.RECEIVER) }),
        );
      }
    } else if (inUdp || quoted.protocol === Protocol.ESP) {
      const target = ipFromBytes(quoted.target);
      for (const entry of this.associations.sendingOn(spi)) {
        for (const route of entry.routes.filter(({ path }) => path.remote.address === target)) {
          if (isProblem) this.#doubt(entry);
          if (isTooBig) {
            this.pathMtu.lower(entry, route, isIpv4 ? view.getUint16(Icmp.REST + 2) : view.getUint32(Icmp.REST));
          }
          believed ||= isProblem || isTooBig;
        }
      }
    }
    if (!believed) this.context.counters.count("icmp-unrelated");
  }

  #doubt(entry: AssociationRecord | undefined): boolean {
    const now = this.context.clock.now();
    if (entry && now - (entry.doubtedAt ?? -Infinity) >= DOUBT_INTERVAL) {
      entry.doubtedAt = now;
      this.context.bus.send(stateDoubted, entry.key);
    }
    return entry !== undefined;
  }
}
