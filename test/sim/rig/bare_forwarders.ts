import { type Sa, setSas } from "../../../shared/bus/contract/forwarder.ts";
import { pathsChosen } from "../../../shared/bus/contract/mobility.ts";
import { identities } from "../../../shared/bus/contract/signaling.ts";
import { HIP_UDP_PORT, type Path } from "../../../shared/net/path.ts";
import { espSuites } from "../../../shared/registry/esp_suites.ts";
import { lookUp } from "../../../shared/registry/registry.ts";
import type { Node } from "./node.ts";
import { type StoryOptions, type TwoHosts, twoHosts } from "./stories.ts";

export const ONLY_FORWARDER = { signaling: null, mobility: null, resolver: null, rvs: null };

/** Two hosts that run nothing but a forwarder, so that a test plays the other services. */
export function bareForwarders({ alice, bob, ...options }: StoryOptions = {}): TwoHosts {
  const story = twoHosts({
    ...options,
    alice: { ...alice, services: ONLY_FORWARDER },
    bob: { ...bob, services: ONLY_FORWARDER },
  });
  for (const node of [story.alice, story.bob]) introduce(node);
  return story;
}

export function introduce(node: Node): void {
  node.net.runFor(2);
  node.bus.send(identities, { identities: [{ name: "default", hit: node.hit, anonymous: false }] });
  node.net.runFor(2);
}

export function pathTo(node: Node, port = HIP_UDP_PORT): Path {
  return { remote: { address: node.address, port } };
}

export function makeSa(node: Node, { suite = 13, pair = 0 } = {}): Required<Sa> {
  const { keyBytes, saltBytes, integrityKeyBytes } = lookUp(espSuites, suite)!;
  const { bytes } = node.net.random;
  const spi = new DataView(bytes(4).buffer).getUint32(0);
  return {
    pair,
    spi,
    keys: { suite, encryption: bytes(keyBytes + saltBytes), authentication: bytes(integrityKeyBytes) },
  };
}

export function install(node: Node, peer: Node, inbound: Sa[], outbound: Sa[], path = pathTo(peer)): void {
  const forwarder = node.processes.find(({ name }) => name === "forwarder")!.instance;
  node.bus.send(setSas, { local: node.hit, peer: peer.hit, forwarder, inbound, outbound, exchange: "1", path });
  node.net.runFor(1);
}

/** Gives both hosts an SA pair, as a base exchange would. */
export function associate({ alice, bob }: TwoHosts, { suite = 13, port = HIP_UDP_PORT } = {}) {
  const [toBob, toAlice] = [makeSa(alice, { suite }), makeSa(bob, { suite })];
  install(bob, alice, [toBob], [toAlice], pathTo(alice, port));
  install(alice, bob, [toAlice], [toBob], pathTo(bob, port));
  return { toBob, toAlice };
}

export function choose(
  node: Node,
  peer: Node,
  ...routes: { path: Path; pair?: number; verified?: boolean; follow?: boolean; silenceAfter?: number }[]
): void {
  const paths = routes.map((route) => ({ pair: 0, verified: true, silenceAfter: 300, ...route }));
  node.bus.send(pathsChosen, { local: node.hit, peer: peer.hit, exchange: "1", paths });
  node.net.runFor(1);
}
