/** ICMP between the LSIs that a program sees and the HITs on the wire, after RFC 7915 §4.2 and §5.2. */
import { type Addresses, icmpMessage, ipPacket, MAX_QUOTE_BYTES, splitIpPacket } from "./build.ts";
import {
  Icmp,
  Icmp4Type,
  Icmp4Unreachable,
  Icmp6Type,
  Icmp6Unreachable,
  ICMP_HEADER_BYTES,
  Protocol,
} from "./headers.ts";

/** Pairs of an ICMPv4 code and its ICMPv6 counterpart. Any other code becomes the first. */
const unreachableCodes = [
  [Icmp4Unreachable.HOST, Icmp6Unreachable.ADDRESS],
  [Icmp4Unreachable.PORT, Icmp6Unreachable.PORT],
  [Icmp4Unreachable.PROHIBITED, Icmp6Unreachable.PROHIBITED],
] as const;

/** Rewrites a Destination Unreachable, and the packet that it quotes, for the IP version of `addresses`. */
export function translateUnreachable(message: Uint8Array, addresses: Addresses): Uint8Array | undefined {
  const quoted = splitIpPacket(message.subarray(ICMP_HEADER_BYTES));
  if (!quoted) return undefined;
  const toIpv4 = addresses.source.length === 4;
  const [from, to] = toIpv4 ? [1, 0] : [0, 1];
  const codes = unreachableCodes.find((pair) => pair[from] === message[Icmp.CODE]) ?? unreachableCodes[0];
  const back = { source: addresses.target, target: addresses.source };
  const isEcho = toIpv4 && quoted.protocol === Protocol.ICMPV6;
  const payload = isEcho
    ? Uint8Array.of(Icmp4Type.ECHO, ...quoted.payload.subarray(1, ICMP_HEADER_BYTES))
    : quoted.payload;
  const body = ipPacket(back, isEcho ? Protocol.ICMP : quoted.protocol, payload, quoted.length);
  return icmpMessage(addresses, {
    type: toIpv4 ? Icmp4Type.UNREACHABLE : Icmp6Type.UNREACHABLE,
    code: codes[to],
    rest: 0,
    body: body.subarray(0, MAX_QUOTE_BYTES[4]),
  });
}
