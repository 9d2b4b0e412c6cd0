/** One seeded run of random moves, link failures and rekeys under heavy loss, and what must hold after it. */
import assert from "node:assert/strict";
import { setSas } from "../../../shared/bus/contract/forwarder.ts";
import { handover, pathVerified } from "../../../shared/bus/contract/mobility.ts";
import { rekey } from "../../../shared/bus/contract/signaling.ts";
import { seconds } from "../../../shared/runtime/clock.ts";
import { kindOf, sizeOf } from "../rig/datagram.ts";
import type { Sent } from "../rig/network.ts";
import type { Node } from "../rig/node.ts";
import { connect, Stream, twoHosts, viaRvs } from "../rig/stories.ts";
import { assertBothWays } from "./views.ts";

const LOSS = 0.2;
const EVENTS = 8;
/** Datagrams sent just after each handover, when the new address is least likely to have been verified. */
const BURST = 10;

/**
 * Watches the wire. ESP to an address that has neither echoed a nonce nor been part of a base exchange may never add
 * up to more than the host has received from its peer. Returns a function that gives the worst overdraft.
 */
function auditCredit(node: Node, peer: Node): () => number {
  const verified = new Set<string>();
  let [credit, worst] = [0, 0];
  node.bus.watch(pathVerified, ({ peer: hit, path }) => void (hit === peer.hit && verified.add(path.remote.address)));
  node.bus.watch(setSas, ({ path }) => void verified.add(path?.remote.address ?? ""));
  const { host } = node;
  const receive = host.receive.bind(host);
  host.receive = (datagram, ifindex) => {
    if ((datagram as Partial<Sent>).from === peer.host && kindOf(datagram) === "ESP") credit += sizeOf(datagram);
    receive(datagram, ifindex);
  };
  node.net.intercept({ kind: "ESP", from: node }, (datagram, pass) => {
    if (!verified.has(datagram.destination)) worst = Math.max(worst, -(credit -= sizeOf(datagram)));
    pass(datagram);
  });
  return () => worst;
}

export function runChaos(seed: number): void {
  try {
    run(seed);
  } catch (cause) {
    throw new Error(`seed ${seed} failed`, { cause });
  }
}

function run(seed: number): void {
  const withServer = seed % 2 === 0;
  const settings = { mobility: { load_balancing: seed % 5 === 0, rekey_on_move: seed % 7 === 0 } };
  const story = (withServer ? viaRvs : twoHosts)({ seed, jitter: 4, duplication: 0.01, alice: { settings } });
  const { net, alice, bob } = story;
  const { random } = net;
  const overdrafts = [auditCredit(alice, bob), auditCredit(bob, alice)];
  let addresses = 0;
  const newAddress = () => `10.${++addresses}.0.1`;
  for (const { host } of [alice, bob]) if (random.chance(0.6)) host.addInterface("eth1", [newAddress()]);
  net.runFor(seconds(withServer ? 1 : 0));
  connect(story);

  // Without a server, hosts that both lose every known address cannot know of a path. So Bob's eth0 then stays put.
  const links = [...alice.host.interfaces, ...bob.host.interfaces];
  const movable = links.filter((link) => withServer || link !== bob.eth0);
  const events: (() => unknown)[] = [
    () => random.pick(movable).moveTo(newAddress()),
    () => random.pick(movable).moveTo(newAddress()),
    () => random.pick(links).add(newAddress()),
    () => random.pick(movable).remove(),
    (link = random.pick(links)) => link.silent = !link.silent,
    (link = random.pick(links)) => link.setCarrier(!link.carrier),
    () => alice.bus.request(rekey, { peer: bob.hit, dh: random.chance(0.3) }),
    () => bob.bus.request(rekey, { peer: alice.hit, dh: false }),
  ];
  // Large datagrams one way and small ones back, or none, so that credit runs short.
  const [talker, listener] = random.pick([[alice, bob], [bob, alice]]);
  const streams = [new Stream(talker, listener, { every: 100, size: 900 })];
  if (random.chance(0.5)) streams.push(new Stream(listener, talker, { every: 400 }));
  talker.bus.watch(handover, () => {
    for (let i = 0; i < BURST; i++) net.clock.after(1, () => talker.send(listener, new Uint8Array(1000)));
  });
  net.conditions.loss = LOSS;
  for (let i = 0; i < EVENTS; i++) {
    random.pick(events)();
    net.runFor(random.pick([0, 3, 20, 150, 700, 2000]));
  }

  for (const node of [alice, bob]) {
    const kept = node === bob && !withServer ? bob.eth0 : random.pick(node.host.interfaces);
    kept.silent = false;
    kept.setCarrier(true);
    if (kept.addresses.length === 0) kept.add(newAddress());
  }
  const from = listener.received.length;
  net.runUntil(() => listener.received.length > from + 3 * BURST, seconds(30));
  net.conditions.loss = 0;
  net.runFor(seconds(4));
  const back = new Stream(listener, talker, { every: 100 });
  net.runFor(seconds(3));
  for (const stream of [...streams, back]) stream.stop();
  assertBothWays(alice, bob, 50);
  assert.deepEqual(overdrafts.map((worst) => worst()), [0, 0], "bytes sent beyond the credit");
}
