import { Buffer } from "node:buffer";
import dnsPacket, { type Answer, type RecordType } from "dns-packet";

export const recordTypes = {
  A: 1,
  CNAME: 5,
  SOA: 6,
  PTR: 12,
  TXT: 16,
  AAAA: 28,
  OPT: 41,
  HIP: 55,
  SVCB: 64,
  HTTPS: 65,
} as const;
export const rcodes = { NOERROR: 0, FORMERR: 1, SERVFAIL: 2, NXDOMAIN: 3, NOTIMP: 4, REFUSED: 5, BADVERS: 16 } as const;
export const flagBits = { QR: 0x8000, OPCODE: 0x7800, AA: 0x400, TC: 0x200, RD: 0x100, RA: 0x80, AD: 0x20, CD: 0x10 };
export const CLASS_IN = 1;

/** What fits a datagram without EDNS (RFC 1035 §2.3.4), and what hipnet offers with it: the most that never fragments. */
export const PLAIN_UDP_SIZE = 512;
export const EDNS_UDP_SIZE = 1232;

export const HEADER_LENGTH = 12;
const RECORD_HEADER_LENGTH = 10;
const RCODE_MASK = 0xf;

/** The parts of dns-packet that its published types leave out. */
interface Decoder<Value> {
  decode: { (bytes: Buffer, offset: number): Value; bytes: number };
}
const decoders = dnsPacket as unknown as { name: Decoder<string>; answer: Decoder<Answer> };

export interface Question {
  /** In lower case, without the final dot. */
  readonly name: string;
  readonly type: number;
  readonly class: number;
  /** As it was sent. Names may hold any byte, so answers repeat these and not `name`. */
  readonly bytes: Uint8Array;
}

export interface ResourceRecord {
  readonly name: string;
  readonly type: number;
  readonly class: number;
  /** In seconds. */
  readonly ttl: number;
  readonly data: Uint8Array;
  /** The record as dns-packet understands it, or undefined if its data is malformed. */
  decode(): Answer | undefined;
}

export interface Edns {
  readonly udpSize: number;
  readonly version: number;
  readonly dnssecOk: boolean;
}

export interface DnsMessage {
  readonly id: number;
  readonly flags: number;
  readonly rcode: number;
  readonly question?: Question;
  readonly answers: readonly ResourceRecord[];
  readonly authorities: readonly ResourceRecord[];
  readonly edns?: Edns;
  readonly bytes: Uint8Array;
}

const asBuffer = (bytes: Uint8Array): Buffer => Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);

/** Throws if the name loops, is too long or runs past the end. */
function readName(bytes: Buffer, offset: number): { name: string; end: number } {
  const name = decoders.name.decode(bytes, offset).replace(/[A-Z]/g, (letter) => letter.toLowerCase());
  return { name, end: offset + decoders.name.decode.bytes };
}

/** Reads a name that stands alone in a record's data, where it must not be compressed. */
export function readUncompressedName(data: Uint8Array): { name: string; end: number } | undefined {
  try {
    // At offset 0 no pointer can lead backwards, so each one is refused.
    return readName(asBuffer(data), 0);
  } catch {
    return undefined;
  }
}

function readRecord(bytes: Buffer, offset: number): { record: ResourceRecord; end: number } {
  const { name, end: fields } = readName(bytes, offset);
  const start = fields + RECORD_HEADER_LENGTH;
  const end = start + bytes.readUInt16BE(fields + 8);
  if (end > bytes.length) throw new RangeError("the record runs past the message");
  const decode = (): Answer | undefined => {
    try {
      return decoders.answer.decode(bytes.subarray(0, end), offset);
    } catch {
      return undefined;
    }
  };
  const [type, klass, ttl] = [
    bytes.readUInt16BE(fields),
    bytes.readUInt16BE(fields + 2),
    bytes.readUInt32BE(fields + 4),
  ];
  return { record: { name, type, class: klass, ttl, data: bytes.subarray(start, end), decode }, end };
}

