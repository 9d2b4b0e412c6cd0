/** What the tests of mobility ask of a node, and the networks that several of them use. */
import assert from "node:assert/strict";
import { announce, type Locator, mobilityStatus, type MobilityView } from "../../../shared/bus/contract/mobility.ts";
import type { AssociationView } from "../../../shared/bus/contract/signaling.ts";
import type { Path } from "../../../shared/net/path.ts";
import { type Millis, seconds } from "../../../shared/runtime/clock.ts";
import { Packet } from "../../../shared/wire/packet.ts";
import { hipPacketOf, ip } from "../rig/datagram.ts";
import type { Interface } from "../rig/host.ts";
import type { Sent } from "../rig/network.ts";
import type { Node } from "../rig/node.ts";
import { assertDelivers, connect, type StoryOptions, type TwoHosts, twoHosts } from "../rig/stories.ts";

export function statusOf(node: Node, peer: Node): MobilityView {
  const [view] = node.request(mobilityStatus, { offset: 0, peer: peer.hit }).associations;
  assert.ok(view, `${node.name} has no association with ${peer.name}`);
  return view;
}

/** The states of the peer's locators, by address. */
export function locatorsOf(node: Node, peer: Node): Record<string, string> {
  return Object.fromEntries(statusOf(node, peer).locators.map(({ address, state }) => [address, state]));
}

/** Each path in use, as "source > destination". */
export function pathsOf(node: Node, peer: Node): string[] {
  return statusOf(node, peer).paths.filter(({ inUse }) => inUse).map(({ path }) =>
    `${path.local} > ${path.remote.address}`
  );
}

export function assertBothWays(alice: Node, bob: Node, within?: Millis): void {
  assertDelivers(alice, bob, within);
  assertDelivers(bob, alice, within);
}

export function assertAtMost(measured: number, bound: number, what: string): void {
  assert.ok(measured <= bound, `${what}: ${measured} is more than ${bound}`);
}

export function packetOf(datagram: Sent): Packet {
  return Packet.parse(hipPacketOf(datagram)!);
}

/** The SPI of an ESP datagram. */
export function spiOf({ payload }: Sent): number {
  return new DataView(payload.buffer, payload.byteOffset).getUint32(0);
}

/** Alice has a second uplink, 192.0.3.1, which her routes rank after eth0. */
export function multihomed(options: StoryOptions = {}): TwoHosts & { eth1: Interface } {
  const story = twoHosts(options);
  return connect({ ...story, eth1: story.alice.host.addInterface("eth1", ["192.0.3.1"]) });
}

/** Has a node's signaling announce whatever the test likes, as another implementation might. */
export function claim(
  node: Node,
  peer: Node,
  entries: (Partial<Omit<Locator, "address">> & { address: string })[],
): void {
  const locators = entries.map((entry): Locator => (
    { traffic: "both", preferred: false, lifetime: 3600, ...entry, address: ip(entry.address) }
  ));
  const { exchange } = node.association(peer)!.session!;
  const paths = [{ remote: { address: peer.address, port: peer.settings.port } }];
  node.bus.send(announce, { local: node.hit, peer: peer.hit, exchange, locators, paths });
  node.net.runFor(seconds(0.5));
}

/** What signaling would say of a base exchange on this path, for tests of mobility alone. */
export function sessionOn(path: Path, exchange: string): AssociationView["session"] {
  const algorithms = { dhGroup: 7, espSuite: 13, signalingMode: "default" } as const;
  return { exchange, initiator: false, path, pairs: [{ pair: 0, path }], announced: [], rekeys: 0, ...algorithms };
}
