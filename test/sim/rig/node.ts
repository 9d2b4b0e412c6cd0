import type { z } from "zod";
import { networksInMemory } from "../../../services/signaling/network/store.ts";
import { associationChanged, type AssociationView } from "../../../shared/bus/contract/signaling.ts";
import { type Request, type ServiceName } from "../../../shared/bus/declare.ts";
import { DEFAULT_IDENTITY, Settings } from "../../../shared/config/settings.ts";
import { generateHostKey, type HostKey } from "../../../shared/crypto/identity.ts";
import type { Hit } from "../../../shared/net/hit.ts";
import type { IpAddress } from "../../../shared/net/ip.ts";
import { type Millis, seconds } from "../../../shared/runtime/clock.ts";
import { wantedServices } from "../../../shared/runtime/services.ts";
import { Host, type Interface } from "./host.ts";
import { MemoryBus } from "./memory_bus.ts";
import type { Network } from "./network.ts";
import { type LogLine, Process, type StartService } from "./process.ts";
import type { Ping, Received } from "./programs.ts";
import type { Realm } from "./realm.ts";
import { services } from "./services.ts";

/** Settings as the configuration file would hold them. */
export type Configuration = z.input<typeof Settings>;
export type PeerEntry = NonNullable<Configuration["peers"]>[number];

export interface NodeOptions {
  /** Of its first interface, eth0. */
  addresses: readonly string[];
  behind?: Realm;
  settings?: Configuration;
  /** An ECDSA P-256 key from the network's seed unless given. */
  key?: HostKey;
  /** Stands in for a service, or with null leaves it out. */
  services?: Partial<Record<ServiceName, StartService | null>>;
}

/** Long enough for the services to have greeted each other. */
const BOOT_TIME: Millis = 2;

/** A host that runs the real logic of every service. It boots when time first passes, or when it is first used. */
export class Node {
  readonly net: Network;
  readonly name: string;
  readonly host: Host;
  readonly eth0: Interface;
  readonly bus: MemoryBus;
  readonly key: HostKey;
  /** What signaling starts with. A test may add to it before the node boots. */
  readonly identities: { name: string; anonymous: boolean; key: HostKey }[];
  /** Its key log: initiator, responder and Kij. */
  readonly secrets: [Hit, Hit, Uint8Array, string][] = [];
  /** What signaling keeps of its networks across restarts. */
  readonly networks = networksInMemory();
  /** Added to the network's time to give this host's wall clock, in milliseconds since 1970. */
  wallOffset = Date.parse("2030-01-01T00:00:00Z");
  readonly logs: LogLine[] = [];
  /** The HIT by which other nodes list it. A test of HIPv1 sets it to `key.identity(1).hit`. */
  hit: Hit;
  settings: Settings;
  processes: Process[] = [];
  readonly #services: NonNullable<NodeOptions["services"]>;
  readonly #associations = new Map<Hit, AssociationView>();
  #configuration: Configuration;
  #booted = false;
  #starts = 0;

