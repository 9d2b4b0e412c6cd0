// The pcap and pcapng file formats, read one frame at a time so that a capture may be larger than memory.
import { createView } from "@noble/hashes/utils.js";

/** Gives the next `length` bytes, or fewer at the end of the input. */
export type ReadBytes = (length: number) => Uint8Array;

export interface Frame {
  /** The frame's place in the capture, counted from 1 as in Wireshark. */
  readonly number: number;
  /** Seconds since 1970. */
  readonly time: number;
  readonly linkType: number;
  readonly bytes: Uint8Array;
}

/** The input is not a capture, or is damaged from here on. */
export class CaptureError extends Error {}

export const MAX_RECORD_BYTES = 16 * 1024 * 1024;

const PCAP_TICKS_PER_SECOND: Readonly<Record<number, number | undefined>> = { 0xa1b2c3d4: 1e6, 0xa1b23c4d: 1e9 };
const BYTE_ORDER_MAGIC = 0x1a2b3c4d;
const Block = { section: 0x0a0d0d0a, interface: 1, obsoletePacket: 2, simplePacket: 3, packet: 6 } as const;
const Option = { timeResolution: 9, timeOffset: 14 } as const;

/** Yields every whole frame before it throws a CaptureError. */
export function* readFrames(read: ReadBytes): Generator<Frame> {
  const start = read(4);
  if (start.length === 0) throw new CaptureError("the file is empty");
  const magic = (little: boolean): number => start.length < 4 ? 0 : createView(start).getUint32(0, little);
  const little = !PCAP_TICKS_PER_SECOND[magic(false)];
  const ticks = PCAP_TICKS_PER_SECOND[magic(little)];
  if (ticks) yield* readPcap(new Input(read, little), ticks);
  else if (magic(false) === Block.section) yield* readPcapng(new Input(read, little));
  else if (start[0] === 0x1f && start[1] === 0x8b) throw new CaptureError("the file is compressed; run gunzip on it");
  else throw new CaptureError("not a pcap or pcapng file");
}

class Input {
  frames = 0;

  constructor(readonly read: ReadBytes, public little: boolean) {}

  take(length: number): DataView {
    return this.takeOrEnd(length) ?? this.fail("cut short");
  }

  takeOrEnd(length: number): DataView | undefined {
    if (length < 0 || length > MAX_RECORD_BYTES) this.fail("damaged");
    const bytes = this.read(length);
    if (bytes.length === length) return createView(bytes);
    return bytes.length === 0 ? undefined : this.fail("cut short");
  }

  fail(how: string): never {
    throw new CaptureError(
      `the file is ${how} ${this.frames ? `after frame ${this.frames}` : "before its first frame"}`,
    );
  }
}

function* readPcap(input: Input, ticksPerSecond: number): Generator<Frame> {
  const { little } = input;
  // The upper bits describe a frame check sequence, which the IP length cuts off anyway.
  const linkType = input.take(20).getUint32(16, little) & 0xffff;
  for (let header; (header = input.takeOrEnd(16));) {
    const time = header.getUint32(0, little) + header.getUint32(4, little) / ticksPerSecond;
    const data = input.take(header.getUint32(8, little));
    yield { number: ++input.frames, time, linkType, bytes: slice(data, 0, data.byteLength) };
  }
}

interface Interface {
  readonly linkType: number;
  ticksPerSecond: number;
  offsetSeconds: number;
}

function* readPcapng(input: Input): Generator<Frame> {
  let interfaces: Interface[] = [];
  for (let type: number | undefined = Block.section; type !== undefined;) {
    const body = readBlockBody(input, type);
    if (type === Block.section) interfaces = [];
    else if (type === Block.interface) interfaces.push(parseInterface(input, body));
    else if (type === Block.packet || type === Block.obsoletePacket) yield parsePacket(input, type, body, interfaces);
    else if (type === Block.simplePacket) yield parseSimplePacket(input, body, interfaces[0]);
    type = input.takeOrEnd(4)?.getUint32(0, input.little);
  }
}

/** A section header sets the byte order, which its own length field already uses. */
function readBlockBody(input: Input, type: number): DataView {
  const head = input.take(type === Block.section ? 8 : 4);
  if (type === Block.section) {
    input.little = head.getUint32(4) !== BYTE_ORDER_MAGIC;
    if (head.getUint32(4, input.little) !== BYTE_ORDER_MAGIC) input.fail("damaged");
  }
  const length = head.getUint32(0, input.little);
  const body = input.take(length - head.byteLength - 8);
  if (input.take(4).getUint32(0, input.little) !== length) input.fail("damaged");
  return body;
}

function parseInterface(input: Input, body: DataView): Interface {
  if (body.byteLength < 8) input.fail("damaged");
  const { little } = input;
  const result = { linkType: body.getUint16(0, little), ticksPerSecond: 1e6, offsetSeconds: 0 };
  for (let at = 8; at + 8 <= body.byteLength;) {
    const [code, length] = [body.getUint16(at, little), body.getUint16(at + 2, little)];
    if (code === Option.timeResolution) {
      const exponent = body.getUint8(at + 4);
      result.ticksPerSecond = exponent & 0x80 ? 2 ** (exponent & 0x7f) : 10 ** exponent;
    } else if (code === Option.timeOffset && at + 12 <= body.byteLength) {
      result.offsetSeconds = Number(body.getBigInt64(at + 4, little));
    }
    at += 4 + Math.ceil(length / 4) * 4;
  }
  return result;
}

function parsePacket(input: Input, type: number, body: DataView, interfaces: readonly Interface[]): Frame {
  if (body.byteLength < 20) input.fail("damaged");
  const { little } = input;
  const source = interfaces[type === Block.packet ? body.getUint32(0, little) : body.getUint16(0, little)];
  const length = body.getUint32(12, little);
  if (!source || 20 + length > body.byteLength) input.fail("damaged");
  const ticks = body.getUint32(4, little) * 2 ** 32 + body.getUint32(8, little);
  const time = source.offsetSeconds + ticks / source.ticksPerSecond;
  return { number: ++input.frames, time, linkType: source.linkType, bytes: slice(body, 20, length) };
}

function parseSimplePacket(input: Input, body: DataView, source: Interface | undefined): Frame {
  if (body.byteLength < 4 || !source) input.fail("damaged");
  const length = Math.min(body.getUint32(0, input.little), body.byteLength - 4);
  return { number: ++input.frames, time: 0, linkType: source.linkType, bytes: slice(body, 4, length) };
}

function slice(data: DataView, offset: number, length: number): Uint8Array {
  return new Uint8Array(data.buffer, data.byteOffset + offset, length);
}
