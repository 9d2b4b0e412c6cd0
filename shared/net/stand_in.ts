/**
 * The websocket service gives each connection a UDP socket on loopback, its stand-in, so that to the other services it
 * is one more endpoint. A stand-in means something only on this host. A server names one to others by an alias.
 */
import { type IpAddress, ipFromBytes, ipToBytes } from "./ip.ts";

/** Above Linux's ephemeral ports, and below the spare ones. */
export const STAND_IN_PORT = 61_439;

/** The address at which the forwarder is reached from a stand-in. */
export const LOOPBACK = "127.0.0.1" as IpAddress;
export const LOOPBACK_INDEX = 1;

/** Stand-ins lie in 127.128.0.0/9 if this host has dialled, and in 127.64.0.0/10 if it has accepted. */
const firstOfSecondByte = { dialled: 128, accepted: 64 } as const;
type Side = keyof typeof firstOfSecondByte;

/** Aliases lie in the discard prefix (RFC 6666), so a packet that is sent straight to one goes nowhere. */
const ALIAS_PREFIX = ipToBytes("100::" as IpAddress).subarray(0, 13);

interface Endpoint {
  readonly address: IpAddress;
  readonly port: number;
}

/** The stand-in that the first three bytes of a hash choose. */
export function standInFor(side: Side, [high, middle, low]: Uint8Array): Endpoint {
  const first = firstOfSecondByte[side];
  // 127.255.255.255 is a broadcast address.
  return { address: ipFromBytes(Uint8Array.of(127, first + high % first, middle, low % 255)), port: STAND_IN_PORT };
}

/** Which side of a WebSocket this host is on, if the endpoint is a stand-in. */
export function sideOf({ address, port }: Endpoint): Side | undefined {
  if (port !== STAND_IN_PORT || !address.startsWith("127.")) return undefined;
  const [, second] = ipToBytes(address);
  return second >= firstOfSecondByte.dialled
    ? "dialled"
    : second >= firstOfSecondByte.accepted
    ? "accepted"
    : undefined;
}

export function isStandIn(endpoint: Endpoint): boolean {
  return sideOf(endpoint) !== undefined;
}

export function isAlias(address: IpAddress): boolean {
  return /^100::[0-9a-f]{1,2}:[0-9a-f]{1,4}$/.test(address);
}

/** Some part of the path is a WebSocket: this host's own, or the peer's to its relay. */
export function usesWebSocket({ remote, relayTo }: { remote: Endpoint; relayTo?: Endpoint }): boolean {
  return isStandIn(remote) || isAlias((relayTo ?? remote).address);
}

/** An endpoint as other hosts may be told it. */
export function withAlias(endpoint: Endpoint): Endpoint {
  if (!isStandIn(endpoint)) return endpoint;
  const address = ipFromBytes(Uint8Array.of(...ALIAS_PREFIX, ...ipToBytes(endpoint.address).subarray(1)));
  return { address, port: STAND_IN_PORT };
}

/** The accepted connection that a relay's client means by an alias, or nothing if the endpoint is no such alias. */
export function behindAlias({ address, port }: Endpoint): Endpoint | undefined {
  if (!isAlias(address)) return undefined;
  const standIn = { address: ipFromBytes(Uint8Array.of(127, ...ipToBytes(address).subarray(13))), port };
  return sideOf(standIn) === "accepted" ? standIn : undefined;
}
