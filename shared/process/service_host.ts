import type { z } from "zod";
import type { Bus } from "../bus/bus.ts";
import { describeReplica, hello, reloadSettings, type Replica } from "../bus/contract/lifecycle.ts";
import type { Message, ServiceName } from "../bus/declare.ts";
import { KvTable } from "../bus/kv_table.ts";
import { stayConnected } from "../bus/link.ts";
import type { NatsConnection } from "../bus/nats.ts";
import { type BusOwner, NatsBus } from "../bus/nats_bus.ts";
import { serveDiscovery } from "../bus/services_api.ts";
import type { SharedTable } from "../bus/shared_table.ts";
import { partitionOf } from "../bus/subjects.ts";
import type { Settings } from "../config/settings.ts";
import type { Hit } from "../net/hit.ts";
import type { Clock } from "../runtime/clock.ts";
import type { Context, Log, Service } from "../runtime/context.ts";
import { Counters } from "../runtime/counters.ts";
import { Leases } from "./leases.ts";
import { keepMemoryFlat, shedMemory } from "./shed_memory.ts";
import type { Credential } from "./state_directory.ts";
import { systemClock } from "./system_clock.ts";
import { causeOf } from "../runtime/user_error.ts";

/** What a service's `main.ts` may use beyond the Context. */
export interface Host {
  /** The service's own directory for state files. */
  readonly stateDirectory: string;
  /** The table that the replicas of rvs share. Call it once, from the factory. */
  sharedTable<Schema extends z.ZodType>(schema: Schema): SharedTable<z.output<Schema>>;
  /**
   * Runs `warmUp` now, and again just before the service is ready. Shedding memory comes between, and gives back pages
   * that the first packet would otherwise have to wait for.
   */
  rehearse(warmUp: () => void): void;
}

export interface Surroundings {
  readonly name: ServiceName;
  readonly stateDirectory: string;
  readonly log: Log;
  readonly settings: Settings;
  credential(): Credential;
  /** Throws a UserError if the new settings are wrong. */
  readSettings(): Settings;
  /** A reload has been missed while the bus was away. */
  outdated(settings: Settings): boolean;
  /** The service is ready and on the bus for the first time, or has new settings. */
  report(news: "ready" | "reloaded"): void;
}

/** Joins one service's logic to NATS: the greeting, leases, reloading and the requests that every service answers. */
export class ServiceHost implements Context, Host, BusOwner {
  readonly instance = crypto.randomUUID().replaceAll("-", "").slice(0, 16);
  readonly counters = new Counters();
  readonly clock: Clock = systemClock((action) => this.guard(action));
  readonly role: ServiceName;
  readonly node: string;
  readonly log: Log;
  readonly stateDirectory: string;
  readonly bus: Bus;
  settings: Settings;

  readonly #surroundings: Surroundings;
  readonly #bus: NatsBus;
  readonly #leases?: Leases;
  #table?: KvTable<z.ZodType>;
  #service: Service = {};
  #warmUp?: () => void;
  #connection?: NatsConnection;
  #greeted = false;
  #able = false;
  #announced = false;

