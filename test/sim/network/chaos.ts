import assert from "node:assert/strict";
import { join } from "../../../shared/bus/contract/network.ts";
import { minutes, seconds } from "../../../shared/runtime/clock.ts";
import { assertReaches, founded, host } from "./stories.ts";

const NATS = [undefined, undefined, "port-preserving", "random"];
const SERVICES = [undefined, "signaling", "forwarder", "directory"];

/** Joins, revocations, partitions and restarts at random, while revoked hosts keep trying to get back in. */
export function networkChaos(seed: number, steps = 25): void {
  const { net, hub, home } = founded({ seed });
  const pick = (list) => list[net.random.between(0, list.length - 1)];
  const hubs = [hub, home.addHub("second")];
  const members = ["a", "b", "c"].map((name) => home.member(name, { nat: pick(NATS) }));
  const [revoked, joining, partitions] = [[], [], []];
  /** When each member was first seen to hold each revocation. */
  const heard = new Map();
  net.conditions.loss = 0.02;

  const tryToJoin = (joiner) => {
    joiner.outcome = joiner.node.bus.request(join, { invitation: joiner.invitation, name: joiner.node.name });
  };
  const troubles = [
    () => {
      const node = host(net, `m${joining.length}`, { nat: pick(NATS) });
      const joiner = { node, invitation: home.invite() };
      net.runFor(10);
      joining.push(joiner);
      tryToJoin(joiner);
    },
    () => {
      if (members.length < 3) return;
      const [node] = members.splice(net.random.between(0, members.length - 1), 1);
      revoked.push({ node, enrolment: home.revoke(node).enrolment });
      // It goes on as if nothing had happened, and knows where the others are.
      for (const other of members) node.addPeer(other);
    },
    () => {
      const [a, b] = [pick(members), pick([...hubs, ...members])].map((
        node,
      ) => [node, node.eth0.realm.address ?? node.address]);
      for (const [[from], [, to]] of [[a, b], [b, a]]) {
        partitions.push(net.drop({ from, where: ({ destination }) => destination === to }));
      }
    },
    () => partitions.splice(0, 2).forEach((hook) => hook.remove()),
    () => {
      const [node, service] = [pick([...hubs, ...members, ...joining.map(({ node }) => node)]), pick(SERVICES)];
      if (service !== "directory" || hubs.includes(node)) node.restart(service);
    },
    () => pick(members).send(pick(members), "hello"),
  ];

  const probe = () => {
    for (const node of [...hubs, ...members]) {
      const { charter } = home.statusOn(node);
      for (const { node: outcast, enrolment } of revoked) {
        const id = `${node.name} ${enrolment}`;
        assert.ok(charter.revoked[enrolment] || !heard.has(id), `${node.name} forgot a revocation (seed ${seed})`);
        if (charter.revoked[enrolment] && !heard.has(id)) heard.set(id, net.now);
        outcast.send(node, `from ${enrolment}`);
      }
    }
  };
  for (let step = 0; step < steps; step++) {
    pick(troubles)();
    net.runFor(net.random.between(10, seconds(3)));
    probe();
  }

  for (const hook of partitions) hook.remove();
  net.conditions.loss = 0;
  net.runFor(seconds(15));
  for (const joiner of joining) home.join(joiner.node, joiner.invitation);
  net.runFor(minutes(1));
  probe();
  net.runFor(seconds(6));

  const all = [...hubs, ...members, ...joining.map(({ node }) => node)];
  const expected = all.map(({ hit }) => [hit, true]).sort();
  for (const node of all) {
    assert.equal(home.statusOn(node).charter.version, home.statusOn(hub).charter.version, `${node.name}, seed ${seed}`);
    for (const { text, at } of node.received.filter(({ text }) => text.startsWith("from "))) {
      assert.ok(
        at <= heard.get(`${node.name} ${text.slice(5)}`) + 1,
        `a revoked host reached ${node.name} (seed ${seed})`,
      );
    }
  }
  for (const each of hubs) {
    assert.deepEqual(home.membersOn(each).map(({ hit, online }) => [hit, online]).sort(), expected);
  }
  all.forEach((node, i) => assertReaches(node, all[(i + 1) % all.length]));
}
