import { minutes } from "../../shared/runtime/clock.ts";
import { leavesAndReturns, staysOn, traffics } from "../sim/mobility/quality.ts";
import { wideAreaLinks } from "../sim/rig/wide_area.ts";

for (const [name, kind] of Object.entries(wideAreaLinks)) {
  Deno.test(`no kind of traffic causes a handover in a minute on a link of the kind "${name}"`, () => {
    for (const traffic of Object.keys(traffics)) staysOn(kind, traffic, minutes(1), 2);
  });
}

for (const loss of [0.1, 0.2, 0.4]) {
  Deno.test(`an uplink that loses ${100 * loss}% is left and returned to, whatever the seed`, () => {
    for (let seed = 1; seed <= 10; seed++) {
      leavesAndReturns(loss, seed % 2 ? "20 pings a second" : "a ping each second", seed);
    }
  });
}
