import assert from "node:assert/strict";
import { rekey } from "../../../shared/bus/contract/signaling.ts";
import { seconds } from "../../../shared/runtime/clock.ts";
import { DIFFIE_HELLMAN, ESP_INFO } from "../../../shared/wire/parameters/base.ts";
import { parse } from "../rig/forger.ts";
import { connected } from "../rig/stories.ts";
import { assertTalk } from "./stories.ts";

Deno.test("the responder's Diffie-Hellman key goes with its R1, so its first rekey brings a new one", () => {
  const story = connected();
  const { net, alice, bob } = story;
  net.runFor(seconds(32));
  const proposals = net.record({ kind: "UPDATE", from: bob, where: (sent) => parse(sent).has(ESP_INFO) });
  alice.request(rekey, { peer: bob.hit, dh: false });
  for (let n = 0; n < 2; n++) bob.request(rekey, { peer: alice.hit, dh: false });
  assert.deepEqual(proposals.map((sent) => parse(sent).has(DIFFIE_HELLMAN)), [false, true, false]);
  assertTalk(story, 20);
});

Deno.test("rekeys that cross need no new exchange, before, while and after the responder's key goes", () => {
  for (const wait of [seconds(29), seconds(30.5), seconds(40)]) {
    for (const dh of [false, true]) {
      const story = connected();
      const { net, alice, bob } = story;
      net.runFor(wait);
      const held = net.hold({ kind: "UPDATE" });
      const both = [
        alice.bus.request(rekey, { peer: bob.hit, dh }),
        bob.bus.request(rekey, { peer: alice.hit, dh: false }),
      ];
      net.runFor(seconds(1));
      held.release();
      net.runUntil(() => both.every(({ reply }) => reply));
      assertTalk(story, 20);
      assert.equal(alice.count("base-exchanges"), 1);
    }
  }
});
