import { type Millis, seconds } from "../../shared/runtime/clock.ts";
import { until } from "./until.ts";

const MAX_KEPT_CHARACTERS = 32 * 2 ** 20;

/** Children that outlive a process keep its pipes open, so its last output is awaited only this long. */
const LAST_OUTPUT: Millis = 1000;

export interface ProcessOptions {
  env?: Record<string, string>;
  /** Written to standard input, which is then closed. Without it standard input stays open until `closeInput`. */
  input?: string;
}

export interface Outcome {
  code: number;
  stdout: string;
  stderr: string;
}

/** A running program and what it has printed so far. */
export class Process {
  stdout = "";
  stderr = "";
  running = true;
  readonly label: string;
  readonly pid: number;
  readonly exited: Promise<Outcome>;
  readonly #child: Deno.ChildProcess;
  readonly #input: WritableStreamDefaultWriter<Uint8Array>;

  constructor(label: string, [program, ...args]: string[], { env, input }: ProcessOptions = {}) {
    this.label = label;
    this.#child = new Deno.Command(program, { args, env, stdin: "piped", stdout: "piped", stderr: "piped" }).spawn();
    this.pid = this.#child.pid;
    this.#input = this.#child.stdin.getWriter();
    if (input !== undefined) this.write(input).then(() => this.closeInput());
    this.exited = this.#follow();
  }

  get output(): string {
    return this.stdout + this.stderr;
  }

  /** Writes to standard input. A program that has gone shows in `exited`, not here. */
  write(text: string): Promise<void> {
    return this.#input.write(new TextEncoder().encode(text)).catch(() => {});
  }

  closeInput(): Promise<void> {
    return this.#input.close().catch(() => {});
  }

  /** Waits until either stream matches, and fails at once if the program ends first. */
  async waitFor(pattern: RegExp, timeout: Millis = seconds(30)): Promise<RegExpMatchArray> {
    const match = (): RegExpMatchArray | null => this.stdout.match(pattern) ?? this.stderr.match(pattern);
    await until(`${this.label} to print ${pattern}`, () => match() || !this.running, { timeout, every: 5 });
    const found = match();
    if (!found) throw new Error(`${this.label} ended before it printed ${pattern}:\n${this.output.trim()}`);
    return found;
  }

  signal(signal: Deno.Signal): void {
    try {
      this.#child.kill(signal);
    } catch {
      // It has ended already.
    }
  }

  /** Sends the signal, and SIGKILL if the program is still there after `grace`. */
  stop(signal: Deno.Signal = "SIGTERM", grace: Millis = seconds(20)): Promise<Outcome> {
    this.signal(signal);
    return this.finish(grace);
  }

  /** Waits for the program's end, and kills it after `timeout`. */
  async finish(timeout: Millis): Promise<Outcome> {
    const timer = setTimeout(() => {
      this.stderr += `\n(killed after ${timeout / 1000} s)\n`;
      this.signal("SIGKILL");
    }, timeout);
    const outcome = await this.exited;
    clearTimeout(timer);
    return outcome;
  }

  /** Waits for exit status 0, and returns standard output. */
  async succeed(timeout: Millis = seconds(60)): Promise<string> {
    const { code, stdout } = await this.finish(timeout);
    if (code !== 0) throw new Error(`${this.label} failed with status ${code}:\n${this.output.trim()}`);
    return stdout;
  }

  async #follow(): Promise<Outcome> {
    const readers = { stdout: this.#child.stdout.getReader(), stderr: this.#child.stderr.getReader() };
    const reading = Promise.all([this.#collect("stdout", readers.stdout), this.#collect("stderr", readers.stderr)]);
    const { code } = await this.#child.status;
    const timer = setTimeout(() => Object.values(readers).forEach((reader) => reader.cancel()), LAST_OUTPUT);
    await reading;
    clearTimeout(timer);
    await this.closeInput();
    this.running = false;
    return { code, stdout: this.stdout, stderr: this.stderr };
  }

  async #collect(stream: "stdout" | "stderr", reader: ReadableStreamDefaultReader<Uint8Array>): Promise<void> {
    const decoder = new TextDecoder();
    for (let chunk = await reader.read(); !chunk.done; chunk = await reader.read()) {
      this[stream] += decoder.decode(chunk.value, { stream: true });
      if (this[stream].length > MAX_KEPT_CHARACTERS) this[stream] = this[stream].slice(-MAX_KEPT_CHARACTERS / 2);
    }
  }
}
