import type { Millis } from "../../shared/runtime/clock.ts";
import type { Host } from "./host.ts";
import type { Process } from "./process.ts";
import { until } from "./until.ts";

/** Sends one echo request, and returns the round-trip time. Throws if no answer comes. */
export async function ping(host: Host, address: string, timeout: Millis = 20_000): Promise<Millis> {
  const output = await host.run(`ping -n -c 1 -W ${timeout / 1000} ${address}`, { timeout: timeout + 10_000 });
  return Number(output.match(/time=([\d.]+)/)?.[1]);
}

export interface PingReport {
  /** The longest time without an answer. */
  gap: Millis;
  /** Requests without an answer, of those sent before the last one that got one. */
  lost: number;
  received: number;
}

/** A steady ping that shows how long a path was silent. Its times are those of `Date.now()`. */
export class Pinger {
  readonly #process: Process;

  private constructor(process: Process) {
    this.#process = process;
  }

  /** Returns once the first answer has come. */
  static async start(host: Host, address: string, interval: Millis = 2): Promise<Pinger> {
    const pinger = new Pinger(host.spawn(`ping -n -D -i ${interval / 1000} ${address}`));
    await pinger.answered();
    return pinger;
  }

  /** Waits until a request sent from now on has been answered. */
  async answered(timeout?: Millis): Promise<void> {
    const now = Date.now() + 1;
    const answered = (): boolean => replies(this.#process.stdout.slice(-1000)).some(({ at, rtt }) => at - rtt > now);
    await until(`an answer to ${this.#process.label}`, answered, { timeout, every: 20 });
  }

  /** Ends the ping. `gap` counts the silences that ended after `since`, or have not ended. */
  async stop(since: number = 0): Promise<PingReport> {
    const end = Date.now();
    const answers = replies((await this.#process.stop("SIGINT")).stdout);
    const times = [...answers.map(({ at }) => at), end];
    const gap = times.reduce(
      (longest, at, i) => i > 0 && at > since ? Math.max(longest, at - times[i - 1]) : longest,
      0,
    );
    const seen = new Set<number>();
    let highest = answers[0].sequence;
    for (const { sequence } of answers) {
      // ping's sequence numbers have 16 bits.
      const whole = highest + ((sequence - highest) << 16 >> 16);
      if (whole >= answers[0].sequence) seen.add(whole);
      highest = Math.max(highest, whole);
    }
    return { gap, lost: highest - answers[0].sequence + 1 - seen.size, received: seen.size };
  }
}

function replies(output: string): { at: number; sequence: number; rtt: Millis }[] {
  return [...output.matchAll(/^\[([\d.]+)\] \d+ bytes from .* icmp_seq=(\d+) .*time=([\d.]+) ms/gm)]
    .map(([, at, sequence, rtt]) => ({ at: Number(at) * 1000, sequence: Number(sequence), rtt: Number(rtt) }));
}
