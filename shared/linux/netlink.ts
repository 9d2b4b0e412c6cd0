/** The framing of netlink messages and attributes (netlink(7)), on little-endian machines. No I/O. */
import { concatBytes } from "@noble/hashes/utils.js";

export const NLMSG_ERROR = 2;
export const NLMSG_DONE = 3;

export const NLM_F_REQUEST = 0x1;
export const NLM_F_ACK = 0x4;
export const NLM_F_DUMP_INTR = 0x10;
export const NLM_F_REPLACE = 0x100;
export const NLM_F_DUMP = 0x300;
export const NLM_F_CREATE = 0x400;
export const NLM_F_APPEND = 0x800;

/** Message types of rtnetlink(7). */
export const Rtm = {
  NEWLINK: 16,
  DELLINK: 17,
  GETLINK: 18,
  NEWADDR: 20,
  DELADDR: 21,
  GETADDR: 22,
  NEWROUTE: 24,
  DELROUTE: 25,
  GETROUTE: 26,
  NEWRULE: 32,
  DELRULE: 33,
  GETRULE: 34,
} as const;

/** The multicast groups of rtnetlink(7). */
export const RtGroup = {
  LINK: 1,
  IPV4_ADDRESS: 5,
  IPV4_ROUTE: 7,
  IPV4_RULE: 8,
  IPV6_ADDRESS: 9,
  IPV6_ROUTE: 11,
  IPV6_RULE: 19,
  IPV4_NETCONF: 24,
  IPV6_NETCONF: 25,
} as const;

/** The mask with which a socket joins these multicast groups. */
export function groupMask(groups: readonly number[]): number {
  return groups.reduce((mask, group) => mask | 1 << (group - 1), 0);
}

const HEADER_BYTES = 16;
const ATTRIBUTE_HEADER_BYTES = 4;
const NLA_F_NESTED = 0x8000;
const NLA_TYPE_MASK = 0x3fff;

export interface NetlinkMessage {
  readonly type: number;
  readonly flags: number;
  readonly sequence: number;
  /** The family's fixed header, such as `struct ifaddrmsg`, and then its attributes. */
  readonly payload: Uint8Array;
}

const aligned = (length: number): number => (length + 3) & ~3;

export function viewOf(bytes: Uint8Array): DataView {
  return new DataView(bytes.buffer, bytes.byteOffset, bytes.byteLength);
}

export function encodeMessage({ type, flags, sequence, payload }: NetlinkMessage): Uint8Array<ArrayBuffer> {
  const bytes = new Uint8Array(aligned(HEADER_BYTES + payload.length));
  const view = viewOf(bytes);
  view.setUint32(0, HEADER_BYTES + payload.length, true);
  view.setUint16(4, type, true);
  view.setUint16(6, flags, true);
  view.setUint32(8, sequence, true);
  bytes.set(payload, HEADER_BYTES);
  return bytes;
}

/** The messages of one datagram, up to the first whose length is wrong. */
export function decodeMessages(datagram: Uint8Array): NetlinkMessage[] {
  const view = viewOf(datagram);
  const messages: NetlinkMessage[] = [];
  for (let at = 0; at + HEADER_BYTES <= datagram.length;) {
    const length = view.getUint32(at, true);
    if (length < HEADER_BYTES || at + length > datagram.length) break;
    messages.push({
      type: view.getUint16(at + 4, true),
      flags: view.getUint16(at + 6, true),
      sequence: view.getUint32(at + 8, true),
      payload: datagram.subarray(at + HEADER_BYTES, at + length),
    });
    at += aligned(length);
  }
  return messages;
}

/** A number becomes a host-order u32, and a string gets its NUL. */
export function attribute(type: number, value: Uint8Array | number | string): Uint8Array {
  if (typeof value === "number") value = new Uint8Array(Uint32Array.of(value).buffer);
  if (typeof value === "string") value = new TextEncoder().encode(`${value}\0`);
  const bytes = new Uint8Array(aligned(ATTRIBUTE_HEADER_BYTES + value.length));
  viewOf(bytes).setUint16(0, ATTRIBUTE_HEADER_BYTES + value.length, true);
  viewOf(bytes).setUint16(2, type, true);
  bytes.set(value, ATTRIBUTE_HEADER_BYTES);
  return bytes;
}

export function nested(type: number, ...attributes: Uint8Array[]): Uint8Array {
  return attribute(type | NLA_F_NESTED, concatBytes(...attributes));
}

/** The types and values of attributes in their order, up to the first whose length is wrong. */
export function listAttributes(bytes: Uint8Array): [type: number, value: Uint8Array][] {
  const view = viewOf(bytes);
  const attributes: [number, Uint8Array][] = [];
  for (let at = 0; at + ATTRIBUTE_HEADER_BYTES <= bytes.length;) {
    const length = view.getUint16(at, true);
    if (length < ATTRIBUTE_HEADER_BYTES || at + length > bytes.length) break;
    const type = view.getUint16(at + 2, true) & NLA_TYPE_MASK;
    attributes.push([type, bytes.subarray(at + ATTRIBUTE_HEADER_BYTES, at + length)]);
    at += aligned(length);
  }
  return attributes;
}

/** Attribute values by type. */
export function decodeAttributes(bytes: Uint8Array = new Uint8Array()): Map<number, Uint8Array> {
  return new Map(listAttributes(bytes));
}

/** Reads an attribute that is a string, if it is there. */
export function readString(value: Uint8Array | undefined): string | undefined {
  return value && new TextDecoder().decode(value).split("\0")[0];
}

/** Reads an attribute that is a host-order u32, if it is there and long enough. */
export function readU32(value: Uint8Array | undefined): number | undefined {
  return value && value.length >= 4 ? viewOf(value).getUint32(0, true) : undefined;
}
