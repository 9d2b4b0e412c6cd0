import type { Hit } from "../../../shared/net/hit.ts";

/** Where every made-up client is registered, on the host that sends the load. */
export const SINK_PORT = 20500;

export const clientHit = (n: number): Hit =>
  `2001:22:1:${(1 + (n >> 15)).toString(16)}::${(1 + (n & 0x7fff)).toString(16)}` as Hit;
