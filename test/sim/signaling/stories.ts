import assert from "node:assert/strict";
import { connect } from "../../../shared/bus/contract/signaling.ts";
import { generateHostKey, type KeyType } from "../../../shared/crypto/identity.ts";
import { isGreaterHit } from "../../../shared/net/hit.ts";
import { notifyName } from "../../../shared/registry/notifications.ts";
import { NOTIFICATION } from "../../../shared/wire/parameters/base.ts";
import { Forger, parse } from "../rig/forger.ts";
import type { Sent } from "../rig/network.ts";
import type { Configuration, Node } from "../rig/node.ts";
import { assertDelivers, type StoryOptions, type TwoHosts, twoHosts } from "../rig/stories.ts";

const keys = new Map();

/** RSA and DSA keys take long to make, so each file makes one for each name. */
export function keyOf(name: string, type: KeyType) {
  if (!keys.has(name + type)) keys.set(name + type, generateHostKey(type));
  return keys.get(name + type);
}

/** Two hosts with the same settings, and a forger who watches them from the start. */
export function alike(settings: Configuration = {}, options: StoryOptions = {}) {
  const story = twoHosts({ ...options, alice: { settings, ...options.alice }, bob: { settings, ...options.bob } });
  return { ...story, forger: new Forger(story.net) };
}

/** Two hosts that list each other by their HIPv1 HITs. */
export function hipv1Hosts(settings: Configuration = {}, type: KeyType = "rsa") {
  const story = alike({ ...settings, hipv1: { enabled: true, dh_groups: [3], ...settings.hipv1 } }, {
    alice: { key: keyOf("alice", type) },
    bob: { key: keyOf("bob", type) },
  });
  const { alice, bob } = story;
  for (const node of [alice, bob]) node.hit = node.key.identity(1).hit;
  alice.addPeer(bob);
  bob.addPeer(alice);
  return story;
}

export function byHitOrder({ alice, bob }: TwoHosts) {
  return isGreaterHit(alice.hit, bob.hit) ? { greater: alice, lesser: bob } : { greater: bob, lesser: alice };
}

export function assertTalk({ alice, bob }: TwoHosts, within?: number) {
  assertDelivers(alice, bob, within);
  assertDelivers(bob, alice, within);
}

export function assertRefused(from: Node, to: Node, reason: RegExp) {
  assert.throws(() => from.request(connect, { peer: to.hit }), reason);
  assert.equal(from.association(to)?.state, "E-FAILED");
}

export const notifications = (sent: Sent[]) => sent.map((each) => notifyName(parse(each).require(NOTIFICATION).type));

/** A new session is published after its first packets. */
export function sessionOf(node: Node, peer: Node) {
  if (!node.association(peer)?.session) node.net.runFor(20);
  return node.association(peer)!.session!;
}
