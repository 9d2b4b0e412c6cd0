import { seconds } from "../../../shared/runtime/clock.ts";
import { assertDelivers, twoHosts, viaRvs } from "../rig/stories.ts";
import { assertTalk } from "./stories.ts";

const withoutResolvers = { alice: { services: { resolver: null } }, bob: { services: { resolver: null } } };

Deno.test("a peer that is listed by its IP address is reached without the resolver", () => {
  assertTalk(twoHosts(withoutResolvers), 50);
});

Deno.test("a server that is listed by its IP address leads to a peer without the resolver, also after both move", () => {
  const { net, alice, bob } = viaRvs(withoutResolvers);
  net.runFor(seconds(1));
  assertDelivers(alice, bob, 100);
  net.runFor(seconds(1));
  alice.moveTo("192.0.2.9");
  bob.moveTo("198.51.100.9");
  net.runFor(seconds(1));
  assertDelivers(bob, alice, 50);
});
