import type { Settings } from "../../shared/config/settings.ts";
import { createLog } from "../../shared/runtime/log.ts";
import { StateDirectory } from "../../shared/process/state_directory.ts";
import { serviceNames, services, wantedServices } from "../../shared/runtime/services.ts";
import { causeOf, type UserError } from "../../shared/runtime/user_error.ts";
import { ROOT } from "./installation.ts";
import { launchOf } from "./launch.ts";
import type { ProcessName } from "./privileges.ts";
import { changedAtStart } from "./restart_settings.ts";
import { SupervisedProcess } from "./supervised_process.ts";

const READY_WITHIN = 60_000;

/** Signaling closes its associations while the others can still carry the packets, and all need the bus. */
const stopOrder: readonly ProcessName[][] = [
  serviceNames.filter((name) => services[name].stopsFirst),
  serviceNames.filter((name) => !services[name].stopsFirst),
  ["bus"],
];

/** Runs the processes of a node whose state directory has been prepared. */
export class Supervisor {
  readonly #configuration: string;
  readonly #state: StateDirectory;
  readonly #log = createLog("up", () => this.#settings.log_level);
  readonly #processes = new Map<ProcessName, SupervisedProcess>();
  readonly #end = Promise.withResolvers<UserError | undefined>();
  #settings: Settings;
  #phase: "starting" | "running" | "stopping" = "starting";
  #adjusting: Promise<void> = Promise.resolve();

  constructor(configuration: string, settings: Settings) {
    this.#configuration = configuration;
    this.#settings = settings;
    this.#state = new StateDirectory(settings.state_dir);
  }

  /** Returns after SIGINT or SIGTERM, or throws why the node could not start. Either way no child is left. */
  async run(onReady: () => void): Promise<void> {
    for (const signal of ["SIGINT", "SIGTERM"] as const) {
      Deno.addSignalListener(signal, () => this.#end.resolve(undefined));
    }
    Deno.addSignalListener("SIGHUP", () => this.#reload());
    const waiting = new Set<ProcessName>([
      ...this.#settings.bus.url ? [] : ["bus" as const],
      ...wantedServices(this.#settings),
    ]);
    const late = setTimeout(() => {
      this.#log.warn("not ready yet", { waiting_for: [...waiting].join() });
    }, READY_WITHIN);
    try {
      Promise.all([...waiting].map((name) => this.#start(name).ready.then(() => waiting.delete(name)))).then(() => {
        clearTimeout(late);
        if (this.#phase !== "starting") return;
        this.#phase = "running";
        onReady();
      });
      const failure = await this.#end.promise;
      if (failure) throw failure;
      this.#log.info("stopping");
    } finally {
      clearTimeout(late);
      this.#phase = "stopping";
      await this.#adjusting;
      for (const names of stopOrder) await Promise.all(names.map((name) => this.#stop(name)));
    }
  }

  #start(name: ProcessName): SupervisedProcess {
    const child = new SupervisedProcess(name, () => launchOf(name, this.#settings), this.#log, {
      reloaded: () => {
        this.#adjusting = this.#adjusting.then(() => this.#adjust())
          .catch((error) => this.#log.error("cannot apply the settings", { cause: causeOf(error) }));
      },
      died: (cause) => {
        if (this.#phase === "starting") this.#end.resolve(cause);
        return this.#phase === "running";
      },
    });
    this.#processes.set(name, child);
    return child;
  }

  async #stop(name: ProcessName): Promise<void> {
    await this.#processes.get(name)?.stop();
    this.#processes.delete(name);
  }

  /** Starts, stops and restarts services to match the stored settings. */
  async #adjust(): Promise<void> {
    if (this.#phase === "stopping") return;
    const before = this.#settings;
    this.#settings = this.#state.settings.read() ?? before;
    const wanted = wantedServices(this.#settings);
    for (const name of stopOrder.flat().filter((name) => name !== "bus")) {
      const changed = changedAtStart(name, before, this.#settings);
      if (this.#processes.has(name) && (changed.length > 0 || !wanted.includes(name))) {
        this.#log.info(`stopping ${name} for the new settings`, { changed: changed.join() || undefined });
        await this.#stop(name);
      }
    }
    for (const name of wanted) if (!this.#processes.has(name)) this.#start(name);
  }

  /** The command does the work, so that this process need not hold the parser and the schemas. */
  async #reload(): Promise<void> {
    const args = ["reload", "-c", this.#configuration, "--running-in", this.#state.path];
    const { success, stderr } = await new Deno.Command(`${ROOT}/cli/hipnet`, { args, stdin: "null" }).output();
    const said = new TextDecoder().decode(stderr).replace(/^hipnet: /gm, "").trim() || undefined;
    if (success) this.#log.info("reloaded the settings", { note: said });
    else this.#log.error("did not reload the settings", { cause: said });
  }
}
