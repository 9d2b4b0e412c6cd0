import { delayLine, wideAreaLinks } from "../../e2e/lab/delay_line.ts";
import { type Lab, Pinger } from "../../e2e/lab/mod.ts";
import type { LinkKind } from "../../sim/rig/wide_area.ts";
import { uplinks } from "../gaps.ts";
import { iperf } from "../iperf.ts";
import { openTunnel, type Tunnel } from "../overlays.ts";
import { atMost, HIPNET, type Options, type Row, type Scenario, times, WIREGUARD } from "../scenario.ts";

/** Each load lasts this many times `--seconds`, which makes a minute by default. */
const LENGTH = 30;
const SPARSE_INTERVAL = 230;
/** The links' rates limit the tunnels, not the processor, so this many kinds are measured at once. */
const SIDE_BY_SIDE = 3;

/** Alice prefers a link of this kind to a second one that is short and clean. */
function openOver(kind: LinkKind, overlay: string, options: Options): Promise<Tunnel> {
  const hosts = async (lab: Lab) => {
    const [alice, bob] = await uplinks([4], [4])(lab);
    await delayLine(alice.links[0], kind);
    return [alice, bob];
  };
  return openTunnel(overlay, options, { hosts });
}

/** Those of both hosts, since the base exchange. */
async function handovers({ alice, bob }: Tunnel): Promise<number> {
  const peers = await Promise.all([alice.node!.peer(bob.node!), bob.node!.peer(alice.node!)]);
  return peers.reduce((sum, peer) => sum + (peer!.handovers as number), 0);
}

interface Case {
  name: string;
  sparse: Tunnel;
  bulk: Record<string, Tunnel>;
}

async function measure({ name, sparse, bulk }: Case, seconds: number): Promise<Row[]> {
  const pinger = await Pinger.start(sparse.alice.host, sparse.bob.address, SPARSE_INTERVAL);
  const speeds = await Promise.all(
    Object.entries(bulk).map(async ([overlay, tunnel]) => [overlay, [1000 * (await iperf(tunnel, seconds)).gigabits]]),
  );
  await pinger.stop();
  const count = async (traffic: string, tunnel: Tunnel): Promise<Row> => ({
    figure: `${name}: ${seconds} s of ${traffic} traffic`,
    unit: "handovers",
    samples: { [HIPNET]: [await handovers(tunnel)] },
    target: atMost(0),
  });
  return [await count("sparse", sparse), await count("bulk", bulk[HIPNET]), {
    figure: `${name}: one TCP stream`,
    unit: "Mbit/s",
    samples: Object.fromEntries(speeds),
    target: times("≥", 0.97, WIREGUARD),
  }];
}

export default {
  title: "Wide-area links, each with a clean backup",
  async run(options) {
    const rows: Row[] = [];
    for (const links = Object.entries(wideAreaLinks); links.length > 0;) {
      await using stack = new AsyncDisposableStack();
      const cases: Case[] = [];
      for (const [name, kind] of links.splice(0, SIDE_BY_SIDE)) {
        const open = async (overlay: string) => stack.use(await openOver(kind, overlay, options));
        const [sparse, bulk] = [await open(HIPNET), { [HIPNET]: await open(HIPNET) }];
        const rival = options.rivals.includes(WIREGUARD) && { [WIREGUARD]: await open(WIREGUARD) };
        cases.push({ name, sparse, bulk: { ...bulk, ...rival } });
      }
      rows.push(...(await Promise.all(cases.map((it) => measure(it, LENGTH * options.seconds)))).flat());
    }
    return rows;
  },
} satisfies Scenario;
