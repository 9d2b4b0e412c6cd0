import { type HipVersion, type Hit, hitFromBytes, hitToBytes } from "../net/hit.ts";
import { concat, Malformed } from "./bytes.ts";
import { encodeTlv, Parameters, type ReceivedTlv, type Tlv, tlvAt } from "./tlv.ts";

/** RFC 7401 §5.3. */
export const packetTypes = { I1: 1, R1: 2, I2: 3, R2: 4, UPDATE: 16, NOTIFY: 17, CLOSE: 18, CLOSE_ACK: 19 } as const;
export type PacketType = keyof typeof packetTypes;

const typeNames = new Map(Object.entries(packetTypes).map(([name, id]) => [id as number, name as PacketType]));

/** RFC 7401 §5.1. */
export const headerOffsets = { length: 1, type: 2, version: 3, checksum: 4, controls: 6, sender: 8, receiver: 24 };
export const HEADER_BYTES = 40;
export const MAX_PACKET_BYTES = 2048;

const NO_NEXT_HEADER = 59;
const ANONYMOUS = 1;

export interface Header {
  readonly type: PacketType;
  readonly version: HipVersion;
  readonly sender: Hit;
  readonly receiver: Hit;
  readonly anonymous?: boolean;
}

/** A packet whose header and framing are sound. Nothing in it has been authenticated. */
export class Packet extends Parameters implements Header {
  readonly type: PacketType;
  readonly version: HipVersion;
  readonly sender: Hit;
  readonly receiver: Hit;
  readonly anonymous: boolean;

  private constructor(
    readonly bytes: Uint8Array,
    type: PacketType,
    version: HipVersion,
    /** The parameters that came in pieces, once all of those are there. */
    readonly annex?: readonly ReceivedTlv[],
  ) {
    super(readTlvs(bytes));
    this.type = type;
    this.version = version;
    this.sender = hitFromBytes(bytes.subarray(headerOffsets.sender, headerOffsets.receiver));
    this.receiver = hitFromBytes(bytes.subarray(headerOffsets.receiver, HEADER_BYTES));
    this.anonymous = (bytes[headerOffsets.controls + 1] & ANONYMOUS) !== 0;
  }

  /** Throws `Malformed`. Bytes after the header's length are ignored (§5.1), and so is the checksum. */
  static parse(bytes: Uint8Array): Packet {
    if (bytes.length < HEADER_BYTES) throw new Malformed("truncated", headerOffsets.length);
    const version = bytes[headerOffsets.version] >>> 4;
    if (version !== 1 && version !== 2) throw new Malformed("unknown-version", headerOffsets.version);
    const length = (bytes[headerOffsets.length] + 1) * 8;
    if (length < HEADER_BYTES || length > bytes.length) throw new Malformed("truncated", headerOffsets.length);
    const type = typeNames.get(bytes[headerOffsets.type] & 0x7f);
    if (!type) throw new Malformed("unknown-packet-type", headerOffsets.type);
    return new Packet(bytes.subarray(0, length), type, version);
  }

  withAnnex(annex: readonly ReceivedTlv[]): Packet {
    return new Packet(this.bytes, this.type, this.version, annex);
  }
}

function readTlvs(bytes: Uint8Array): ReceivedTlv[] {
  const tlvs: ReceivedTlv[] = [];
  for (let offset = HEADER_BYTES; offset < bytes.length;) {
    const tlv = tlvAt(bytes, offset);
    if (!tlv) throw new Malformed("truncated", offset + 2);
    // The order is what keeps unsigned bytes from posing as signed parameters.
    if (tlv.type < (tlvs.at(-1)?.type ?? 0)) throw new Malformed("parameters-out-of-order", offset);
    tlvs.push(tlv);
    offset += tlv.whole.length;
  }
  return tlvs;
}

/** Parameters to send, where a condition may stand in for one that is left out. */
export type TlvList = readonly (Tlv | undefined | false)[];

/** Puts the parameters in the order of their types. The checksum is left zero. */
export function buildPacket(header: Header, parameters: TlvList): Uint8Array {
  const { type, version, sender, receiver, anonymous } = header;
  const fixed = [NO_NEXT_HEADER, 0, packetTypes[type], version << 4 | 1, 0, 0, 0, anonymous ? ANONYMOUS : 0];
  return appendParameters(concat(Uint8Array.from(fixed), hitToBytes(sender), hitToBytes(receiver)), parameters);
}

/**
 * A copy with more parameters at its end, its length set and its checksum zero. Throws `Malformed` if that is more
 * than a HIP header can hold.
 */
export function appendParameters(packet: Uint8Array, parameters: TlvList): Uint8Array {
  const sorted = parameters.filter((tlv) => !!tlv).sort((a, b) => a.type - b.type);
  const bytes = concat(packet, ...sorted.map(encodeTlv));
  if (bytes.length > MAX_PACKET_BYTES) throw new Malformed("too-large");
  return withOwnLength(bytes);
}

/** Makes the header describe exactly these bytes, with a zero checksum. */
export function withOwnLength(bytes: Uint8Array): Uint8Array {
  bytes[headerOffsets.length] = bytes.length / 8 - 1;
  return bytes.fill(0, headerOffsets.checksum, headerOffsets.controls);
}
