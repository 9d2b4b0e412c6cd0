import type { Host, Lab } from "../../e2e/lab/mod.ts";
import { type GapCase, measureGaps, uplinks } from "../gaps.ts";
import { behindNats, openTunnelViaHub } from "../rendezvous.ts";
import { atMost, type Scenario } from "../scenario.ts";

const encrypted = (mode: string): GapCase => ({
  figure: `A move with signaling mode "${mode}", the mover only answers`,
  settings: { signaling_modes: [mode] },
  hosts: uplinks([4]),
  sender: "bob",
  disturb: ({ alice }) => alice.host.links[0].move(),
  repeatable: true,
  alone: true,
  target: atMost(50),
});

const doubleJump: GapCase = {
  figure: "Both hosts move at once",
  open: (options) => openTunnelViaHub(options, uplinks([4])),
  disturb: ({ alice, bob }) => Promise.all([alice, bob].map(({ host }) => host.links[0].move())),
  repeatable: true,
  alone: true,
  target: atMost(1000),
};

/** Alice goes back and forth between a NAT and another place. Bob stays behind a NAT of the same kind. */
const backAndForth = (figure: string, kind: "preserving" | "random", place: (lab: Lab) => Promise<Host>): GapCase => ({
  figure,
  open: (options) =>
    openTunnelViaHub(options, async (lab) => {
      const [alice, bob] = await behindNats(kind)(lab);
      await lab.link(alice, await place(lab), { families: [] });
      return [alice, bob];
    }),
  disturb({ alice }) {
    const [going, coming] = alice.host.links.toSorted((a, b) => Number(!a.v4) - Number(!b.v4));
    return going.moveTo(coming);
  },
  repeatable: true,
  alone: true,
  target: atMost(2000),
});

export default {
  title: "Gap at other handovers",
  run: (options) =>
    measureGaps([
      encrypted("esp"),
      encrypted("esp-tcp"),
      doubleJump,
      backAndForth("From one NAT to another", "preserving", (lab) => lab.nat("other_nat")),
      backAndForth("From relayed to direct and back", "random", (lab) => lab.internet()),
    ], options),
} satisfies Scenario;
