import assert from "node:assert/strict";
import { setSas } from "../../../shared/bus/contract/forwarder.ts";
import { networkRoutes } from "../../../shared/bus/contract/network.ts";
import { seconds } from "../../../shared/runtime/clock.ts";
import { assertReaches, founded } from "./stories.ts";

const EVERYONE = { from: ["*"], to: ["*"] };
const offering = (...offer) => ({ groups: ["office"], settings: { routing: { offer } } });

function office() {
  const { net, hub, home } = founded();
  const laptop = home.member("laptop", { groups: ["dev"] });
  const told = laptop.bus.record(networkRoutes);
  const gateway = home.member("gateway", offering("192.168.1.0/24", "172.16.0.0/12", "internet"));
  const publish = (allow, routes = [{ subnet: "192.168.0.0/16", via: ["group:office"] }]) => {
    home.publish({ allow: [EVERYONE, ...allow], routes });
    net.runFor(seconds(1));
  };
  const routes = () => told.at(-1).routes.map(({ subnet, gateways }) => [subnet, ...gateways]);
  return { net, hub, home, laptop, gateway, publish, routes };
}

Deno.test("a member gets a route where a gateway offers it, the policy names that gateway, and a rule lets it in", () => {
  const { gateway, publish, routes } = office();
  publish([]);
  assert.deepEqual(routes(), []);
  publish([{ from: ["group:dev"], to: ["192.168.0.0/16", "172.16.0.0/12", "internet"] }]);
  assert.deepEqual(routes(), [["192.168.1.0/24", gateway.hit]]);
  publish([{ from: ["group:dev"], to: ["192.168.1.7/32"] }]);
  assert.deepEqual(routes(), [["192.168.1.7/32", gateway.hit]]);
});

Deno.test("a route goes when its gateway withdraws the offer, loses the group or is revoked", () => {
  for (
    const end of [
      ({ gateway }) => gateway.configure({ routing: { offer: [] } }),
      ({ home, gateway }) => home.amend(gateway, { groups: [] }),
      ({ home, gateway }) => home.revoke(gateway),
    ]
  ) {
    const story = office();
    const second = story.home.member("second", offering("192.168.1.0/24"));
    story.publish([{ from: ["laptop"], to: ["192.168.1.0/24"] }]);
    assert.equal(story.routes()[0].length, 3);
    story.net.runFor(seconds(3));
    end(story);
    story.net.runFor(seconds(1));
    assert.deepEqual(story.routes(), [["192.168.1.0/24", second.hit]]);
  }
});

Deno.test("a gateway opens for each subnet the ports of all rules that cover it", () => {
  const { laptop, gateway, publish } = office();
  const given = gateway.bus.record(setSas);
  publish([
    { from: ["laptop"], to: ["192.168.0.0/16"], ports: ["tcp/22"] },
    { from: ["laptop"], to: ["192.168.1.7/32"], ports: ["tcp/631"] },
    { from: ["hub"], to: ["192.168.1.0/24"] },
  ]);
  assertReaches(laptop, gateway);
  const tcp = (port) => ({ protocol: "tcp", first: port, last: port });
  assert.deepEqual(given.findLast(({ peer }) => peer === laptop.hit).rights.routed, [
    { subnet: "192.168.1.0/24", ports: [tcp(22)] },
    { subnet: "192.168.1.7/32", ports: [tcp(22), tcp(631)] },
  ]);
});
