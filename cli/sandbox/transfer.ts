import { fileURLToPath } from "node:url";
import { z } from "zod";
import { type Millis, seconds } from "../../shared/runtime/clock.ts";
import type { Host } from "./host.ts";
import type { Process } from "./process.ts";
import { until } from "./until.ts";

const END = [
  Deno.execPath(),
  ..."run --quiet --no-config --no-npm --allow-net".split(" "),
  fileURLToPath(new URL("transfer_end.ts", import.meta.url)),
];

const Sent = z.object({ bytes: z.number(), sha256: z.string() });
const TransferReport = Sent.extend({
  elapsed: z.number(),
  longestStall: z.number(),
  /** Each time that nothing arrived for over a second, by `Date.now()`. */
  stalls: z.array(z.object({ from: z.number(), to: z.number() })),
});
export type TransferReport = z.infer<typeof TransferReport>;

export interface TransferOptions {
  /** Without it, the transfer runs until `finish`. */
  bytes?: number;
  /** Without it, as fast as it can. */
  bytesPerSecond?: number;
  /** The address that the receiver listens on. Default: all, of both families. */
  listen?: string;
}

/** One TCP connection whose bytes are hashed at both ends. */
export class Transfer {
  readonly #sender: Process;
  readonly #receiver: Process;
  readonly #endless: boolean;

  private constructor(sender: Process, receiver: Process, endless: boolean) {
    this.#sender = sender;
    this.#receiver = receiver;
    this.#endless = endless;
  }

  /** Connects from one host to `address`, which is the other's. Returns once the first bytes have arrived. */
  static async start(from: Host, to: Host, address: string, options: TransferOptions = {}): Promise<Transfer> {
    const { bytes = Infinity, bytesPerSecond = Infinity, listen = "::" } = options;
    const receiver = to.spawn([...END, "receive", listen]);
    const [, port] = await receiver.waitFor(/^port (\d+)\n/);
    const sender = from.spawn([...END, "send", address, port, `${bytes}`, `${bytesPerSecond}`]);
    const transfer = new Transfer(sender, receiver, bytes === Infinity);
    await transfer.reach(1);
    return transfer;
  }

  /** The bytes that have arrived, as of a tenth of a second ago. */
  get received(): number {
    return Number([...this.#receiver.stdout.slice(-300).matchAll(/^received (\d+)\n/gm)].at(-1)?.[1] ?? 0);
  }

  /** Waits until this many bytes have arrived, or the transfer is over. Throws if the connection breaks. */
  async reach(bytes: number, timeout?: Millis): Promise<void> {
    const ended = (): Process | undefined => [this.#sender, this.#receiver].find((end) => !end.running);
    await until(`${bytes} bytes from ${this.#sender.label}`, () => this.received >= bytes || ended(), { timeout });
    await ended()?.succeed();
  }

  /** Waits for bytes that cannot have arrived before this call. */
  async progress(timeout?: Millis): Promise<void> {
    for (let report = 0; report < 3; report++) await this.reach(this.received + 1, timeout);
  }

  /** Waits for the last byte. Throws unless exactly what was sent has arrived. */
  async finish(timeout: Millis = seconds(90)): Promise<TransferReport> {
    if (this.#endless) await this.#sender.closeInput();
    const lastLine = async (end: Process): Promise<unknown> =>
      JSON.parse((await end.succeed(timeout)).trim().split("\n").at(-1)!);
    const sent = Sent.parse(await lastLine(this.#sender));
    const arrived = TransferReport.parse(await lastLine(this.#receiver));
    if (sent.sha256 === arrived.sha256) return arrived;
    throw new Error(`sent ${JSON.stringify(sent)}, but received ${JSON.stringify(arrived)}`);
  }
}

/** Moves `bytes` over one TCP connection, and throws unless they all arrive unchanged. */
export async function transfer(from: Host, to: Host, address: string, bytes: number): Promise<TransferReport> {
  return (await Transfer.start(from, to, address, { bytes })).finish();
}
