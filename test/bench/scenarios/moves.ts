import { type GapCase, measureGaps, uplinks } from "../gaps.ts";
import { atMost, type Scenario, times, WIREGUARD } from "../scenario.ts";

const move = {
  hosts: uplinks([4]),
  disturb: ({ alice }) => alice.host.links[0].move(),
  repeatable: true,
} satisfies Partial<GapCase>;

const changeFamily = {
  hosts: uplinks([4]),
  disturb: ({ alice }) => alice.host.links[0].move([6]),
  restore: ({ alice }) => alice.host.links[0].move([4]),
  repeatable: true,
  target: atMost(50),
} satisfies Partial<GapCase>;

export default {
  title: "Gap at a move: the old address goes, then a new one comes",
  run: (options) =>
    measureGaps([
      { ...move, figure: "The mover sends", target: times("≤", 1.5, WIREGUARD) },
      { ...move, figure: "The mover only answers", sender: "bob", target: atMost(50) },
      { ...changeFamily, figure: "IPv4 to IPv6, the mover only answers", sender: "bob" },
      { ...changeFamily, figure: "IPv4 to IPv6, the mover sends" },
    ], options),
} satisfies Scenario;
