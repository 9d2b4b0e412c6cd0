/** The Port Control Protocol's MAP (RFC 6887 §7, §11). */
import { equalBytes } from "@noble/ciphers/utils.js";
import { type IpAddress, ipFromBytes, ipToMappedBytes } from "../../../../shared/net/ip.ts";
import type { Endpoint } from "../../../../shared/net/path.ts";
import { concat, Reader, u16, u32, u8 } from "../../../../shared/wire/bytes.ts";
import { askGateway, SERVER_PORT } from "./datagrams.ts";
import { type Lease, LEASE_SECONDS, type MappingClient, type MappingTarget } from "./gateway.ts";

const VERSION = 2;
const RESPONSE = 0x80;
const Opcode = { ANNOUNCE: 0, MAP: 1 } as const;
const UDP = 17;
export const NONCE_BYTES = 12;
const Bytes = { LEAST: 4, HEADER: 24, MAP: 60, MOST: 1100 } as const;
const NO_PREFERENCE: Endpoint = { address: "0.0.0.0" as IpAddress, port: 0 };

/** By result code (§7.4). */
const results = [
  "SUCCESS",
  "UNSUPP_VERSION",
  "NOT_AUTHORIZED",
  "MALFORMED_REQUEST",
  "UNSUPP_OPCODE",
  "UNSUPP_OPTION",
  "MALFORMED_OPTION",
  "NETWORK_FAILURE",
  "NO_RESOURCES",
  "UNSUPP_PROTOCOL",
  "USER_EX_QUOTA",
  "CANNOT_PROVIDE_EXTERNAL",
  "ADDRESS_MISMATCH",
  "EXCESSIVE_REMOTE_PEERS",
];

export function isPcpAnnouncement(datagram: Uint8Array): boolean {
  return datagram.length >= Bytes.HEADER && datagram[0] === VERSION && datagram[1] === (RESPONSE | Opcode.ANNOUNCE);
}

/** §8.3 and §11.4. Returns nothing for what does not answer this request, and throws for a refusal. */
export function readMapResponse(datagram: Uint8Array, nonce: Uint8Array, innerPort: number): Lease | undefined {
  const { length, 0: version, 1: opcode, 3: result } = datagram;
  if (length < Bytes.LEAST) return undefined;
  // A NAT-PMP gateway says this in its own format, and need not mark it as a response (RFC 6886 §3.5).
  if (results[result] === "UNSUPP_VERSION") throw new Error("not supported");
  if (version !== VERSION || opcode !== (RESPONSE | Opcode.MAP)) return undefined;
  if (length < Bytes.MAP || length > Bytes.MOST || length % 4 !== 0) return undefined;
  const seconds = new Reader(datagram).skip(4).u32();
  const map = new Reader(datagram).skip(Bytes.HEADER);
  if (!equalBytes(map.take(NONCE_BYTES), nonce) || map.u8() !== UDP || map.skip(3).u16() !== innerPort) {
    return undefined;
  }
  if (result !== 0) throw new Error(`refused with ${results[result] ?? `result ${result}`}`);
  return { outer: { port: map.u16(), address: ipFromBytes(map.take(16)) }, seconds };
}

/** Only a request with the nonce that made a mapping can renew or delete it. */
export function pcpClient(target: MappingTarget, nonce: Uint8Array): MappingClient {
  const { inner } = target;
  const ask = (seconds: number, suggested: Endpoint, signal: AbortSignal): Promise<Lease> => {
    const header = concat(u8(VERSION, Opcode.MAP, 0, 0), u32(seconds), ipToMappedBytes(inner.address));
    const map = concat(nonce, u8(UDP, 0, 0, 0), u16(inner.port, suggested.port), ipToMappedBytes(suggested.address));
    const read = (datagram: Uint8Array): Lease | undefined => readMapResponse(datagram, nonce, inner.port);
    return askGateway(target, { port: SERVER_PORT, request: concat(header, map), read }, signal);
  };
  return {
    map: (suggested, signal) => ask(LEASE_SECONDS, suggested ?? { ...NO_PREFERENCE, port: inner.port }, signal),
    release: async (_outer, signal) => void await ask(0, NO_PREFERENCE, signal),
  };
}
