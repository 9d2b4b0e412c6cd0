import assert from "node:assert/strict";
import { seconds } from "../../../shared/runtime/clock.ts";
import { assertAnswered, carried, office, PRINTER, routesOn } from "./stories.ts";

/** Pings the printer every 50 ms, and gives the longest time without an answer. */
function longestGap({ net, laptop, address }, duration) {
  const pings = [];
  const start = net.now;
  while (net.now < start + duration) {
    pings.push([net.now, laptop.ping(PRINTER, { from: address })]);
    net.runFor(50);
  }
  const answers = pings.flatMap(([at, { roundTrip }]) => roundTrip === undefined ? [] : at + roundTrip);
  const times = [start, ...answers.sort((a, b) => a - b), net.now];
  return Math.max(...times.slice(1).map((at, i) => at - times[i]));
}

const troubles = {
  "loses power": (gateway) => gateway.eth0.silent = true,
  "is killed": (gateway) => gateway.kill(),
  "is stopped": (gateway) => gateway.stop(),
  "withdraws its offer": (gateway) => gateway.configure({ routing: {} }),
  "is revoked": (gateway, home) => home.revoke(gateway),
};

for (const [what, trouble] of Object.entries(troubles)) {
  Deno.test(`a subnet is reached through its second gateway within 2 s when the first ${what}`, () => {
    const story = office(["first", "second"], { delay: 20 });
    const { home, laptop, gateways: [first, second] } = story;
    longestGap(story, seconds(2));
    assert.equal(routesOn(laptop)[0].gateway, first.hit);
    trouble(first, home);
    const gap = longestGap(story, seconds(4));
    assert.ok(gap < seconds(2), `${gap} ms`);
    assert.deepEqual(routesOn(laptop).map(({ gateway, state }) => [gateway, state]), [[second.hit, "up"]]);
  });
}

Deno.test("a packet that waits for a dead gateway leaves by the other, and the route stays when the first returns", () => {
  const story = office(["first", "second"]);
  const { laptop, address, gateways: [first, second] } = story;
  first.eth0.silent = true;
  assertAnswered(laptop, address, second, PRINTER, { within: seconds(2) });
  first.eth0.silent = false;
  longestGap(story, seconds(10));
  assert.ok(carried(laptop, address, second, PRINTER));
});

Deno.test("a route keeps its gateway through loss, a move and a short outage of the client", () => {
  const story = office(["first", "second"], { delay: 20, loss: 0.03 });
  const { laptop } = story;
  longestGap(story, seconds(10));
  laptop.moveTo("192.168.4.77");
  longestGap(story, seconds(3));
  laptop.eth0.silent = true;
  longestGap(story, seconds(3));
  laptop.eth0.silent = false;
  longestGap(story, seconds(5));
  assert.deepEqual([laptop.count("gateway-changed"), routesOn(laptop)[0].state], [0, "up"]);
});

Deno.test("a gateway that nothing uses is not asked whether it lives", () => {
  const { net, laptop, address, gateways: [gateway] } = office(["gateway"]);
  assert.deepEqual([routesOn(laptop)[0].state, laptop.association(gateway)], ["idle", undefined]);
  assertAnswered(laptop, address, gateway, PRINTER);
  net.runFor(seconds(40));
  assert.equal(routesOn(laptop)[0].state, "idle");
});
