/** RFC 8046 §4, with the transport address of RFC 9028 §5.7. */
import { type IpAddress, ipFromBytes, ipToMappedBytes } from "../../net/ip.ts";
import { concat, Reader, u16, u32, u8 } from "../bytes.ts";
import { parameter } from "../tlv.ts";

export const UDP = 17;

const trafficTypes = ["both", "signaling", "data"] as const;
const candidateKinds = ["host", "reflexive", "peer-reflexive", "relayed"] as const;

/** Type 0 has neither `spi` nor `candidate`, type 1 has `spi`, and type 2 has both. */
export interface WireLocator {
  readonly address: IpAddress;
  readonly traffic: typeof trafficTypes[number];
  readonly preferred: boolean;
  readonly lifetime: number;
  readonly spi?: number;
  readonly candidate?: { port: number; kind: typeof candidateKinds[number]; priority: number };
}

export interface LocatorSet {
  readonly locators: readonly WireLocator[];
  /** Entries of a type that hipnet does not know, as they were received. */
  readonly unsupported?: readonly { preferred: boolean; bytes: Uint8Array }[];
}

export const readAddress = (r: Reader): IpAddress => ipFromBytes(r.take(16));

function readBody(type: number, r: Reader): Pick<WireLocator, "address" | "spi" | "candidate"> | undefined {
  if (type === 0) return { address: readAddress(r) };
  if (type === 1) return { spi: r.u32(), address: readAddress(r) };
  if (type !== 2) return undefined;
  const [port, protocol, kind, priority] = [r.u16(), r.u8(), candidateKinds.at(r.u8()), r.u32()];
  if (protocol !== UDP || !kind) return undefined;
  return { candidate: { port, kind, priority }, spi: r.u32(), address: readAddress(r) };
}

function writeLocator({ address, traffic, preferred, lifetime, spi, candidate }: WireLocator): Uint8Array {
  const type = candidate ? 2 : spi === undefined ? 0 : 1;
  const body = concat(
    candidate
      ? concat(u16(candidate.port), u8(UDP, candidateKinds.indexOf(candidate.kind)), u32(candidate.priority))
      : u8(),
    type === 0 ? u8() : u32(spi ?? 0),
    ipToMappedBytes(address),
  );
  return concat(u8(trafficTypes.indexOf(traffic), type, body.length / 4, Number(preferred)), u32(lifetime), body);
}

export const LOCATOR_SET = parameter<LocatorSet>(193, "LOCATOR_SET", {
  read(r): LocatorSet {
    const locators: WireLocator[] = [];
    const unsupported = [];
    while (r.remaining > 0) {
      const head = r.take(8);
      const [trafficType, type, words, flags] = head;
      const bytes = r.take(words * 4);
      const [traffic, preferred] = [trafficTypes.at(trafficType), (flags & 1) === 1];
      const body = readBody(type, new Reader(bytes));
      if (body && traffic) locators.push({ traffic, preferred, lifetime: new Reader(head).skip(4).u32(), ...body });
      else unsupported.push({ preferred, bytes: concat(head, bytes) });
    }
    return { locators, unsupported };
  },
  write: ({ locators }) => concat(...locators.map(writeLocator)),
});
