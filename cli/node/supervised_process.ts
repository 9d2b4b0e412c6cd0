import { SUPERVISOR_DIED } from "../../shared/process/supervisor_death.ts";
import type { Log } from "../../shared/runtime/log.ts";
import { services } from "../../shared/runtime/services.ts";
import { causeOf, UserError } from "../../shared/runtime/user_error.ts";
import { giveHeadStart } from "./head_start.ts";
import type { Launch } from "./launch.ts";
import type { ProcessName } from "./privileges.ts";

const MIN_RESTART_DELAY = 50;
const MAX_RESTART_DELAY = 5000;
/** A process that has lived this long is restarted at once. */
const STABLE_AFTER = 2000;
/** One that has not lived this long gets no head start, or it could keep the machine to itself by dying. */
const HEAD_START_AFTER = 10_000;
const RETRY_LAUNCH_AFTER = 1000;
const KILL_AFTER = 5000;
/** The owner of the device can clean up only once it has started, which takes long on a busy machine. */
const STARTS_WITHIN = 20_000;

export interface ProcessEvents {
  /** The node has been ready, so traffic may be waiting for this process. */
  isAwaited(): boolean;
  /** It has read new settings. */
  reloaded(): void;
  /** It has work for a service that is started on demand, or is such a service and has no more. */
  demands(service: string, isNeeded: boolean): void;
  /** It has ended unasked. Returns whether to start it again. */
  died(cause: UserError): boolean;
}

async function* linesOf(stream: ReadableStream<Uint8Array>): AsyncGenerator<string> {
  const decoder = new TextDecoder();
  let rest = "";
  for await (const chunk of stream) {
    const lines = (rest + decoder.decode(chunk, { stream: true })).split("\n");
    rest = lines.pop() ?? "";
    yield* lines;
  }
}

/** One child of `hipnet up`, which is started again whenever it dies. */
export class SupervisedProcess {
  readonly name: ProcessName;
  readonly #ownsDevice: boolean;
  readonly #launch: () => Launch;
  readonly #log: Log;
  readonly #events: ProcessEvents;
  readonly #ready = Promise.withResolvers<void>();
  #run?: { child: Deno.ChildProcess; started: Promise<void>; ended: Promise<void> };
  #restart?: ReturnType<typeof setTimeout>;
  #startedAt = -Infinity;
  #quickDeaths = 0;
  #stopping = false;
  /** It has set things up on this host that only its orderly end removes. */
  #dirty = false;

  constructor(name: ProcessName, launch: () => Launch, log: Log, events: ProcessEvents) {
    this.name = name;
    this.#ownsDevice = name !== "bus" && services[name].ownsDevice === true;
    this.#launch = launch;
    this.#log = log;
    this.#events = events;
    this.#start();
  }

  /** Resolves when it is ready for the first time. */
  get ready(): Promise<void> {
    return this.#ready.promise;
  }

  /** A process that is killed leaves its device, which the next one adopts. */
  async stop(leaveDevice = false): Promise<void> {
    this.#stopping = true;
    clearTimeout(this.#restart);
    if (leaveDevice && this.#ownsDevice) return await this.#end("SIGKILL");
    await this.#end();
    if (!this.#dirty) return;
    this.#startAgain();
    await this.#end();
  }

  async #end(how: Deno.Signal = "SIGTERM"): Promise<void> {
    if (!this.#run) return;
    const { child, started, ended } = this.#run;
    const signal = (name: Deno.Signal): void => {
      try {
        child.kill(name);
      } catch {
        // It has ended.
      }
    };
    const awaitOrKill = (awaited: Promise<void>, patience: number): Promise<void> => {
      const timer = setTimeout(() => signal("SIGKILL"), patience);
      return awaited.finally(() => clearTimeout(timer));
    };
    if (this.#ownsDevice) await awaitOrKill(Promise.race([started, ended]), STARTS_WITHIN);
    signal(how);
    await awaitOrKill(ended, KILL_AFTER);
  }

  #start(): void {
    const { confinement: [program, ...options], command, env, warning } = this.#launch();
    if (warning) this.#log.warn(warning);
    const server = this.name === "bus";
    const child = new Deno.Command(program, {
      // The kernel ends the children if the supervisor is killed.
      args: [...options, `--pdeathsig=${server ? "SIGTERM" : SUPERVISOR_DIED}`, "--", ...command],
      env,
      cwd: "/",
      stdin: "null",
      stdout: server ? "null" : "piped",
      stderr: server ? "piped" : "inherit",
      // Out of reach of the terminal's Ctrl-C, so that they stop in order.
      detached: true,
    }).spawn();
    if (this.#events.isAwaited() && performance.now() > this.#startedAt + HEAD_START_AFTER) giveHeadStart(child);
    this.#startedAt = performance.now();
    const started = Promise.withResolvers<void>();
    const failure = server ? this.#readServerLog(child.stderr) : this.#readReports(child.stdout, started.resolve);
    this.#run = { child, started: started.promise, ended: this.#awaitEnd(child, failure) };
  }

  /** Returns the cause of failure, if the service gives one. */
  async #readReports(stdout: ReadableStream<Uint8Array>, started: () => void): Promise<string | undefined> {
    let failure: string | undefined;
    for await (const line of linesOf(stdout)) {
      if (line === "started") {
        this.#dirty = this.#ownsDevice;
        started();
      } else if (line === "ready") this.#ready.resolve();
      else if (line === "reloaded") this.#events.reloaded();
      else if (line.startsWith("needs ")) this.#events.demands(line.slice("needs ".length), true);
      else if (line === "idle") this.#events.demands(this.name, false);
      else if (line.startsWith("failed ")) failure = line.slice("failed ".length);
    }
    return failure;
  }

  async #readServerLog(stderr: ReadableStream<Uint8Array>): Promise<string | undefined> {
    let failure: string | undefined;
    for await (const line of linesOf(stderr)) {
      const [, level = "FTL", text = line] = /\[(INF|WRN|ERR|FTL)\] (.*)/.exec(line) ?? [];
      if (text === "Server is ready") this.#ready.resolve();
      if (level === "FTL") failure = `nats-server: ${text}`;
      else this.#log[level === "ERR" || /Slow Consumer/.test(text) ? "warn" : "debug"](`nats-server: ${text}`);
    }
    return failure;
  }

  async #awaitEnd(child: Deno.ChildProcess, failure: Promise<string | undefined>): Promise<void> {
    const [{ code, signal }, cause] = await Promise.all([child.status, failure]);
    this.#run = undefined;
    if (code === 0) this.#dirty = false;
    if (this.#stopping) return;
    const how = signal ? `was killed by ${signal}` : `exited with status ${code}`;
    if (!this.#events.died(new UserError(cause ?? `${this.name} ${how}`, code === 2 ? 2 : 1))) return;
    this.#quickDeaths = performance.now() - this.#startedAt > STABLE_AFTER ? 0 : this.#quickDeaths + 1;
    const delay = this.#quickDeaths && Math.min(MIN_RESTART_DELAY * 2 ** (this.#quickDeaths - 1), MAX_RESTART_DELAY);
    this.#log.warn(`${this.name} ${how}; starting it again`, { cause });
    this.#restart = setTimeout(() => this.#startAgain(), delay);
  }

  /** A program may be missing for a while, as during an upgrade, and that must not end the other processes. */
  #startAgain(): void {
    try {
      this.#start();
    } catch (error) {
      this.#log.error(`cannot start ${this.name}`, { cause: causeOf(error) });
      if (!this.#stopping) this.#restart = setTimeout(() => this.#startAgain(), RETRY_LAUNCH_AFTER);
    }
  }
}
