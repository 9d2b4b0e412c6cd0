import { seconds } from "../../../shared/runtime/clock.ts";
import { Nat } from "../rig/nat.ts";
import { viaRvs } from "../rig/stories.ts";

/** Alice and Bob are registered from behind random NATs, so that only the relay can join them. */
export function relayedPair() {
  const story = viaRvs({ relay: true });
  for (const [site, node] of [story.alice, story.bob].entries()) {
    node.moveTo(`10.${site + 1}.7.2`, new Nat(story.net, "random", `203.0.113.${10 + site}`));
  }
  story.net.runFor(seconds(1));
  return story;
}
