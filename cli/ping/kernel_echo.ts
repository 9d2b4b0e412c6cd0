/** The way that programs take: this host's routes and firewall, the tunnel, and the peer's filter and kernel. */
import { equalBytes } from "@noble/ciphers/utils.js";
import { Errno, SystemError } from "../../shared/linux/errno.ts";
import { SOCK_DGRAM, SOCK_RAW } from "../../shared/linux/libc.ts";
import type { Hit } from "../../shared/net/hit.ts";
import type { Millis } from "../../shared/runtime/clock.ts";
import { DatagramSocket } from "../client/datagram_socket.ts";
import { explainBlockers, readFirewall } from "../firewall/firewall.ts";
import { blockersOf, type TestPacket } from "../firewall/ruleset.ts";
import { hasCapability } from "../node/privileges.ts";
import { misrouting, seesDevice } from "../status/routes.ts";

const IPPROTO_ICMPV6 = 58;
const ECHO_REQUEST = 128;
const ECHO_REPLY = 129;
const ICMP_HEADER_BYTES = 8;
const ATTEMPTS = 3;

export interface Ends {
  readonly device: string;
  readonly local: Hit;
  readonly peer: Hit;
}

export type KernelEcho =
  | { readonly outcome: "answered"; readonly roundTrip: Millis }
  /** The request went into the tunnel, and nothing on this host would keep a reply out. */
  | { readonly outcome: "unanswered" }
  /** `cause` reads "cause; fix". */
  | { readonly outcome: "stopped-here" | "untried"; readonly cause: string };

/** Where this host's firewall drops the request, or its reply. */
async function firewallCause({ device, local, peer }: Ends): Promise<string | undefined> {
  const { tables } = await readFirewall();
  const echo = { device, protocol: "ipv6-icmp", targetPort: 0 } as const;
  const packets: TestPacket[] = [
    { ...echo, direction: "out", source: local, target: peer, state: "new" },
    { ...echo, direction: "in", source: peer, target: local, state: "established" },
  ];
  for (const packet of packets) {
    const { direction } = packet;
    const blockers = blockersOf(tables, packet).filter(({ certain }) => certain);
    if (blockers.length === 0) continue;
    const { chains, fix } = explainBlockers(blockers, { direction, device });
    return `this host's firewall drops the echo ${direction === "out" ? "request" : "reply"} in ${chains}; ${fix}`;
  }
}

/** The kernel fills in the checksum, and for a socket that is not raw the identifier too. */
async function roundTrip(socket: DatagramSocket, timeout: Millis): Promise<Millis | undefined> {
  const request = crypto.getRandomValues(new Uint8Array(ICMP_HEADER_BYTES + 16));
  request.set([ECHO_REQUEST, 0, 0, 0]);
  const data = (message: Uint8Array): Uint8Array => message.subarray(ICMP_HEADER_BYTES);
  const isReply = (message: Uint8Array) => message[0] === ECHO_REPLY && equalBytes(data(message), data(request));
  const timing = { attempts: ATTEMPTS, patience: timeout / ATTEMPTS };
  return (await socket.ask(request, (message) => isReply(message) || undefined, timing))?.roundTrip;
}

/** Sends an ordinary ICMPv6 echo request to the peer's HIT, unless it would leave by another device. */
export async function kernelEcho(ends: Ends, timeout: Millis): Promise<KernelEcho> {
  const { device, peer } = ends;
  if (!seesDevice(device)) return { outcome: "untried", cause: `there is no ${device} in this network namespace` };
  const misrouted = misrouting(peer, device);
  if (misrouted) return { outcome: "stopped-here", cause: misrouted };
  const isRaw = hasCapability("net_raw");
  let refused: string | undefined;
  try {
    using socket = new DatagramSocket({ address: peer, port: 0 }, isRaw ? SOCK_RAW : SOCK_DGRAM, IPPROTO_ICMPV6);
    const time = await roundTrip(socket, timeout);
    if (time !== undefined) return { outcome: "answered", roundTrip: time };
  } catch (error) {
    if (!(error instanceof SystemError)) throw error;
    if (!isRaw && error.errno === Errno.EACCES) return { outcome: "untried", cause: "it needs CAP_NET_RAW" };
    // Any other error is an ICMP message from the peer.
    if (error.errno === Errno.EPERM) refused = `this host's firewall refuses the echo request; run "hipnet doctor"`;
    if (error.errno === Errno.EADDRNOTAVAIL) refused = `this host has no HIT to send from; run "hipnet doctor"`;
  }
  const cause = await firewallCause(ends) ?? refused;
  return cause ? { outcome: "stopped-here", cause } : { outcome: "unanswered" };
}
