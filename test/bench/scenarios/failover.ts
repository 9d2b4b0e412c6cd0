import { sleep } from "../../e2e/lab/mod.ts";
import { measureGaps, uplinks } from "../gaps.ts";
import { atMost, type Scenario } from "../scenario.ts";

export default {
  title: "Gap with two uplinks, the multihomed host sending",
  run: (options) =>
    measureGaps([{
      figure: "The first silently drops everything",
      hosts: uplinks([4], [4]),
      disturb: ({ alice }) => alice.host.links[0].drop(),
      target: atMost(300),
    }, {
      figure: "The first loses its carrier",
      hosts: uplinks([4], [4]),
      async disturb({ alice }) {
        // Linux reports a lost carrier no sooner than a second after the last link event of any namespace.
        await sleep(1100);
        await alice.host.links[0].setCarrier(false);
      },
      target: atMost(50),
    }, {
      figure: "The second comes up 200 ms before the first is withdrawn",
      hosts: uplinks([4], []),
      async disturb({ alice }) {
        const [going, coming] = alice.host.links.toSorted((a, b) => Number(!a.v4) - Number(!b.v4));
        await coming.move([4]);
        await sleep(200);
        await going.move([]);
      },
      repeatable: true,
      target: atMost(20),
    }], options),
} satisfies Scenario;
