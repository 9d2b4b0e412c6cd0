/** RFC 9028 §5. */
import { ipToMappedBytes } from "../../net/ip.ts";
import { type Endpoint, PLAIN_IP } from "../../net/path.ts";
import { concat, type Reader, u16, u32, u8 } from "../bytes.ts";
import { parameter } from "../tlv.ts";
import { MAX_CHOICES, opaque, uint32 } from "./base.ts";
import { readAddress, UDP } from "./locator_set.ts";

export const natModes = { udpEncapsulation: 1, iceHipUdp: 3 } as const;

export const NAT_TRAVERSAL_MODE = parameter<readonly number[]>(608, "NAT_TRAVERSAL_MODE", {
  read: (r) => r.skip(2).list(() => r.u16()).slice(0, MAX_CHOICES),
  write: (modes) => u16(0, ...modes),
});

export const TRANSACTION_PACING = parameter(610, "TRANSACTION_PACING", uint32);

const endpoint = {
  read: (r: Reader): Endpoint => ({ port: r.u16(), address: readAddress(r.skip(2)) }),
  write: ({ address, port }: Endpoint): Uint8Array =>
    concat(u16(port), u8(port === PLAIN_IP ? 0 : UDP, 0), ipToMappedBytes(address)),
};

export const REG_FROM = parameter(950, "REG_FROM", endpoint);
export const RELAYED_ADDRESS = parameter(4650, "RELAYED_ADDRESS", endpoint);
export const MAPPED_ADDRESS = parameter(4660, "MAPPED_ADDRESS", endpoint);

/** The SPIs are named as the relay's client sees them. */
export interface PeerPermission {
  readonly reflexive: Endpoint;
  readonly peer: Endpoint;
  readonly outboundSpi: number;
  readonly inboundSpi: number;
}

function readPermission(r: Reader): PeerPermission {
  const [reflexivePort, peerPort] = [r.u16(), r.u16()];
  return {
    reflexive: { port: reflexivePort, address: readAddress(r.skip(4)) },
    peer: { port: peerPort, address: readAddress(r) },
    outboundSpi: r.u32(),
    inboundSpi: r.u32(),
  };
}

function writePermission({ reflexive, peer, outboundSpi, inboundSpi }: PeerPermission): Uint8Array {
  const addresses = [reflexive.address, peer.address].map(ipToMappedBytes);
  return concat(u16(reflexive.port, peer.port), u8(UDP, 0, 0, 0), ...addresses, u32(outboundSpi, inboundSpi));
}

export const PEER_PERMISSION = parameter<readonly PeerPermission[]>(4680, "PEER_PERMISSION", {
  read: (r) => r.list(() => readPermission(r)),
  write: (permissions) => concat(...permissions.map(writePermission)),
});

export const CANDIDATE_PRIORITY = parameter(4700, "CANDIDATE_PRIORITY", uint32);
export const NOMINATE = parameter<true>(4710, "NOMINATE", { read: () => true, write: () => u32(0) });
export const RELAY_FROM = parameter(63998, "RELAY_FROM", endpoint);
export const RELAY_TO = parameter(64002, "RELAY_TO", endpoint);
export const RELAY_HMAC = parameter(65520, "RELAY_HMAC", opaque);
