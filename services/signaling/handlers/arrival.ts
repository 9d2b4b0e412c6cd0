import type { Carrier } from "../../../shared/bus/contract/forwarder.ts";
import { NULL_HIT } from "../../../shared/net/hit.ts";
import { ipFamily } from "../../../shared/net/ip.ts";
import { HIP_UDP_PORT, type Path, PLAIN_IP } from "../../../shared/net/path.ts";
import { verifyMac } from "../../../shared/wire/mac.ts";
import type { Packet } from "../../../shared/wire/packet.ts";
import { RELAY_FROM, RELAY_HMAC, RELAY_TO } from "../../../shared/wire/parameters/nat.ts";
import { FROM, RVS_HMAC } from "../../../shared/wire/parameters/rendezvous.ts";
import { type Drop, drop } from "../core/outcome.ts";
import type { Arrival } from "../core/way.ts";
import type { Parts } from "./parts.ts";

/** Checks what a server has added to a packet (RFC 8004 §4.3.2, RFC 9028 §4.5), and finds the way back. */
export function arrivalOf(
  { replica, associations, registrations }: Parts,
  packet: Packet,
  path: Path,
  carrier: Carrier,
): Arrival | Drop {
  const { grants } = registrations;
  if (packet.has(RELAY_FROM) || packet.has(RELAY_HMAC)) {
    const vouched = grants.some(({ types, integrity }) =>
      types.some((type) => type !== "rendezvous") && verifyMac(packet, RELAY_HMAC, integrity)
    );
    if (!vouched) return drop("bad-relay-hmac");
    const relayTo = packet.require(RELAY_FROM);
    if (!replica.hearsay.maySendTo(relayTo, path.remote)) return drop("bad-source");
    return { carrier, path: { ...path, relayTo }, relayed: true };
  }
  if (!packet.has(FROM) && !packet.has(RVS_HMAC)) return { carrier, path, relayed: packet.has(RELAY_TO) };

  const grant = grants.find(({ integrity }) => verifyMac(packet, RVS_HMAC, integrity));
  if (!grant) return drop("bad-rvs-hmac");
  if (!grant.types.includes("rendezvous")) {
    associations.find({ local: grant.local, peer: grant.server })?.live?.link.notify("RVS_HMAC_PROHIBITED_WITH_RELAY");
    return drop("bad-rvs-hmac");
  }
  if (packet.receiver === NULL_HIT) return drop("relayed-opportunistic");
  // The server has written the last FROM. Those before it are the caller's word, which could name anyone.
  const address = packet.all(FROM).at(-1);
  if (!address) return { carrier, path, relayed: false };
  // FROM has no port, so the sender is taken to use the one that it had before, or the standard one.
  const known = associations.find({ local: packet.receiver, peer: packet.sender })?.live?.link.routes.path?.remote.port;
  const port = known ?? (path.remote.port === PLAIN_IP ? PLAIN_IP : HIP_UDP_PORT);
  if (!replica.hearsay.maySendTo({ address, port })) return drop("bad-source");
  const source = ipFamily(address) === ipFamily(path.remote.address) ? { local: path.local } : {};
  return { carrier, path: { ...source, remote: { address, port } }, viaRvs: path.remote.address, relayed: false };
}