  constructor(surroundings: Surroundings) {
    this.#surroundings = surroundings;
    ({ name: this.role, log: this.log, settings: this.settings, stateDirectory: this.stateDirectory } = surroundings);
    this.node = surroundings.credential().node;
    this.bus = this.#bus = new NatsBus(this);
    if (this.role !== "signaling") return;
    this.#bus.setPartitions([]);
    this.#leases = new Leases({
      node: this.node,
      directory: this.stateDirectory,
      log: this.log,
      changed: (partitions) => this.#partitionsChanged(partitions),
      renewed: () => this.#leasesRenewed(),
    });
    this.#bus.on(hello, ({ service, instance }) => {
      if (service === "signaling" && instance !== this.instance) this.#leases?.renewNow();
    });
    this.bus = {
      send: (message, body) => this.#sendUnderLease(message, body),
      on: (message, handler) => this.#bus.on(message, handler),
      serve: (request, handler) => this.#bus.serve(request, handler),
    };
  }

  // These are arrow functions so that logic may take them off the Context.

  readonly random = (length: number): Uint8Array => crypto.getRandomValues(new Uint8Array(length));

  readonly owns = (peer: Hit): boolean => this.#leases?.held.includes(partitionOf(peer)) ?? true;

  readonly ready = (): void => {
    this.#able = true;
    this.#announce();
  };

  /** A fault in one handler must not cost the service all its other state. */
  readonly guard = (action: () => void): boolean => {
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

  sharedTable<Schema extends z.ZodType>(schema: Schema): SharedTable<z.output<Schema>> {
    const table = new KvTable(this, schema);
    this.#table = table;
    return table;
  }

  rehearse(warmUp: () => void): void {
    this.#warmUp = warmUp;
    warmUp();
  }

  start(service: Service): void {
    this.#service = service;
    this.#bus.serve(describeReplica[this.role], (_, answer) => answer.ok(this.#describe()));
    this.#bus.serve(reloadSettings[this.role], (_, answer) => {
      const problem = this.reload();
      if (problem) answer.fail(problem);
      else answer.ok({});
    });
    stayConnected(this.#surroundings.credential, this.role, this.log, (connection) => this.#use(connection));
  }

  /** Returns why the old settings were kept, if they were. */
  reload(): string | undefined {
    try {
      this.settings = this.#surroundings.readSettings();
    } catch (error) {
      this.log.error("kept the old settings", { cause: causeOf(error) });
      return causeOf(error);
    }
    const applied = this.guard(() => this.#service.reload?.());
    this.#surroundings.report("reloaded");
    return applied ? undefined : `${this.role} failed to apply the settings; see its log`;
  }

  /** Resolves when the service has taken leave, and the server has its last messages or has gone. */
  async stop(): Promise<void> {
    await this.#leases?.handOver();
    await new Promise<void>((done) => this.#service.stop ? this.#service.stop(done) : done());
    const connection = this.#connection;
    // A flush never settles if the server goes meanwhile.
    if (connection && !connection.isClosed()) await Promise.race([connection.flush(), connection.closed()]);
  }

  #use(connection: NatsConnection): void {
    this.#connection = connection;
    this.#greeted = false;
    this.#bus.attach(connection);
    this.guard(() => this.#surroundings.outdated(this.settings) && this.reload());
    serveDiscovery(connection, this.#bus, this.node, () => this.#describe());
    this.#reportRefusals(connection);
    if (this.#leases) this.#leases.keep(connection);
    else if (this.#table) this.#table.attach(connection).then(() => this.#greet());
    else this.#greet();
  }

  async #reportRefusals(connection: NatsConnection): Promise<void> {
    for await (const { permissionContext: refused } of connection.status()) {
      if (refused) this.log.error(`the bus refused a ${refused.operation}`, { subject: refused.subject });
    }
  }

  #greet(): void {
    const connection = this.#connection;
    if (!connection || connection.isClosed()) return;
    this.#greeted = true;
    this.#bus.send(hello, { service: this.role, instance: this.instance });
    this.#announce();
  }

  #announce(): void {
    if (!this.#able || !this.#greeted || this.#announced) return;
    this.#connection?.flush().then(() => {
      if (this.#announced) return;
      this.#announced = true;
      shedMemory();
      this.#warmUp?.();
      keepMemoryFlat();
      this.#surroundings.report("ready");
    }, () => {});
  }

  #describe(): Replica {
    const { role: name, instance, counters: { events, drops } } = this;
    const [uptime, partitions] = [Math.round(performance.now() / 1000), this.#leases?.held.slice()];
    return { name, instance, pid: Deno.pid, ready: this.#announced, uptime, partitions, events, drops };
  }

  #partitionsChanged(partitions: readonly number[]): void {
    this.#bus.setPartitions(partitions);
    if (this.#announced) this.log.info("the partitions have been shared anew", { held: partitions.length });
    this.guard(() => this.#service.partitionsChanged?.());
    if (this.#greeted) this.#greet();
  }

  #leasesRenewed(): void {
    this.#bus.resume((message, body) => this.#mayAct(message, body));
    if (!this.#greeted) this.#greet();
  }

  /** While the leases may have lapsed, an SA waits for the renewal, and all later messages wait behind it. */
  #sendUnderLease<Body extends z.ZodType>(message: Message<Body>, body: z.output<Body>): void {
    if (!this.#mayAct(message, body)) return this.counters.drop("lease-lost");
    if (installsSas(message) && !this.#leases?.valid) {
      this.#bus.pause();
      this.#leases?.renewNow();
    }
    this.#bus.send(message, body);
  }

  #mayAct(message: Message, body: unknown): boolean {
    return !installsSas(message) || this.owns((body as { peer: Hit }).peer);
  }
}

function installsSas({ verb }: Message): boolean {
  return verb === "sas.set";
}
