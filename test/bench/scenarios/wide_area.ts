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

/** The link's rate limits all three tunnels, so they run side by side. */
async function measure(name: string, kind: LinkKind, options: Options): Promise<Row[]> {
  await using stack = new AsyncDisposableStack();
  const open = async (overlay: string) => stack.use(await openOver(kind, overlay, options));
  const seconds = LENGTH * options.seconds;
  const sparse = await open(HIPNET);
  const bulk: Record<string, Tunnel> = { [HIPNET]: await open(HIPNET) };
  if (options.rivals.includes(WIREGUARD)) bulk[WIREGUARD] = await open(WIREGUARD);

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
    for (const [name, kind] of Object.entries(wideAreaLinks)) rows.push(...await measure(name, kind, options));
    return rows;
  },
} satisfies Scenario;
