import type { Bus } from "../bus/bus.ts";
import { describeReplica, hello, reloadSettings, type Replica } from "../bus/contract/lifecycle.ts";
import type { ServiceName } from "../bus/declare.ts";
import { stayConnected } from "../bus/link.ts";
import type { NatsConnection } from "../bus/nats.ts";
import { NatsBus } from "../bus/nats_bus.ts";
import { serveDiscovery } from "../bus/services_api.ts";
import { partitionOf } from "../bus/subjects.ts";
import type { Settings } from "../config/settings.ts";
import type { Hit } from "../net/hit.ts";
import type { Clock } from "../runtime/clock.ts";
import type { Context, Service } from "../runtime/context.ts";
import { Counters } from "../runtime/counters.ts";
import type { Log } from "../runtime/log.ts";
import { causeOf } from "../runtime/user_error.ts";
import type { CreatePartitioning, Partitioning, PartitioningOwner, Runtime } from "./runtime.ts";
import { keepMemoryFlat, shedMemory } from "./shed_memory.ts";
import type { Credential } from "./state_directory.ts";
import { systemClock } from "./system_clock.ts";

/** What the process around a service gives its runtime. */
export interface RuntimeOptions {
  readonly name: ServiceName;
  readonly stateDirectory: string;
  readonly log: Log;
  readonly settings: Settings;
  readonly partitioning?: CreatePartitioning;
  credential(): Credential;
  /** Throws a UserError if the new settings are wrong. */
  readSettings(): Settings;
  /** A reload has been missed while the bus was away. */
  outdated(settings: Settings): boolean;
  /** The service is ready and on the bus for the first time, or has new settings. */
  report(news: "ready" | "reloaded"): void;
}

/** Joins one service's logic to NATS: the hello, reloading and the requests that every service answers. */
export class ServiceRuntime implements Context, Runtime, PartitioningOwner {
  readonly instance = crypto.randomUUID().replaceAll("-", "").slice(0, 16);
  readonly counters = new Counters();
  readonly clock: Clock = systemClock((action) => this.guard(action));
  readonly role: ServiceName;
  readonly node: string;
  readonly log: Log;
  readonly stateDirectory: string;
  readonly bus: Bus;
  settings: Settings;

  readonly #options: RuntimeOptions;
  readonly #bus: NatsBus;
  readonly #partitioning?: Partitioning;
  readonly #preparations: ((connection: NatsConnection) => Promise<void>)[] = [];
  #service: Service = {};
  #warmUp?: () => void;
  #countEvent?: () => void;
  #connection?: NatsConnection;
  #greeted = false;
  #serviceIsReady = false;
  #announced = false;

  constructor(options: RuntimeOptions) {
    this.#options = options;
    ({ name: this.role, log: this.log, settings: this.settings, stateDirectory: this.stateDirectory } = options);
    this.node = options.credential().node;
    this.#bus = new NatsBus(this);
    this.#partitioning = options.partitioning?.(this.#bus, this);
    this.bus = this.#partitioning?.bus ?? this.#bus;
  }

  // These are arrow functions so that logic may take them off the Context.

  readonly random = (length: number): Uint8Array => crypto.getRandomValues(new Uint8Array(length));

  readonly owns = (peer: Hit): boolean => this.#partitioning?.held.includes(partitionOf(peer)) ?? true;

  readonly ready = (): void => {
    this.#serviceIsReady = true;
    this.#announce();
  };

  /** A fault in one handler must not cost the service all its other state. */
  readonly guard = (action: () => void): boolean => {
    this.#countEvent?.();
    try {
      action();
      return true;
    } catch (error) {
      this.fault(error);
      return false;
    }
  };

  get healthy(): boolean {
    return this.#announced && this.#greeted && this.#connection?.isClosed() === false;
  }

  fault(error: unknown): void {
    this.counters.count("internal-error");
    this.log.error("internal error", { cause: error instanceof Error ? error.stack : String(error) });
  }

  beforeHello(prepare: (connection: NatsConnection) => Promise<void>): void {
    this.#preparations.push(prepare);
  }

  partitionsChanged(): void {
    if (this.#announced) {
      this.log.info("the partitions have been shared anew", { held: this.#partitioning?.held.length });
    }
    this.guard(() => this.#service.partitionsChanged?.());
    if (this.#greeted) this.sayHello();
  }

  rehearse(warmUp: () => void): void {
    this.#warmUp = warmUp;
  }

  start(service: Service): void {
    this.#service = service;
    this.#bus.serve(describeReplica[this.role], (_, answer) => answer.ok(this.#describe()));
    this.#bus.serve(reloadSettings[this.role], (_, answer) => {
      const problem = this.reload();
      if (problem) answer.fail(problem);
      else answer.ok({});
    });
    stayConnected(this.#options.credential, this.role, this.log, (connection) => this.#use(connection));
  }

  /** Returns why the old settings were kept, if they were. */
  reload(): string | undefined {
    try {
      this.settings = this.#options.readSettings();
    } catch (error) {
      this.log.error("kept the old settings", { cause: causeOf(error) });
      return causeOf(error);
    }
    const applied = this.guard(() => this.#service.reload?.());
    this.#options.report("reloaded");
    return applied ? undefined : `${this.role} failed to apply the settings; see its log`;
  }

  /** Resolves when the service has taken leave, and the server has its last messages or has gone. */
  async stop(): Promise<void> {
    await this.#partitioning?.handOver();
    await new Promise<void>((done) => this.#service.stop ? this.#service.stop(done) : done());
    const connection = this.#connection;
    // A flush never settles if the server goes meanwhile.
    if (connection && !connection.isClosed()) await Promise.race([connection.flush(), connection.closed()]);
  }

  #use(connection: NatsConnection): void {
    this.#connection = connection;
    this.#greeted = false;
    this.#bus.attach(connection);
    this.guard(() => this.#options.outdated(this.settings) && this.reload());
    serveDiscovery(connection, this.#bus, this.node, () => this.#describe());
    this.#reportRefusals(connection);
    const prepared = [this.#partitioning?.attach(connection), ...this.#preparations.map((each) => each(connection))];
    Promise.all(prepared).then(() => connection === this.#connection && this.sayHello());
  }

  async #reportRefusals(connection: NatsConnection): Promise<void> {
    for await (const { permissionContext: refused } of connection.status()) {
      if (!refused) continue;
      const fix = this.settings.bus.url && 'give its servers the users that "hipnet init --nats-users" now prints';
      this.log.error(`the bus refused a ${refused.operation}`, { subject: refused.subject, fix });
    }
  }

  sayHello(): void {
    const connection = this.#connection;
    if (!connection || connection.isClosed()) return;
    this.#greeted = true;
    this.#bus.send(hello, { service: this.role, instance: this.instance });
    this.#announce();
  }

  #announce(): void {
    if (!this.#serviceIsReady || !this.#greeted || this.#announced) return;
    this.#connection?.flush().then(() => {
      if (this.#announced) return;
      this.#announced = true;
      shedMemory();
      this.#warmUp?.();
      this.#countEvent = keepMemoryFlat();
      this.#options.report("ready");
    }, () => {});
  }

  #describe(): Replica {
    const { role: name, instance, counters: { events, drops } } = this;
    const [uptime, partitions] = [Math.round(performance.now() / 1000), this.#partitioning?.held.slice()];
    return { name, instance, pid: Deno.pid, ready: this.#announced, uptime, partitions, events, drops };
  }
}
