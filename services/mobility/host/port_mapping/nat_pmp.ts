/** The NAT Port Mapping Protocol (RFC 6886 §3). */
import { type IpAddress, ipFromBytes } from "../../../../shared/net/ip.ts";
import { concat, Reader, u16, u32, u8 } from "../../../../shared/wire/bytes.ts";
import { askGateway, SERVER_PORT } from "./datagrams.ts";
import { LEASE_SECONDS, type MappingClient, type MappingTarget } from "./gateway.ts";

const VERSION = 0;
const RESPONSE = 0x80;
const operations = { address: { opcode: 0, responseBytes: 12 }, mapUdp: { opcode: 1, responseBytes: 16 } } as const;
type Operation = typeof operations[keyof typeof operations];

/** By result code (§3.5). */
const results = [
  "Success",
  "Unsupported Version",
  "Not Authorized",
  "Network Failure",
  "Out of resources",
  "Unsupported opcode",
];

function answers(datagram: Uint8Array, { opcode, responseBytes }: Operation): boolean {
  return datagram[0] === VERSION && datagram[1] === (RESPONSE | opcode) && datagram.length >= responseBytes;
}

export function isNatPmpAnnouncement(datagram: Uint8Array): boolean {
  return answers(datagram, operations.address);
}

/** What follows the result code and the epoch. Returns nothing for another message, and throws for a refusal. */
function bodyOf(datagram: Uint8Array, operation: Operation): Reader | undefined {
  // A gateway that speaks only PCP says so in that protocol's format, where the result code ends at the same byte.
  if (results[datagram[3]] === "Unsupported Version") throw new Error("not supported");
  if (!answers(datagram, operation)) return undefined;
  const reader = new Reader(datagram).skip(2);
  const result = reader.u16();
  if (result !== 0) throw new Error(`refused with ${results[result] ?? `result ${result}`}`);
  return reader.skip(4);
}

export function readAddressResponse(datagram: Uint8Array): IpAddress | undefined {
  const body = bodyOf(datagram, operations.address);
  return body && ipFromBytes(body.take(4));
}

export function readPortResponse(
  datagram: Uint8Array,
  innerPort: number,
): { port: number; seconds: number } | undefined {
  const body = bodyOf(datagram, operations.mapUdp);
  return body?.u16() === innerPort ? { port: body.u16(), seconds: body.u32() } : undefined;
}

export function natPmpClient(target: MappingTarget): MappingClient {
  const { inner } = target;
  const askPort = (port: number, seconds: number, signal: AbortSignal): Promise<{ port: number; seconds: number }> => {
    const request = concat(u8(VERSION, operations.mapUdp.opcode, 0, 0), u16(inner.port, port), u32(seconds));
    return askGateway(target, { port: SERVER_PORT, request, read: (got) => readPortResponse(got, inner.port) }, signal);
  };
  return {
    async map(suggested, signal) {
      const request = u8(VERSION, operations.address.opcode);
      const address = await askGateway(target, { port: SERVER_PORT, request, read: readAddressResponse }, signal);
      const { port, seconds } = await askPort((suggested ?? inner).port, LEASE_SECONDS, signal);
      return { outer: { address, port }, seconds };
    },
    release: async (_outer, signal) => void await askPort(0, 0, signal),
  };
}
