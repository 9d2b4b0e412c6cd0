import { openNat, prefixesAdvertised, solicitRouters } from "../../../../shared/bus/contract/edge.ts";
import { type IpAddress, ipFamily } from "../../../../shared/net/ip.ts";
import type { Context } from "../../../../shared/runtime/context.ts";
import { TokenBucket } from "../../../../shared/runtime/token_bucket.ts";
import { concat, u16, u8 } from "../../../../shared/wire/bytes.ts";
import { Protocol, UDP_HEADER_BYTES } from "../../packet/headers.ts";
import { advertisedPrefixes, ROUTER_SOLICITATION } from "../../packet/router_advertisement.ts";
import { listenToAdvertisements, ON_LINK_HOPS } from "./advertisements.ts";
import { sendRaw } from "./raw_socket.ts";

const ALL_ROUTERS = "ff02::2" as IpAddress;
const ADVERTISEMENTS_PER_SECOND = 10;
/** The one byte of a NAT keepalive (RFC 3948 §2.3). */
const KEEPALIVE = u8(0xff);

/** Sends and receives for mobility what takes a raw socket, which that service may not open. */
export function runErrands({ bus, clock, counters }: Context): void {
  const rate = new TokenBucket(ADVERTISEMENTS_PER_SECOND, ADVERTISEMENTS_PER_SECOND);
  const heard = (ifindex: number, message: Uint8Array): void => {
    const prefixes = advertisedPrefixes(message);
    if (prefixes.length === 0) return;
    if (rate.take(clock.now())) bus.send(prefixesAdvertised, { ifindex, prefixes });
    else counters.drop("icmp-rate");
  };
  let listening = false;
  bus.on(solicitRouters, ({ ifindex }) => {
    if (!listening) listenToAdvertisements(heard);
    listening = true;
    // The kernel fills in the checksum.
    const payload = u8(ROUTER_SOLICITATION, 0, 0, 0, 0, 0, 0, 0);
    const sent = sendRaw({ protocol: Protocol.ICMPV6, target: ALL_ROUTERS, ifindex, hops: ON_LINK_HOPS, payload });
    if (!sent) counters.drop("send-failed");
  });
  bus.on(openNat, ({ local, remote, ifindex, hops }) => {
    const payload = concat(u16(local.port, remote.port, UDP_HEADER_BYTES + KEEPALIVE.length, 0), KEEPALIVE);
    const sent = ipFamily(local.address) === 4 && ipFamily(remote.address) === 4 &&
      sendRaw({ protocol: Protocol.UDP, source: local.address, target: remote.address, ifindex, hops, payload });
    if (!sent) counters.drop("send-failed");
  });
}
