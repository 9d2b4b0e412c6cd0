/**
 * The forwarder's own echoes. To any other host they are ordinary ICMPv6 echo requests, which its kernel answers. A
 * forwarder knows them by their first data bytes, and answers on the path that they came by, without the padding.
 */
import { type Addresses, icmpMessage } from "./build.ts";
import { Icmp6Type, ICMP_HEADER_BYTES } from "./headers.ts";

export const EchoPurpose = { PROBE: 1, PING: 2, MTU: 3, ABILITIES: 4, LEADING_PROBE: 5 } as const;

/**
 * The bits of the byte that a forwarder adds to its answers: it passes ECN marks on, and it routes to some subnet, or to
 * the internet, for the host that asked. Any other host returns the request, which has no such byte or a zero.
 */
export const Ability = { ECN: 1, SUBNETS: 2, INTERNET: 4 } as const;

const MARK = new TextEncoder().encode("hipnet?");
export const ECHO_PURPOSE_AT = ICMP_HEADER_BYTES + MARK.length;
export const ECHO_BYTES = ECHO_PURPOSE_AT + 1;

export function ownEcho(hits: Addresses, type: number, purpose: number, id: number, length = ECHO_BYTES): Uint8Array {
  const body = new Uint8Array(length - ICMP_HEADER_BYTES);
  body.set(MARK);
  body[MARK.length] = purpose;
  return icmpMessage(hits, { type, code: 0, rest: id, body });
}

export function ownEchoReply(hits: Addresses, purpose: number, id: number, abilities: number): Uint8Array {
  return icmpMessage(hits, {
    type: Icmp6Type.ECHO_REPLY,
    code: 0,
    rest: id,
    body: Uint8Array.of(...MARK, purpose, abilities),
  });
}

/** The ICMPv6 echo request or reply at `at` is a forwarder's own. */
export function isOwnEcho(bytes: Uint8Array, at: number, length: number): boolean {
  if (length < ECHO_BYTES) return false;
  for (let i = 0; i < MARK.length; i++) if (bytes[at + ICMP_HEADER_BYTES + i] !== MARK[i]) return false;
  return true;
}
