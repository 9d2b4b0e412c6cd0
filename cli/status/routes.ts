/** Asks this host's kernel where it would send a program's packets for a peer. */
import { decodeRouteAnswer, encodeRouteQuery } from "../../services/forwarder/linux/device/routing.ts";
import type { Settings } from "../../shared/config/settings.ts";
import { errnoName, SystemError } from "../../shared/linux/errno.ts";
import { cString, libc } from "../../shared/linux/libc.ts";
import { Rtm } from "../../shared/linux/netlink.ts";
import { NetlinkSocket } from "../../shared/linux/netlink_socket.ts";
import type { IpAddress } from "../../shared/net/ip.ts";
import { LsiPool } from "../../shared/net/lsi.ts";
import type { Status } from "./report.ts";

const MAX_PEERS_REPORTED = 4;

/** A HIT and an LSI that stand for those of any peer. */
export function anyPeerAddresses({ lsi_prefix }: Settings): [hit: IpAddress, lsi: IpAddress] {
  return ["2001:22::1" as IpAddress, new LsiPool(lsi_prefix).at(0)];
}

/** Why a packet for the address would not go into the device, as "cause; fix". Policy rules count too. */
export function misrouting(address: IpAddress, device: string): string | undefined {
  const fix = `"ip route get ${address}" and "ip rule" show what takes it`;
  const netlink = new NetlinkSocket();
  try {
    const [route] = netlink.request("find a route", Rtm.GETROUTE, 0, encodeRouteQuery(address));
    const index = decodeRouteAnswer(route.payload);
    return index === libc.if_nametoindex(cString(device)) ? undefined : `${address} is routed past ${device}; ${fix}`;
  } catch (error) {
    if (!(error instanceof SystemError)) throw error;
    return `${address} has no route into ${device} (${errnoName(error.errno)}); ${fix}`;
  } finally {
    netlink.close();
  }
}

/** False where the command runs in another network namespace than the node, as it can with an external bus. */
export function seesDevice(device: string): boolean {
  return libc.if_nametoindex(cString(device)) !== 0;
}

/** The forwarder looks up its prefixes as a whole. This finds a route or a rule that takes away a single peer. */
export function misroutedPeers({ forwarder, peers }: Status): string[] {
  if (!forwarder || forwarder.host?.routed === false || !seesDevice(forwarder.device)) return [];
  // An LSI that has given way to a real network is a problem of its own.
  const conflicts = (lsi: IpAddress) => forwarder.host?.lsi_conflicts.some((net) => new LsiPool(net).contains(lsi));
  return peers.flatMap(({ name, hit, lsi }) =>
    [hit, ...lsi && !conflicts(lsi as IpAddress) ? [lsi as IpAddress] : []].flatMap((address) =>
      misrouting(address, forwarder.device) ?? []
    )
      .map((problem) => name ? `${name}'s address ${problem}` : problem)
  ).slice(0, MAX_PEERS_REPORTED);
}
