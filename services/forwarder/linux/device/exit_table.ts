/** The nftables rules that keep a host's traffic, and its DNS, from going round its exit. No I/O. */
import { SOCKET_MARK } from "../../../../shared/linux/socket_mark.ts";
import { DNS_PORT } from "../../../../shared/net/device_dns.ts";
import { EXIT_DNS_ADDRESSES, OWN_QUERY_PORTS } from "../../../../shared/net/exit_dns.ts";
import type { IpAddress } from "../../../../shared/net/ip.ts";
import { hostPrefix, type Prefix, prefixFamily } from "../../../../shared/net/prefix.ts";
import { Protocol } from "../../packet/headers.ts";
import * as nft from "./nft_expressions.ts";
import { accept, chain, counter, drop, LOOPBACK, type NftRule, type NftTable, rule } from "./nft_expressions.ts";
import { PrefixSet } from "./prefix_set.ts";
import { EVERYTHING, ExitMark, OWN_USERS, PRIVATE_BLOCKS } from "./subnet_plan.ts";

export const EXIT_TABLE = "hipnet_exit";

/** In a TCP connection's mark: its SYN came from outside. The direction of one first seen in mid-stream says nothing. */
const OPENED_OUTSIDE = 0x1000;
const DNS_OVER_TLS_PORT = 853;
const DhcpPort = { SERVER: 67, CLIENT: 68 } as const;

export interface ExitWishes {
  readonly tun: number;
  /** This host's address in the tunnel, for each family that has one yet. */
  readonly sources: readonly IpAddress[];
  /** The networks that stay outside the exit. */
  readonly local: readonly Prefix[];
  readonly uplinks: readonly number[];
  /** The attached networks of those. */
  readonly onUplinks: readonly Prefix[];
  /** What leads to other peers than the exit. */
  readonly viaPeers: readonly Prefix[];
  /** The TCP ports that had connections from outside when the exit was turned on. */
  readonly servedPorts: readonly number[];
}

export function exitTable(wishes: ExitWishes): NftTable {
  const { tun, sources, local, uplinks, servedPorts } = wishes;
  const [tcp, udp] = [nft.protocolIs(Protocol.TCP), nft.protocolIs(Protocol.UDP)];
  const staysInside = [rule(nft.outputIs(tun), accept), rule(nft.outputIs(LOOPBACK), accept)];
  const ownPackets = [
    rule(nft.markIs(SOCKET_MARK), accept),
    ...OWN_USERS.map((uid) => rule(nft.userIs(uid), accept)),
    ...[tcp, udp].map((protocol) =>
      rule(protocol, nft.targetPortIs(DNS_PORT), nft.sourcePortIn(...OWN_QUERY_PORTS), accept)
    ),
  ];
  const exitDns = Object.values(EXIT_DNS_ADDRESSES).map((address) => nft.targetIn(hostPrefix(address)));
  const sentBack = nft.markIs(ExitMark.THROUGH);
  const [hostsQueries, containersQueries] = redirectedQueries(wishes);
  return {
    name: EXIT_TABLE,
    chains: [
      // A socket that is bound to a real address has been routed as without an exit. The mark has it routed anew.
      chain("route", "output", [
        ...staysInside,
        ...ownPackets,
        ...local.map((prefix) => rule(nft.targetIn(prefix), accept)),
        rule(nft.isReply, nft.protocolIsNot(Protocol.TCP), accept),
        rule(nft.isReply, nft.connectionMarkHas(OPENED_OUTSIDE), accept),
        ...servedPorts.map((port) => rule(tcp, nft.sourcePortIn(port, port), accept)),
        rule(udp, nft.sourcePortIn(DhcpPort.CLIENT, DhcpPort.CLIENT), nft.targetPortIs(DhcpPort.SERVER), accept),
        rule(nft.setMark(ExitMark.THROUGH)),
      ]),
      chain("filter", "prerouting", [
        rule(nft.inputIs(tun), accept),
        // A container's answer to a connection from outside.
        rule(nft.isReply, nft.markIs(0), nft.setMark(ExitMark.OUTSIDE)),
        // With `src_valid_mark`, a strict rp_filter then expects that answer to leave by the uplink.
        ...uplinks.map((uplink) => rule(nft.inputIs(uplink), nft.markIs(0), nft.setMark(ExitMark.OUTSIDE))),
        rule(tcp, nft.lacksSyn, accept),
        rule(tcp, nft.stateIs("new"), nft.addConnectionMark(OPENED_OUTSIDE)),
      ]),
      chain("nat", "output", [rule(nft.outputIs(LOOPBACK), accept), ...ownPackets, ...hostsQueries]),
      chain("nat", "prerouting", containersQueries),
      chain("filter", "output", [
        ...staysInside,
        rule(sentBack, accept),
        // A server on the local network would look the names up in the open. A client that may, then uses port 53.
        rule(tcp, nft.targetPortIs(DNS_OVER_TLS_PORT), counter, nft.resetTcp),
      ]),
      // No mark moves a socket that is bound to an interface.
      chain("filter", "postrouting", [...staysInside, ...[sentBack, ...exitDns].map((it) => rule(it, counter, drop))]),
      chain(
        "nat",
        "postrouting",
        sources.flatMap((source) => {
          const family = prefixFamily(source);
          return [
            [...sentBack, ...nft.targetIn(EVERYTHING[family])],
            nft.targetIn(hostPrefix(EXIT_DNS_ADDRESSES[family])),
          ]
            .map((match) => rule(nft.outputIs(tun), match, nft.changeSourceTo(source)));
        }),
      ),
    ],
  };
}

/** Sends to the exit's resolver what is meant for a DNS server that the exit cannot reach. */
function redirectedQueries({ tun, local, onUplinks, viaPeers }: ExitWishes): [host: NftRule[], containers: NftRule[]] {
  const onlyDns = [
    rule(nft.protocolIsNot(Protocol.TCP), nft.protocolIsNot(Protocol.UDP), accept),
    rule(nft.targetPortIsNot(DNS_PORT), accept),
  ];
  const redirect = (prefix: Prefix): NftRule =>
    rule(nft.targetIn(prefix), counter, nft.changeTargetTo(EXIT_DNS_ADDRESSES[prefixFamily(prefix)]));
  return [
    [
      ...onlyDns,
      ...viaPeers.map((prefix) => rule(nft.outputIs(tun), nft.targetIn(prefix), accept)),
      ...new PrefixSet([...local, ...PRIVATE_BLOCKS]).prefixes.map(redirect),
    ],
    [
      ...onlyDns,
      ...onUplinks.filter((prefix) => local.includes(prefix)).map((prefix) =>
        rule(nft.inputKindIs("bridge"), nft.sourceNotIn(prefix), nft.targetIsNotLocal, redirect(prefix))
      ),
    ],
  ];
}
