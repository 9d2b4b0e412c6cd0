/** The nftables rules that keep HITs, LSIs and members' addresses off the network, and hipnet's own packets out of the TUN device. */
import { SOCKET_MARK } from "../../../../shared/linux/socket_mark.ts";
import {
  accept,
  counter,
  drop,
  failsReversePath,
  inputIs,
  inputIsEthernet,
  inputIsNot,
  inputKindIs,
  LOOPBACK,
  markIs,
  type NftChain,
  type NftRule,
  type NftTable,
  outputIs,
  outputIsNot,
  rule,
  sourceIn,
  targetIn,
  targetIsNotLocal,
  type Word,
} from "./nft_expressions.ts";
import type { Prefix } from "../../../../shared/net/prefix.ts";

/** Before connection tracking and NAT. */
const PRIORITY = -300;
/** The kinds of Ethernet interface behind which a host keeps its containers and virtual machines. "tun" is a TAP. */
const CONTAINER_KINDS = ["bridge", "veth", "netkit", "openvswitch", "tun"];

export interface Guarded {
  /** The prefixes that belong in the TUN device and nowhere else. */
  readonly prefixes: readonly Prefix[];
  /** This node's addresses that a real network has taken. The packet threads still take them for this node. */
  readonly lost: readonly Prefix[];
  /** The matches for what a gateway forwards into the device beside its containers' packets. */
  readonly admitted: readonly Word[];
  /** The interfaces that have a default route. */
  readonly uplinks: readonly number[];
}

function chain(hook: NftChain["hook"], rules: NftRule[]): NftChain {
  return { name: hook, type: "filter", hook, priority: PRIORITY, rules };
}

/**
 * The guard itself, and then the check of forwarded sources. That check has a table of its own because it needs the
 * kernel's `fib` and `iifkind`, and a kernel without them must still get the guard.
 */
export function guardTables(device: string, tun: number, guarded: Guarded): [NftTable, NftTable] {
  const { prefixes, lost, admitted, uplinks } = guarded;
  const dropClaims = prefixes.flatMap((prefix) => [
    rule(sourceIn(prefix), counter, drop),
    rule(targetIn(prefix), counter, drop),
  ]);
  // The mark outlives encapsulation, so this also stops a packet that a tunnel between two HITs has wrapped.
  const dropLoop = rule(markIs(SOCKET_MARK), outputIs(tun), counter, drop);
  const guard = [
    chain("input", [rule(inputIs(tun), accept), rule(inputIs(LOOPBACK), accept), ...dropClaims]),
    chain("output", [dropLoop, rule(outputIs(tun), accept), rule(outputIs(LOOPBACK), accept), ...dropClaims]),
    // A container's packet passes here with its own source, and is masqueraded as a HIT or an LSI only afterwards.
    chain("forward", [
      dropLoop,
      ...prefixes.flatMap((prefix) => [
        rule(inputIsNot(tun), sourceIn(prefix), counter, drop),
        rule(outputIsNot(tun), targetIn(prefix), counter, drop),
      ]),
      ...lost.flatMap((address) => [
        rule(outputIs(tun), sourceIn(address), counter, drop),
        rule(inputIs(tun), targetIn(address), counter, drop),
      ]),
    ]),
  ];
  // A neighbour that sent with a container's address would be masqueraded like the container.
  const dropFalseSources = prefixes.map((prefix) =>
    rule(targetIn(prefix), targetIsNotLocal, failsReversePath, counter, drop)
  );
  // A rule that masquerades every source would make a neighbour this host, even under the neighbour's own address.
  const admitOnlyContainers = [
    rule(outputIsNot(tun), accept),
    rule(inputIs(tun), accept),
    ...admitted.map((match) => rule(match, accept)),
    ...uplinks.map((uplink) => rule(inputIs(uplink), counter, drop)),
    ...CONTAINER_KINDS.map((kind) => rule(inputIsEthernet, inputKindIs(kind), accept)),
    rule(counter, drop),
  ];
  return [
    { name: `hipnet_${device}`, chains: guard },
    {
      name: `hipnet_${device}_sources`,
      chains: [
        chain("prerouting", [rule(inputIs(tun), accept), ...dropFalseSources]),
        chain("forward", admitOnlyContainers),
      ],
    },
  ];
}

export const OVERLAPS_TABLE = "hipnet_overlaps";

/** Keeps peers from speaking for real networks that the packet threads take for theirs. */
export function overlapsTable(tun: number, networks: readonly Prefix[]): NftTable {
  const rules = networks.map((network) => rule(inputIs(tun), sourceIn(network), counter, drop));
  return { name: OVERLAPS_TABLE, chains: [chain("prerouting", rules)] };
}