  constructor(net: Network, name: string, options: NodeOptions) {
    this.net = net;
    this.name = name;
    this.host = new Host(net, name);
    this.eth0 = this.host.addInterface("eth0", options.addresses, { realm: options.behind });
    this.bus = new MemoryBus(net.clock);
    this.key = options.key ?? generateHostKey("ecdsa-p256", net.random.bytes);
    this.identities = [{ name: DEFAULT_IDENTITY, anonymous: false, key: this.key }];
    this.hit = this.key.identity(2).hit;
    this.#configuration = options.settings ?? {};
    this.settings = Settings.parse(this.#configuration);
    this.#services = { ...services, ...options.services };
    this.bus.watch(associationChanged, (view) => void this.#associations.set(view.peer, view));
    net.clock.after(0, () => this.#boot());
  }

  /** The first address of eth0. */
  get address(): IpAddress {
    return this.eth0.addresses[0].address;
  }

  readonly wallClock = (): number => this.wallOffset + this.net.now;

  /** Replaces top-level settings, and reloads the services that run. */
  configure(changes: Configuration): void {
    this.#configuration = { ...this.#configuration, ...changes };
    this.settings = Settings.parse(this.#configuration);
    for (const process of this.processes) {
      process.settings = this.settings;
      process.service.reload?.();
    }
  }

  /** Lists a peer, by default at its first address, or replaces its entry. */
  addPeer(peer: Node, entry: Partial<PeerEntry> = {}): void {
    const others = (this.#configuration.peers ?? []).filter(({ name }) => name !== peer.name);
    const addresses = entry.addresses ?? [peer.address];
    this.configure({ peers: [...others, { name: peer.name, hit: peer.hit, addresses, ...entry }] });
  }

  removePeer(peer: Node): void {
    this.configure({ peers: this.#configuration.peers?.filter(({ name }) => name !== peer.name) });
  }

  /** Starts one more process of a service, or every service that the settings call for. */
  start(name?: ServiceName, { owns = () => true }: { owns?: (peer: Hit) => boolean } = {}): void {
    this.#booted = true;
    const wanted = wantedServices(this.settings);
    for (const each of name ? [name] : wanted) {
      const start = this.#services[each];
      if (start) this.processes.push(new Process(this, each, `${this.name}-${each}-${++this.#starts}`, start, owns));
    }
  }

  /** As kill -9, of one service's processes or of all. Before the node has booted, it keeps it from booting. */
  kill(name?: ServiceName): void {
    if (name) this.#bootNow();
    this.#booted = true;
    for (const process of this.#running(name)) this.killProcess(process);
  }

  killProcess(process: Process): void {
    process.kill();
    this.processes = this.processes.filter((other) => other !== process);
    if (process.name === "forwarder") this.host.detachForwarder();
    if (process.name === "mobility") this.host.watchers.clear();
    if (this.#running("signaling").length === 0) this.#associations.clear();
  }

  restart(name?: ServiceName): void {
    this.kill(name);
    this.start(name);
  }

  /** As SIGTERM: each service takes its leave, and then all end. */
  stop(): void {
    let leaving = this.processes.filter(({ service }) => service.stop).length;
    for (const { service } of this.processes) service.stop?.(() => leaving--);
    this.net.runUntil(() => leaving === 0);
    this.kill();
  }

  /** Cuts one service off the bus, or all, as when NATS dies. */
  cutBus(name?: ServiceName): void {
    for (const process of this.#running(name)) process.bus.connected = false;
  }

  reconnectBus(name?: ServiceName): void {
    for (const process of this.#running(name)) {
      process.bus.connected = true;
      process.greet();
    }
  }

  /** Suspends the machine: it hears nothing, and its monotonic clock stands still. */
  sleep(): void {
    this.host.asleep = true;
    for (const { clock } of this.processes) clock.suspend();
  }

  /** As SIGSTOP of some services: their timers, messages and packets wait until the returned function is called. */
  freeze(names: readonly string[]): () => void {
    const thaws = this.processes.filter(({ name }) => names.includes(name)).map(({ clock }) => clock.freeze());
    const hooks = this.host.forwarder;
    const waiting: (() => void)[] = [];
    if (hooks && names.includes("forwarder")) {
      this.host.forwarder = Object.assign(Object.create(hooks), {
        receive: (...args: Parameters<typeof hooks.receive>) => waiting.push(() => hooks.receive(...args)),
        fromTun: (packet: Uint8Array) => waiting.push(() => hooks.fromTun(packet)),
      });
    }
    return () => {
      this.host.forwarder = hooks;
      for (const action of [...thaws, ...waiting]) action();
    };
  }

  wake(): void {
    this.host.asleep = false;
    for (const { clock } of this.processes) clock.resume();
  }

  /** eth0 loses its addresses and gains this one. */
  moveTo(address: string, realm?: Realm): void {
    this.eth0.moveTo(address, realm);
  }

  /** Asks as the command line does, and lets time pass until the answer. A failure is thrown. */
  request<Body extends z.ZodType, Reply extends z.ZodType>(
    request: Request<Body, Reply>,
    body: z.output<Body>,
    within: Millis = seconds(60),
  ): z.output<Reply> {
    this.#bootNow();
    const pending = this.bus.request(request, body);
    this.net.runUntil(() => pending.settled, within);
    if (pending.failure !== undefined) throw new Error(pending.failure);
    return pending.reply!;
  }

  /** A program sends a UDP datagram to a node's HIT, or to any address that leads into the TUN device. */
  send(to: Node | IpAddress, payload: string | Uint8Array, options: SendOptions = {}): void {
    this.#bootNow();
    const { from = this.hit, port = 7000, sourcePort = 40000 } = options;
    const bytes = typeof payload === "string" ? new TextEncoder().encode(payload) : payload;
    this.host.programs.sendUdp(from, typeof to === "string" ? to : to.hit, bytes, port, sourcePort);
  }

  /** Sends one echo request. The result gains `roundTrip` when the answer comes. */
  ping(to: Node | IpAddress, { from = this.hit, size }: { from?: IpAddress; size?: number } = {}): Ping {
    this.#bootNow();
    return this.host.programs.ping(from, typeof to === "string" ? to : to.hit, size);
  }

  /** The UDP datagrams that have reached its programs. */
  get received(): Received[] {
    return this.host.programs.received;
  }

  /** What signaling last said of its association with a peer, unless that is gone. */
  association(peer: Node | Hit): AssociationView | undefined {
    const view = this.#associations.get(typeof peer === "string" ? peer : peer.hit);
    return view?.state === "UNASSOCIATED" ? undefined : view;
  }

  /** How many packets or messages its running services have dropped for a reason. */
  drops(reason: string): number {
    return this.processes.reduce((sum, { counters }) => sum + (counters.drops[reason] ?? 0), 0);
  }

  count(event: string): number {
    return this.processes.reduce((sum, { counters }) => sum + (counters.events[event] ?? 0), 0);
  }

  logged(pattern: RegExp): LogLine[] {
    return this.logs.filter(({ text }) => pattern.test(text));
  }

  #running(name?: ServiceName): Process[] {
    return this.processes.filter((process) => !name || process.name === name);
  }

  #boot(): void {
    if (!this.#booted) this.start();
  }

  #bootNow(): void {
    if (!this.#booted) this.net.runFor(BOOT_TIME);
  }
}

export interface SendOptions {
  from?: IpAddress;
  port?: number;
  sourcePort?: number;
}
