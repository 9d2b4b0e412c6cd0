import type { Settings } from "../../shared/config/settings.ts";
import { createLog } from "../../shared/runtime/log.ts";
import { StateDirectory } from "../../shared/process/state_directory.ts";
import { type ServiceName, serviceNames, services, wantedServices } from "../../shared/runtime/services.ts";
import { causeOf, type UserError } from "../../shared/runtime/user_error.ts";
import { ResolvedRegistration } from "../resolved/registration.ts";
import { afterChange } from "./after_change.ts";
import { denoRun } from "./deno_command.ts";
import { installed } from "./installation.ts";
import { type Launch, launchOf } from "./launch.ts";
import { ROOT } from "./paths.ts";
import { isOpenToAll, type ProcessName } from "./privileges.ts";
import { changedAtStart } from "./restart_settings.ts";
import { StateKeeper } from "./state_keeper.ts";
import { SupervisedProcess } from "./supervised_process.ts";

const READY_WITHIN = 60_000;
/** Whoever removes the state directory has this long to finish, before it is put back. */
const REPAIR_AFTER = 1000;

/** Signaling closes its associations while the others can still carry the packets, and all need the bus. */
export const stopOrder: readonly ProcessName[][] = [
  serviceNames.filter((name) => services[name].stopsFirst),
  serviceNames.filter((name) => !services[name].stopsFirst),
  ["bus"],
];

/** Runs the processes of a node whose state directory has been prepared. */
export class Supervisor {
  readonly #configuration: string;
  readonly #state: StateDirectory;
  readonly #log = createLog("up", () => this.#settings.log_level);
  readonly #keeper: StateKeeper;
  readonly #processes = new Map<ProcessName, SupervisedProcess>();
  /** The services that run, whatever the settings, because another has work for them. */
  readonly #demanded = new Set<ServiceName>();
  readonly #end = Promise.withResolvers<UserError | undefined>();
  #settings: Settings;
  #phase: "starting" | "running" | "stopping" = "starting";
  #leavesDevice = false;
  #stopWatching?: () => void;
  #adjusting: Promise<void> = Promise.resolve();

  /** `lock` is the locked file of `lockState`. */
  constructor(configuration: string, settings: Settings, lock: Deno.FsFile) {
    this.#configuration = configuration;
    this.#settings = settings;
    this.#state = new StateDirectory(settings.state_dir);
    this.#keeper = new StateKeeper(this.#state, lock, this.#log);
  }

  /**
   * Returns after SIGINT, SIGTERM or SIGUSR2, or throws why the node could not start. Either way no child is left.
   * SIGUSR2 says that another `hipnet up` follows, so the device and the guard stay for it.
   */
  async run(onReady: () => void): Promise<void> {
    for (const signal of ["SIGINT", "SIGTERM"] as const) {
      Deno.addSignalListener(signal, () => this.#end.resolve(undefined));
    }
    Deno.addSignalListener("SIGUSR2", async () => {
      this.#leavesDevice = await this.#successorTakesDevice();
      this.#end.resolve(undefined);
    });
    Deno.addSignalListener(
      "SIGHUP",
      () => this.#reload().catch((error) => this.#log.error("did not reload the settings", { cause: causeOf(error) })),
    );
    const waiting = new Set<ProcessName>([
      ...this.#settings.bus.url ? [] : ["bus" as const],
      ...wantedServices(this.#settings),
    ]);
    const late = setTimeout(() => {
      this.#log.warn("not ready yet", { waiting_for: [...waiting].join() });
    }, READY_WITHIN);
    const resolved = new ResolvedRegistration(() => this.#settings, this.#log);
    this.#watchState();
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
      this.#stopWatching?.();
      this.#phase = "stopping";
      await Promise.all([this.#adjusting, resolved.stop()]);
      for (const names of stopOrder) await Promise.all(names.map((name) => this.#stop(name)));
    }
  }

  #start(name: ProcessName): SupervisedProcess {
    const launch = (): Launch => {
      this.#repairState();
      return launchOf(name, this.#settings);
    };
    const child = new SupervisedProcess(name, launch, this.#log, {
      isAwaited: () => this.#phase === "running",
      reloaded: () => this.#inTurn(() => this.#adjust()),
      demands: (service, isNeeded) => this.#demand(service, isNeeded),
      died: (cause) => {
        if (this.#phase === "starting") this.#end.resolve(cause);
        else if (name === "bus" && /address already in use/.test(cause.message)) this.#moveBus();
        return this.#phase === "running";
      },
    });
    this.#processes.set(name, child);
    return child;
  }

  async #stop(name: ProcessName): Promise<void> {
    await this.#processes.get(name)?.stop(this.#leavesDevice);
    this.#processes.delete(name);
  }

  #demand(service: string, isNeeded: boolean): void {
    const name = serviceNames.find((name) => name === service && services[name].onDemand);
    if (!name || this.#demanded.has(name) === isNeeded) return;
    this.#demanded[isNeeded ? "add" : "delete"](name);
    this.#inTurn(() => this.#adjust());
  }

  /** It will not if the configuration has a mistake, or names another device. */
  async #successorTakesDevice(): Promise<boolean> {
    try {
      const args = ["check", "-c", this.#configuration];
      const { stdout } = await new Deno.Command(`${ROOT}/cli/hipnet`, { args, stdin: "null" }).output();
      const next: Settings = JSON.parse(new TextDecoder().decode(stdout));
      return next.forwarder.device === this.#settings.forwarder.device;
    } catch {
      return false;
    }
  }

  /** Runs one change of the set of processes after another. */
  #inTurn(change: () => Promise<void>): void {
    this.#adjusting = this.#adjusting.then(() => this.#phase === "stopping" ? undefined : change())
      .catch((error) => this.#log.error("cannot apply the settings", { cause: causeOf(error) }));
  }

  #watchState(): void {
    this.#stopWatching = afterChange(
      [this.#state.path, this.#state.credentials],
      REPAIR_AFTER,
      () => this.#watchState(),
    );
    this.#repairState();
  }

  #repairState(): void {
    const { path } = this.#state;
    if (!this.#keeper.repair().includes(path) || isOpenToAll(path, 1)) return;
    // A service that reaches the directory through a mount of its own still has the removed one there.
    this.#inTurn(async () => {
      for (const name of wantedServices(this.#settings)) {
        await this.#stop(name);
        this.#start(name);
      }
    });
  }

  /** The services read their credentials anew for each connection, and so follow the server to its new port. */
  #moveBus(): void {
    const [deno, ...args] = [
      ...denoRun(installed),
      "--allow-all",
      `${ROOT}/cli/node/move_bus_main.ts`,
      this.#state.path,
    ];
    const { success, stdout } = new Deno.Command(deno, { args }).outputSync();
    if (success) this.#log.warn("another program has taken the bus's port, so the bus moves to a free one");
    else this.#log.error("cannot move the bus to a free port", { cause: new TextDecoder().decode(stdout).trim() });
  }

  /** Starts, stops and restarts services to match the stored settings. */
  async #adjust(): Promise<void> {
    this.#repairState();
    const before = this.#settings;
    this.#settings = this.#state.settings.read() ?? before;
    const wanted = [...wantedServices(this.#settings), ...this.#demanded];
    for (const name of stopOrder.flat().filter((name) => name !== "bus")) {
      const changed = changedAtStart(name, before, this.#settings);
      if (this.#processes.has(name) && (changed.length > 0 || !wanted.includes(name))) {
        this.#log.info(`stopping ${name} ${changed.length > 0 ? "for the new settings" : "as it is not needed"}`, {
          changed: changed.join() || undefined,
        });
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
