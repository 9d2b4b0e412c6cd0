// frame → link header → IP reassembly → UDP encapsulation → HIP or ESP → HIP inside ESP (RFC 6261)
import { createView } from "@noble/hashes/utils.js";
import { formatEndpoint, HIP_UDP_PORT } from "../../shared/net/path.ts";
import type { Dialect } from "../../shared/registry/dialects.ts";
import { hipChecksum } from "../../shared/wire/checksum.ts";
import { HEADER_BYTES, headerOffsets } from "../../shared/wire/packet.ts";
import { Backlog } from "./backlog.ts";
import type { Frame } from "./capture_file.ts";
import { EspDecoder, splitSegments } from "./esp_decoder.ts";
import { HipDecoder, typeOf } from "./hip_decoder.ts";
import { type Datagram, IpReassembly } from "./ip_reassembly.ts";
import type { KeyLog } from "./key_log.ts";
import { stripLinkHeader } from "./link_layer.ts";
import type { Checks, Finding, Report } from "./report.ts";
import { SignalingStream } from "./signaling_stream.ts";

const Protocol = { tcp: 6, udp: 17, esp: 50, none: 59, hip: 139 } as const;
const UDP_HEADER_BYTES = 8;
/** The zero SPI that marks a HIP packet in UDP (RFC 9028 §5.1). */
const MARKER_BYTES = 4;

type Origin = Omit<Report, keyof Finding>;

/** Turns the frames of one capture, in order, into reports. */
export class Decoder {
  readonly esp: EspDecoder;
  readonly hip: HipDecoder;
  readonly #backlog = new Backlog();
  readonly #reassembly = new IpReassembly();
  /** UDP endpoints off port 10500 between which HIP has been seen. */
  readonly #flows = new Set<string>();
  readonly #streams = new Map<string, SignalingStream>();

  constructor(keyLog: KeyLog, dialect: Dialect) {
    this.esp = new EspDecoder(dialect);
    this.hip = new HipDecoder(keyLog, dialect, this.esp);
  }

  /** The reports that are final with this frame. That of a packet with pieces waits for them. */
  decode(frame: Frame): Report[] {
    return this.#backlog.add(this.#frame(frame), frame.time);
  }

  /** The reports that were still waiting when the capture ended. */
  end(): Report[] {
    return this.#backlog.flush();
  }

  #frame({ number, time, linkType, bytes }: Frame): Report[] {
    const packet = stripLinkHeader(linkType, bytes);
    const datagram = packet && this.#reassembly.add(packet, time);
    if (!datagram) return [];
    const { source, destination, protocol, payload, cut } = datagram;
    const origin = { frame: number, time, source, destination, carrier: "ip" } as const;
    if (protocol === Protocol.udp) return this.#udp(origin, datagram);
    if (protocol === Protocol.esp) return this.#esp(origin, payload, cut);
    if (protocol !== Protocol.hip) return [];
    return [this.#hip(origin, payload, cut, cut ? {} : { checksum: checksumHolds(datagram) })];
  }

  #udp(ip: Origin, datagram: Datagram): Report[] {
    const { payload: udp, cut } = datagram;
    // A datagram this short holds neither HIP nor ESP. NAT keepalives are among them.
    if (udp.length <= UDP_HEADER_BYTES + MARKER_BYTES) return [];
    const ports = [createView(udp).getUint16(0), createView(udp).getUint16(2)];
    const source = formatEndpoint({ address: datagram.source, port: ports[0] });
    const destination = formatEndpoint({ address: datagram.destination, port: ports[1] });
    const origin = { ...ip, source, destination, carrier: "udp" } as const;
    const flow = [source, destination].sort().join(" ");
    const isHipFlow = ports.includes(HIP_UDP_PORT) || this.#flows.has(flow);

    const payload = udp.subarray(UDP_HEADER_BYTES);
    const spi = createView(payload).getUint32(0);
    if (spi !== 0) {
      if (!isHipFlow && !this.esp.knows(spi)) return [];
      return splitSegments(payload).flatMap((packet, i, all) => this.#esp(origin, packet, cut && i === all.length - 1));
    }
    const packet = payload.subarray(MARKER_BYTES);
    if (!isHipFlow && !looksLikeHip(packet, cut)) return [];
    if (!isHipFlow) this.#flows.add(flow);
    return [this.#hip(origin, packet, cut)];
  }

  #hip(origin: Origin, packet: Uint8Array, cut: boolean, checks: Checks = {}): Report {
    if (!cut) return { ...origin, ...this.hip.decode(packet, checks, origin.carrier === "esp") };
    const problem = "cut short by the capture's snapshot length";
    return { ...origin, type: typeOf(packet), verified: null, checks, problem, length: packet.length };
  }

  /** The ESP packet, then the HIP packets that it hides. */
  #esp(origin: Origin, packet: Uint8Array, cut: boolean): Report[] {
    const esp = { ...origin, ...this.esp.decode(packet, cut) };
    if (esp.next_header === Protocol.hip) return [esp, this.#hip({ ...origin, carrier: "esp" }, esp.payload!, false)];
    const hidden = esp.next_header === Protocol.tcp ? this.#signalingIn(esp, esp.payload!) : [];
    return [esp, ...hidden.map((packet) => this.#hip({ ...origin, carrier: "esp-tcp" }, packet, false))];
  }

  #signalingIn({ sender, receiver }: Finding, segment: Uint8Array): Uint8Array[] {
    if (segment.length < 4) return [];
    const ends = [`${sender} ${createView(segment).getUint16(0)}`, `${receiver} ${createView(segment).getUint16(2)}`];
    if (!ends.some((end) => this.hip.signalingPorts.has(end))) return [];
    const stream = this.#streams.get(ends.join()) ?? new SignalingStream();
    this.#streams.set(ends.join(), stream);
    return stream.add(segment);
  }
}

/** Tells HIP on any port from other UDP that starts with zeros. */
function looksLikeHip(packet: Uint8Array, cut: boolean): boolean {
  const length = (packet[headerOffsets.length] + 1) * 8;
  return packet[0] === Protocol.none && typeOf(packet) !== "UNKNOWN" && length >= HEADER_BYTES &&
    (cut || length === packet.length);
}

function checksumHolds({ source, destination, payload }: Datagram): boolean {
  const packet = payload.subarray(0, (payload[headerOffsets.length] + 1) * 8);
  return hipChecksum(packet, source, destination) === 0;
}
