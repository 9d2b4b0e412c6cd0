import { Buffer } from "node:buffer";
import type { Frame } from "./capture_file.ts";

/** A message on one of a node's subjects, or the login of a NATS client. */
const MARKS = ["PUB hip.", "MSG hip.", 'CONNECT {"'];
/** The link, IP and TCP headers lie within this many bytes. */
const HEAD_BYTES = 160;

/** For tcpdump. It leaves the bus out. */
export const HIP_FILTER = "'udp or proto 139 or proto 50'";

export const BUS_WARNING = "this capture holds traffic of a node's bus, from the loopback interface, and so may hold " +
  `ESP keys and the bus's passwords; do not share it, and capture with the filter ${HIP_FILTER}`;

export function isBusTraffic({ bytes }: Frame): boolean {
  const head = Buffer.from(bytes.buffer, bytes.byteOffset, Math.min(bytes.length, HEAD_BYTES));
  return MARKS.some((mark) => head.includes(mark));
}
