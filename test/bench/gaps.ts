import { type Host, type Lab, Pinger, sleep, Transfer } from "../e2e/lab/mod.ts";
import { openTunnel, type Topology, type Tunnel } from "./overlays.ts";
import { HIPNET, type Options, type Row, type Target } from "./scenario.ts";

/** An overlay that is silent for this long has not recovered. wireguard-go's longest stall is about 15 s. */
const NEVER = 20_000;

/** A rival that is silent for longer is left to go on in the background, where it costs next to nothing. */
const RIVALS_TURN = 200;

/** A rival that has stalled this often, and never got by without, is not tried again. */
const ENOUGH_STALLS = 3;

const SETTLING = 300;

export interface GapCase extends Topology {
  figure: string;
  /** Who pings. Default: Alice, to whom the trouble happens. */
  sender?: "alice" | "bob";
  disturb(tunnel: Tunnel): Promise<unknown>;
  /** The same tunnel can be disturbed again once it has recovered. */
  repeatable?: boolean;
  /** Takes a recovered tunnel back to where it started, for the next sample. */
  restore?(tunnel: Tunnel): Promise<unknown>;
  /** Default: the overlay of that name between two statically configured hosts. */
  open?(options: Options): Promise<Tunnel>;
  /** Only hipnet has the feature. */
  alone?: boolean;
  target: Target;
}

/** Alice has these uplinks, in order of preference, and Bob has one of both families. */
export function uplinks(...links: (4 | 6)[][]): (lab: Lab) => Promise<Host[]> {
  return async (lab) => {
    const alice = await lab.host("alice");
    for (const families of links) await lab.link(alice, await lab.internet(), { families });
    return [alice, await lab.linkedHost("bob")];
  };
}

/** The longest silence of a 2 ms ping in each case, with the overlays taking turns. */
export async function measureGaps(cases: GapCase[], options: Options): Promise<Row[]> {
  await using stack = new AsyncDisposableStack();
  const rows: Row[] = [];
  const stalled: Promise<unknown>[] = [];
  for (const gapCase of cases) {
    const { figure, target } = gapCase;
    try {
      const samples = await sampleGaps(gapCase, options, stack, stalled);
      console.error(`(${figure}: ${samples[HIPNET].map(Math.round).join(" ")})`);
      rows.push({ figure, unit: "ms", samples, target });
    } catch (error) {
      console.error(`"${figure}" failed:`, error);
      rows.push({ figure: `${figure} (**failed**)`, unit: "ms", samples: { [HIPNET]: [Infinity] }, target });
      Deno.exitCode = 1;
    }
  }
  await Promise.all(stalled);
  return rows;
}

/** The samples are complete once the promises that it adds to `stalled` have settled. */
async function sampleGaps(
  gapCase: GapCase,
  options: Options,
  stack: AsyncDisposableStack,
  stalled: Promise<unknown>[],
) {
  const overlays = gapCase.alone ? [HIPNET] : [HIPNET, ...options.rivals];
  const samples = Object.fromEntries(overlays.map((name): [string, number[]] => [name, []]));
  const open = async (name: string) => stack.use(await (gapCase.open?.(options) ?? openTunnel(name, options, gapCase)));
  const recovered = new Map<string, Tunnel>();
  const stalls = Object.fromEntries(overlays.map((name) => [name, 0]));
  const hopeless = new Set<string>();
  const next = async (name: string) => {
    const tunnel = recovered.get(name);
    recovered.delete(name);
    if (tunnel) await gapCase.restore?.(tunnel);
    return tunnel ?? await open(name);
  };

  for (let run = 0; run < options.runs(10); run++) {
    for (const name of overlays) {
      if (hopeless.has(name)) continue;
      const tunnel = await next(name);
      const pinger = await startPinger(tunnel, gapCase);
      const since = Date.now();
      await gapCase.disturb(tunnel);
      let ownTurn = true;
      const measuring = gapOf(pinger, since).then(async (gap) => {
        samples[name].push(gap);
        if (gapCase.repeatable && ownTurn && gap < NEVER) recovered.set(name, tunnel);
        else await tunnel[Symbol.asyncDispose]();
      });
      if (await Promise.race([measuring, ...name === HIPNET ? [] : [sleep(RIVALS_TURN + SETTLING, true)]])) {
        stalls[name]++;
      }
      if (run + 1 === ENOUGH_STALLS && stalls[name] === ENOUGH_STALLS) hopeless.add(name);
      ownTurn = false;
      stalled.push(measuring);
    }
  }

  await checkTransferSurvives(await next(HIPNET), gapCase);
  for (const tunnel of recovered.values()) await tunnel[Symbol.asyncDispose]();
  return samples;
}

function direction({ alice, bob }: Tunnel, { sender }: GapCase) {
  return sender === "bob" ? [bob, alice] : [alice, bob];
}

async function startPinger(tunnel: Tunnel, gapCase: GapCase): Promise<Pinger> {
  const [from, to] = direction(tunnel, gapCase);
  const pinger = await Pinger.start(from.host, to.address);
  await sleep(SETTLING);
  return pinger;
}

async function gapOf(pinger: Pinger, since: number): Promise<number> {
  const answered = () => pinger.answered(NEVER).then(() => true, () => false);
  // The first answers may still come by the old path, or on the credit that an unverified address has.
  const lasting = await answered() && await sleep(SETTLING, true) && await answered();
  const { gap } = await pinger.stop(since);
  return lasting ? gap : Infinity;
}

async function checkTransferSurvives(tunnel: Tunnel, gapCase: GapCase): Promise<void> {
  await using _ = tunnel;
  const [from, to] = direction(tunnel, gapCase);
  const transfer = await Transfer.start(from.host, to.host, to.address, { bytesPerSecond: 20e6 });
  await sleep(SETTLING);
  await gapCase.disturb(tunnel);
  await transfer.progress();
  await transfer.finish();
}
