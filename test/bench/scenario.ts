export const HIPNET = "hipnet";
export const WIREGUARD = "wireguard-go";
export const NEBULA = "Nebula";

export interface Options {
  /** The rivals that are installed and were asked for. */
  rivals: string[];
  /** The number of samples: the `--runs` flag, or else what the scenario usually takes. */
  runs(usual: number): number;
  /** The length of one run under load. */
  seconds: number;
  /** More settings for every hipnet node, from `--set`. */
  settings: Record<string, unknown>;
}

export interface Target {
  text: string;
  /** Given the median of each contender. Undefined if a rival that it names did not run. */
  met(medians: Record<string, number>): boolean | undefined;
}

/** One line of the results. A sample of Infinity means "never". */
export interface Row {
  figure: string;
  unit: string;
  samples: Record<string, number[]>;
  target?: Target;
}

/** What a file in scenarios/ exports as its default. The file's name selects it on the command line. */
export interface Scenario {
  title: string;
  run(options: Options): Promise<Row[]>;
}

export function median(samples: number[]): number {
  const sorted = samples.toSorted((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}

export function atMost(limit: number): Target {
  return { text: `≤ ${limit}`, met: (medians) => medians[HIPNET] <= limit };
}

export function atLeast(limit: number): Target {
  return { text: `≥ ${limit}`, met: (medians) => medians[HIPNET] >= limit };
}

/** A bound on hipnet's figure as a multiple of each rival's. */
export function times(bound: "≥" | "≤", factor: number, ...rivals: string[]): Target {
  return {
    text: `${bound} ${factor} × ${rivals.join(" and ")}`,
    met(medians) {
      if (!rivals.every((rival) => rival in medians)) return undefined;
      return rivals.every((rival) => (bound === "≥" ? 1 : -1) * (medians[HIPNET] - factor * medians[rival]) >= 0);
    },
  };
}

/** Takes one sample of each contender in turn, `runs` times over, so that a drift of the machine hits all alike. */
export async function interleave<T>(
  runs: number,
  contenders: Record<string, () => Promise<T>>,
): Promise<Record<string, T[]>> {
  const samples = mapValues(contenders, (): T[] => []);
  for (let run = 0; run < runs; run++) {
    for (const [name, measure] of Object.entries(contenders)) samples[name].push(await measure());
  }
  return samples;
}

export function mapValues<T, U>(record: Record<string, T>, change: (value: T) => U): Record<string, U> {
  return Object.fromEntries(Object.entries(record).map(([name, value]) => [name, change(value)]));
}

/** One figure out of each sample. */
export function pick<T>(samples: Record<string, T[]>, figure: (sample: T) => number): Record<string, number[]> {
  return mapValues(samples, (list) => list.map(figure));
}
