import assert from "node:assert/strict";
import { forwarderStatus } from "../../../shared/bus/contract/forwarder.ts";
import { resolverStatus } from "../../../shared/bus/contract/resolver.ts";
import { seconds } from "../../../shared/runtime/clock.ts";
import { founded } from "../network/stories.ts";
import { twoHosts } from "../rig/stories.ts";

export const LAN = "192.168.7.0/24";
export const PRINTER = "192.168.7.9";

let messages = 0;

/** The LSI that `peer` has on `node`. */
export const lsiOf = (node, peer = node) => node.request(resolverStatus, { hits: [peer.hit] }).lsis[0].lsi;

export const routesOn = (node) => node.request(forwarderStatus, { offset: 0 }).routes;

/**
 * Sends one datagram from `source` to `target` through the TUN device of `from`, and returns it if it comes out of that
 * of `to`. A simulated host takes every packet for its own, so it also plays the hosts behind it.
 */
export function carried(from, source, to, target, options = {}) {
  const text = `routed ${++messages}`;
  const arrival = () => to.received.find((datagram) => datagram.text === text);
  from.send(target, text, { from: source, ...options });
  from.net.clock.run(options.within ?? seconds(3), () => !!arrival());
  return arrival();
}

/** A datagram arrives and its answer returns from where it went. Gives the source that `to` saw. */
export function assertAnswered(from, source, to, target, options = {}) {
  const seen = carried(from, source, to, target, options);
  assert.ok(seen, `nothing from ${from.name} reached ${target}`);
  assert.equal(seen.destination, target);
  const answer = carried(to, target, from, seen.source, { port: seen.sourcePort, sourcePort: seen.port });
  assert.deepEqual([answer?.source, answer?.destination], [target, source]);
  return seen.source;
}

/** Alice routes these subnets through Bob, who makes this offer. */
export function throughBob({ routes = [LAN], offer = routes, ports, exit } = {}) {
  const story = twoHosts();
  const { net, alice, bob } = story;
  alice.addPeer(bob, { routes });
  alice.configure({ routing: { exit } });
  bob.addPeer(alice, { ports });
  bob.configure({ routing: { offer } });
  net.runFor(10);
  return story;
}

/** A network whose members may reach the LAN, with a laptop and gateways of these names. */
export function office(names, conditions) {
  const story = founded(conditions);
  const { net, home } = story;
  home.publish({
    allow: [{ from: ["*"], to: ["*", LAN] }],
    routes: [{ subnet: LAN, via: ["group:office"] }],
  });
  const settings = { routing: { offer: [LAN] } };
  const gateways = names.map((name) => home.member(name, { groups: ["office"], settings, nat: "port-preserving" }));
  const laptop = home.member("laptop", { nat: "port-preserving" });
  net.runFor(seconds(2));
  return { ...story, gateways, laptop, address: home.statusOn(laptop).member.ipv4 };
}
