import assert from "node:assert/strict";
import { type Millis, seconds, type Timer } from "../../../shared/runtime/clock.ts";
import { type Conditions, Network } from "./network.ts";
import { Node, type NodeOptions } from "./node.ts";

export interface StoryOptions extends Partial<Conditions> {
  seed?: number;
  alice?: Partial<NodeOptions>;
  bob?: Partial<NodeOptions>;
}

export interface TwoHosts {
  net: Network;
  alice: Node;
  bob: Node;
}

let messages = 0;

/** Two hosts that list each other and have not yet booted. */
export function twoHosts({ alice: ofAlice, bob: ofBob, ...conditions }: StoryOptions = {}): TwoHosts {
  const net = new Network(conditions);
  const alice = new Node(net, "alice", { addresses: ["192.0.2.1"], ...ofAlice });
  const bob = new Node(net, "bob", { addresses: ["198.51.100.1"], ...ofBob });
  alice.addPeer(bob);
  bob.addPeer(alice);
  return { net, alice, bob };
}

/** Two hosts with an association that Alice began. */
export function connected(options: StoryOptions = {}): TwoHosts {
  return connect(twoHosts(options));
}

/** Two hosts that know each other only through a rendezvous server, and have not yet booted. */
export function viaRvs(
  { relay = false, ...options }: StoryOptions & { relay?: boolean } = {},
): TwoHosts & { hub: Node } {
  const story = twoHosts(options);
  const { net, alice, bob } = story;
  const hub = new Node(net, "hub", { addresses: ["203.0.113.1"], settings: { rendezvous: { serve: true, relay } } });
  for (const [client, other] of [[alice, bob], [bob, alice]]) {
    hub.addPeer(client, { addresses: [] });
    client.addPeer(hub);
    client.addPeer(other, { addresses: [], via: ["hub"] });
    client.configure({ rendezvous: { register_with: ["hub"] } });
  }
  return { ...story, hub };
}

export function connectedViaRvs(options: StoryOptions & { relay?: boolean } = {}): TwoHosts & { hub: Node } {
  const story = viaRvs(options);
  story.net.runFor(seconds(1));
  return connect(story);
}

/** Lets Alice and Bob exchange a datagram, and things settle. */
export function connect<Story extends TwoHosts>(story: Story): Story {
  assertDelivers(story.alice, story.bob);
  assertDelivers(story.bob, story.alice);
  story.net.runFor(seconds(1));
  return story;
}

/** Sends one datagram, once, and says whether it arrives in time. */
export function delivers(from: Node, to: Node, within: Millis = seconds(3)): boolean {
  const text = `message ${++messages}`;
  const earlier = to.received.length;
  from.send(to, text);
  return from.net.clock.run(within, () => to.received.slice(earlier).some((datagram) => datagram.text === text));
}

export function assertDelivers(from: Node, to: Node, within: Millis = seconds(3)): void {
  assert.ok(delivers(from, to, within), `nothing from ${from.name} reached ${to.name} within ${within} ms`);
}

/** Numbered datagrams at a steady rate, one way, to measure what an event costs. */
export class Stream {
  readonly #to: Node;
  readonly #label = `stream ${++messages} `;
  readonly #startedAt: Millis;
  #stoppedAt?: Millis;
  #timer?: Timer;
  sent = 0;

  constructor(from: Node, to: Node, { every = 10, size = 0, sourcePort = 40001 } = {}) {
    const tick = () => {
      from.send(to, `${this.#label}${this.sent++}`.padEnd(size), { sourcePort });
      this.#timer = from.net.clock.after(every, tick);
    };
    this.#to = to;
    this.#startedAt = from.net.now;
    tick();
  }

  stop(): void {
    this.#stoppedAt ??= this.#to.net.now;
    this.#timer?.cancel();
  }

  /** When each datagram arrived. */
  get arrivals(): Millis[] {
    return this.#to.received.filter(({ text }) => text.startsWith(this.#label)).map(({ at }) => at);
  }

  /** Those still on their way count too, so stop it and let them land first. */
  get lost(): number {
    return this.sent - this.arrivals.length;
  }

  /** The longest time without an arrival, up to now or to when it was stopped. */
  get longestGap(): Millis {
    const times = [this.#startedAt, ...this.arrivals, this.#stoppedAt ?? this.#to.net.now];
    return times.reduce((longest, at, i) => Math.max(longest, at - (times[i - 1] ?? at)), 0);
  }
}
