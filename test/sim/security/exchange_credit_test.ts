import assert from "node:assert/strict";
import { seconds } from "../../../shared/runtime/clock.ts";
import { LOCATOR_SET } from "../../../shared/wire/parameters/locator_set.ts";
import { ip, sizeOf } from "../rig/datagram.ts";
import type { Sent } from "../rig/network.ts";
import { assertDelivers, connect, Stream, twoHosts } from "../rig/stories.ts";
import { assertAtMost, claim } from "../mobility/views.ts";
import { alike } from "../signaling/stories.ts";

const VICTIM = ip("203.0.113.66");
/** The debt that signaling may run up, in bytes. */
const OVERDRAFT = 1024;
const bytes = (datagrams: Sent[]) => datagrams.reduce((sum, datagram) => sum + sizeOf(datagram), 0);

function assertPaidFor(aimed: Sent[], earned: Sent[]) {
  assert.ok(aimed.length > 0, "something is sent to the third party");
  assertAtMost(bytes(aimed), bytes(earned) + OVERDRAFT + Math.max(...aimed.map(sizeOf)), "bytes at the third party");
}

Deno.test("I1s to a relay that the peer has named stay within the credit", () => {
  const story = twoHosts({ bob: { services: { mobility: null } } });
  const { net, alice, bob } = story;
  const earned = net.record({ from: bob });
  const aimed = net.record({ where: ({ destination }) => destination === VICTIM });
  connect(story);
  const candidate = { port: 53, kind: "relayed", priority: 0 } as const;
  claim(bob, alice, [{ address: bob.address }, { address: VICTIM, traffic: "signaling", candidate }]);
  bob.kill();
  new Stream(alice, bob, { every: 500, size: 100 });
  net.runFor(seconds(150));
  assertPaidFor(aimed, earned);
});

for (const aim of ["preferred locator", "false source"]) {
  Deno.test(`I2s to an R1's ${aim} stay within what the R1s have paid`, () => {
    const { net, alice, bob, forger } = alike();
    const locators = [{ address: VICTIM, traffic: "both", preferred: true, lifetime: 60 } as const];
    if (aim === "false source") net.alter({ from: bob }, (datagram) => void (datagram.source = VICTIM));
    else forger.rewrite({ from: bob, kind: "R1" }, (tlvs) => [...tlvs, LOCATOR_SET.of({ locators })]);
    const earned = net.record({ kind: "R1" });
    const aimed = net.record({ where: ({ destination }) => destination === VICTIM });
    new Stream(alice, bob, { every: 500, size: 100 });
    net.runFor(seconds(60));
    assertPaidFor(aimed, earned);
  });
}

Deno.test("a lost I2 is sent again to an R1's preferred locator", () => {
  const { net, alice, bob, forger } = alike();
  bob.eth0.add("198.51.100.2");
  const locators = [{ address: ip("198.51.100.2"), traffic: "both", preferred: true, lifetime: 60 } as const];
  forger.rewrite({ from: bob, kind: "R1" }, (tlvs) => [...tlvs, LOCATOR_SET.of({ locators })]);
  let toLose = 1;
  net.drop({ kind: "I2", where: ({ kind }) => kind === "I2" && toLose-- > 0 });
  const i2s = net.record({ kind: "I2" });
  assertDelivers(alice, bob, 500);
  assert.equal(i2s.at(-1)!.destination, "198.51.100.2");
});
