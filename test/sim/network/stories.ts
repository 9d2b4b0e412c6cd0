import assert from "node:assert/strict";
import * as directory from "../../../shared/bus/contract/directory.ts";
import { join, listMembers, lookUpMember, networkStatus } from "../../../shared/bus/contract/network.ts";
import { Policy } from "../../../shared/network/policy.ts";
import { seconds } from "../../../shared/runtime/clock.ts";
import { Nat } from "../rig/nat.ts";
import { Network } from "../rig/network.ts";
import { Node } from "../rig/node.ts";
import { shelfOf } from "../rig/directory.ts";
import { delivers } from "../rig/stories.ts";

export const HUB_SETTINGS = { rendezvous: { serve: true, relay: true, directory: true } };

const counts = new WeakMap();

/** A host on a public address, or behind a NAT of that kind. */
export function host(net, name, { nat, ...options } = {}) {
  const n = counts.set(net, (counts.get(net) ?? 0) + 1).get(net);
  const address = `198.51.${100 + (n >> 7)}.${1 + n % 128}`;
  if (!nat) return new Node(net, name, { addresses: [address], ...options });
  return new Node(net, name, { addresses: [`192.168.${n % 256}.2`], behind: new Nat(net, nat, address), ...options });
}

/** A network on its founding hub, driven as the command line drives it. */
export class TestNetwork {
  constructor(hub, name = "home", ipv4 = "10.77.0.0/16") {
    this.net = hub.net;
    this.hub = hub;
    const invitation = hub.request(directory.createNetwork, { name, addresses: [hub.address], ipv4 });
    this.id = invitation.network;
    this.join(hub, invitation);
  }

  invite({ valid = 86400, ...terms } = {}) {
    const defaults = { groups: [], uses: 1, ephemeral: false, forHub: false };
    return this.hub.request(directory.invite, { network: this.id, terms: { ...defaults, ...terms }, valid }).invitation;
  }

  join(node, invitation = this.invite()) {
    return node.request(join, {
      invitation,
      name: node.name,
      addresses: invitation.forHub ? [node.address] : undefined,
    });
  }

  /** A new host that has joined and registered. */
  member(name, { groups = [], ephemeral = false, ...options } = {}) {
    const node = host(this.net, name, options);
    this.join(node, this.invite({ groups, ephemeral }));
    this.net.runFor(seconds(1));
    return node;
  }

  addHub(name) {
    const node = host(this.net, name, { settings: HUB_SETTINGS });
    this.join(node, this.invite({ forHub: true }));
    this.net.runFor(seconds(1));
    return node;
  }

  revoke(node) {
    return this.hub.request(directory.revoke, { network: this.id, query: { hit: node.hit } });
  }

  amend(node, changes) {
    return this.hub.request(directory.amend, { network: this.id, query: { hit: node.hit }, ...changes });
  }

  allow(...allow) {
    return this.publish({ allow, routes: [] });
  }

  publish(policy) {
    return this.hub.request(directory.publishPolicy, { network: this.id, policy: Policy.parse(policy), source: "" });
  }

  backUp() {
    const { file } = this.hub.request(directory.backUp, { network: this.id });
    return shelfOf(this.hub).backups.get(file);
  }

  restoreOn(node, backup) {
    shelfOf(node).backups.set("given.backup", backup);
    this.join(node, node.request(directory.restore, { file: "given.backup", addresses: [node.address] }));
    this.hub = node;
  }

  statusOn(node) {
    return node.request(networkStatus, {}).networks.find(({ network }) => network === this.id);
  }

  membersOn(node) {
    const all = [];
    for (let after = ""; after !== undefined;) {
      const { members, next } = node.request(listMembers, { network: this.id, after });
      all.push(...members);
      after = next;
    }
    return all;
  }
}

export const find = (node, query, network) => node.request(lookUpMember, { query, network });

/** A program that repeats its datagram gets through, although the first may meet SAs that the other has lost. */
export function assertReaches(from, to, attempts = 10) {
  while (attempts-- > 0) if (delivers(from, to, seconds(1))) return;
  assert.fail(`nothing from ${from.name} reached ${to.name}`);
}

/** A network with one hub. */
export function founded(conditions = {}) {
  const net = new Network(conditions);
  const hub = host(net, "hub", { settings: HUB_SETTINGS });
  net.runFor(10);
  return { net, hub, home: new TestNetwork(hub) };
}

/** And two members behind NATs. */
export function twoMembers({ nat = "port-preserving", ...conditions } = {}) {
  const story = founded(conditions);
  return { ...story, alice: story.home.member("alice", { nat }), bob: story.home.member("bob", { nat }) };
}
