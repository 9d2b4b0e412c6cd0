import { Malformed, Reader } from "./bytes.ts";

/** A parameter ready to be sent. */
export interface Tlv {
  readonly type: number;
  readonly contents: Uint8Array;
}

export interface ReceivedTlv extends Tlv {
  /** Where its Type field is in the packet. */
  readonly offset: number;
  /** With its Type, Length and padding, exactly as received. */
  readonly whole: Uint8Array;
}

/** One row of the registry of parameter types. */
export interface Parameter<Value> {
  readonly type: number;
  readonly name: string;
  read(reader: Reader): Value;
  of(value: Value): Tlv;
}

export const TLV_HEADER_BYTES = 4;

export function parameter<Value>(
  type: number,
  name: string,
  codec: { read(reader: Reader): Value; write(value: Value): Uint8Array },
): Parameter<Value> {
  return { type, name, read: codec.read, of: (value) => ({ type, contents: codec.write(value) }) };
}

/** A parameter's bytes with its header and padding (RFC 7401 §5.2.1). */
export const totalLength = (contents: number): number => 11 + contents - (contents + 3) % 8;

export function encodeTlv({ type, contents }: Tlv): Uint8Array {
  const whole = new Uint8Array(totalLength(contents.length));
  whole.set([type >>> 8, type, contents.length >>> 8, contents.length]);
  whole.set(contents, TLV_HEADER_BYTES);
  return whole;
}

/** The parameter at `offset`, or undefined if it runs past the end. */
export function tlvAt(bytes: Uint8Array, offset: number): ReceivedTlv | undefined {
  if (offset + TLV_HEADER_BYTES > bytes.length) return undefined;
  const length = bytes[offset + 2] << 8 | bytes[offset + 3];
  if (offset + totalLength(length) > bytes.length) return undefined;
  const whole = bytes.subarray(offset, offset + totalLength(length));
  const contents = whole.subarray(TLV_HEADER_BYTES, TLV_HEADER_BYTES + length);
  return { type: whole[0] << 8 | whole[1], contents, offset, whole };
}

/** The parameters of a packet or of an ENCRYPTED parameter. Each is decoded when asked for, and may then throw. */
export class Parameters {
  constructor(readonly tlvs: readonly ReceivedTlv[]) {}

  find({ type }: { type: number }): ReceivedTlv | undefined {
    return this.tlvs.find((tlv) => tlv.type === type);
  }

  has(kind: { type: number }): boolean {
    return this.find(kind) !== undefined;
  }

  get<Value>(kind: Parameter<Value>): Value | undefined {
    const tlv = this.find(kind);
    return tlv && decode(kind, tlv);
  }

  require<Value>(kind: Parameter<Value>): Value {
    const tlv = this.find(kind);
    if (!tlv) throw new Malformed("missing-parameter");
    return decode(kind, tlv);
  }

  all<Value>(kind: Parameter<Value>): Value[] {
    return this.tlvs.filter((tlv) => tlv.type === kind.type).map((tlv) => decode(kind, tlv));
  }
}

function decode<Value>(kind: Parameter<Value>, { contents, offset }: ReceivedTlv): Value {
  return kind.read(new Reader(contents, offset + TLV_HEADER_BYTES));
}