function readMessage(bytes: Buffer): DnsMessage {
  const [id, flags, questions, ...counts] = [0, 2, 4, 6, 8, 10].map((offset) => bytes.readUInt16BE(offset));
  if (questions > 1) throw new RangeError("more than one question");
  let offset = HEADER_LENGTH;
  let question: Question | undefined;
  if (questions === 1) {
    const { name, end } = readUncompressedName(bytes.subarray(offset)) ?? {};
    if (name === undefined || end === undefined) throw new RangeError("bad name in the question");
    offset += end + 4;
    const [type, klass] = [bytes.readUInt16BE(offset - 4), bytes.readUInt16BE(offset - 2)];
    question = { name, type, class: klass, bytes: bytes.subarray(HEADER_LENGTH, offset) };
  }
  // A truncated message may end anywhere after its question (RFC 2181 §9).
  const [answers, authorities, additionals] = counts.map((count) => {
    const records: ResourceRecord[] = [];
    while (!(flags & flagBits.TC) && records.length < count) {
      const { record, end } = readRecord(bytes, offset);
      records.push(record);
      offset = end;
    }
    return records;
  });
  // RFC 6891 §6.1.3: OPT's class is the size, and its TTL holds the rcode's high bits, the version and the flags.
  const opt = additionals.find(({ type }) => type === recordTypes.OPT);
  const edns = opt &&
    { udpSize: opt.class, version: opt.ttl >>> 16 & 0xff, dnssecOk: !!(opt.ttl & dnsPacket.DNSSEC_OK) };
  const rcode = (opt ? opt.ttl >>> 24 << 4 : 0) | flags & RCODE_MASK;
  return { id, flags, rcode, question, answers, authorities, edns, bytes };
}

/**
 * Finds a message's records without reading their data, which dns-packet would do all at once: one malformed record
 * would then hide the others. Undefined if the message is cut short or a name in it loops.
 */
export function parseMessage(bytes: Uint8Array): DnsMessage | undefined {
  try {
    return readMessage(asBuffer(bytes));
  } catch {
    return undefined;
  }
}

export function makeQuestion(name: string, type: number): Question {
  const bytes = dnsPacket.encode({ questions: [{ name, type: `UNKNOWN_${type}` as RecordType }] });
  return { name, type, class: CLASS_IN, bytes: bytes.subarray(HEADER_LENGTH) };
}

/** A text that is equal for questions that differ only in the case of their letters. */
export function questionKey({ bytes, type, class: klass }: Question): string {
  const name = asBuffer(bytes).toString("latin1", 0, bytes.length - 4).replace(/[A-Z]/g, (c) => c.toLowerCase());
  return `${type} ${klass} ${name}`;
}

export interface MessageDraft {
  readonly id: number;
  readonly flags: number;
  readonly rcode?: number;
  readonly question?: Question;
  readonly answers?: Answer[];
  readonly authorities?: Answer[];
  readonly edns?: { readonly dnssecOk: boolean };
}

export function encodeMessage(
  { id, flags, rcode = 0, question, answers, authorities, edns }: MessageDraft,
): Uint8Array {
  const opt = edns && {
    type: "OPT",
    name: ".",
    udpPayloadSize: EDNS_UDP_SIZE,
    extendedRcode: rcode >> 4,
    flags: edns.dnssecOk ? dnsPacket.DNSSEC_OK : 0,
  } as Answer;
  const rest = dnsPacket.encode({ id, answers, authorities, additionals: opt ? [opt] : [] });
  rest.writeUInt16BE(flags & ~RCODE_MASK | rcode & RCODE_MASK, 2);
  if (!question) return rest;
  // dns-packet never compresses, so nothing points at what the question displaces.
  rest.writeUInt16BE(1, 4);
  return Buffer.concat([rest.subarray(0, HEADER_LENGTH), question.bytes, rest.subarray(HEADER_LENGTH)]);
}

export function rcodeName(rcode: number): string {
  return Object.entries(rcodes).find(([, value]) => value === rcode)?.[0] ?? `error ${rcode}`;
}
