import { storeOptions } from "../../../cli/node/bus_store.ts";
import { provision } from "../../../cli/node/provision.ts";
import { BusClient } from "../../../shared/bus/client.ts";
import type { Role, ServiceName } from "../../../shared/bus/declare.ts";
import { type NatsConnection, openConnection } from "../../../shared/bus/nats.ts";
import { NatsBus } from "../../../shared/bus/nats_bus.ts";
import { parseSettings } from "../../../shared/config/load.ts";
import { Counters } from "../../../shared/runtime/counters.ts";
import { createLog } from "../../../shared/runtime/log.ts";
import { type Credential, StateDirectory } from "../../../shared/process/state_directory.ts";
import { Process } from "../lab/mod.ts";
import { natsServers } from "./servers.ts";

/** A real nats-server on loopback, configured as `hipnet up` configures it. */
export class PrivateBus implements AsyncDisposable {
  readonly state = new StateDirectory(Deno.makeTempDirSync({ prefix: "hipnet-bus-" }));
  readonly credentials: Map<Role, Credential>;
  readonly #processes: Process[] = [];
  readonly #cleanUps: (() => PromiseLike<unknown>)[] = [];
  server!: Process;

  constructor(readonly program: string) {
    const settings = parseSettings('state_dir = "."\n[bus]\nnode = "n"', `${this.state.path}/hipnet.toml`);
    this.credentials = provision(settings, "stopped");
  }

  /** All that the servers and the stand-ins have written. */
  get output(): string {
    return this.#processes.map(({ output }) => output).join("");
  }

  async start(): Promise<void> {
    this.server = new Process("nats-server", [
      this.program,
      "--config",
      this.state.serverConfiguration,
      ...storeOptions(this.state),
    ]);
    this.#processes.push(this.server);
    await this.server.waitFor(/Server is ready/);
  }

  async connection(role: Role): Promise<NatsConnection> {
    const connection = await openConnection(this.credentials.get(role)!, role);
    this.#cleanUps.push(() => connection.close());
    return connection;
  }

  async client(role: "cli" | "monitor" = "cli"): Promise<BusClient> {
    const client = await BusClient.connect(this.credentials.get(role)!, role);
    this.#cleanUps.push(() => client[Symbol.asyncDispose]());
    return client;
  }

  /** The test itself in the place of a service. */
  async join(role: ServiceName) {
    const log = createLog(role, () => "error");
    const owner = { node: "n", role, log, counters: new Counters(), guard: (action: () => void) => (action(), true) };
    const [bus, connection] = [new NatsBus(owner), await this.connection(role)];
    bus.attach(connection);
    return { bus, connection, owner };
  }

  /** The real runtime, around logic that only the tests know. */
  standIn(name: ServiceName): Process {
    const command = [Deno.execPath(), "run", "-A", "--no-check", `${import.meta.dirname}/stand_in.ts`, this.state.path];
    const process = new Process(name, command, { env: { SERVICE: name } });
    this.#processes.push(process);
    return process;
  }

  async [Symbol.asyncDispose]() {
    await Promise.all(this.#cleanUps.map((cleanUp) => cleanUp()));
    await Promise.all(this.#processes.map((process) => process.stop("SIGKILL")));
    Deno.removeSync(this.state.path, { recursive: true });
  }
}

/** Runs the test once on each of `natsServers`. */
export function busTest(name: string, body: (bus: PrivateBus, t: Deno.TestContext) => Promise<void>): void {
  for (const server of natsServers) {
    Deno.test({
      name: `${name}, on ${server.name}`,
      ignore: !server.path,
      sanitizeOps: false,
      sanitizeResources: false,
      async fn(t) {
        await using bus = new PrivateBus(server.path!);
        await bus.start();
        await body(bus, t);
      },
    });
  }
}
