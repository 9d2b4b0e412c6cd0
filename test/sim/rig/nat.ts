import { type IpAddress, ipFamily } from "../../../shared/net/ip.ts";
import { type Millis, seconds } from "../../../shared/runtime/clock.ts";
import { type Datagram, ip, protocols } from "./datagram.ts";
import type { Network } from "./network.ts";
import { type Attachment, Realm } from "./realm.ts";

interface NatKind {
  /** How it picks the outer port of a new flow: the inner port if free, one for each inner endpoint, or at random. */
  readonly ports: "preserved" | "per-endpoint" | "per-flow";
  /** Anyone may send to an outer port, not only the endpoint that a flow went to. */
  readonly open?: true;
  /** An unsolicited datagram claims its port pair, as in a Linux router that tracks it before refusing it. */
  readonly tracksUnsolicited?: true;
}

const natKinds = {
  "port-preserving": { ports: "preserved" },
  "port-changing": { ports: "per-endpoint" },
  "random": { ports: "per-flow" },
  "full-cone": { ports: "per-endpoint", open: true },
  "poisonable": { ports: "preserved", tracksUnsolicited: true },
} as const satisfies Record<string, NatKind>;

export type NatKindName = keyof typeof natKinds;

interface Flow {
  /** Absent for the state that an unsolicited datagram left. */
  readonly inner?: { address: IpAddress; port: number };
  readonly outerAddress: IpAddress;
  readonly outerPort: number;
  readonly remote: string;
  usedAt: Millis;
}

export interface NatOptions {
  /** Another NAT, for a double one. */
  behind?: Realm;
  /** It forgets a flow that has been idle for so long. */
  timeout?: Millis;
}

/** An IPv4 NAT that passes only UDP and has no hairpin, and the realm behind it. */
export class Nat extends Realm implements Attachment {
  readonly #net: Network;
  readonly #kind: NatKind;
  readonly #outside: Realm;
  readonly #timeout: Millis;
  readonly #published = new Map<number, { address: IpAddress; port: number }>();
  #flows: Flow[] = [];
  #preserves: boolean;
  address: IpAddress;
  /** Its address on the inside. */
  readonly gateway = ip("10.255.255.1");
  /** It grants port mappings, from this outer port. */
  mapsFrom?: number;

  constructor(net: Network, kind: NatKindName, address: string, options: NatOptions = {}) {
    super();
    this.#net = net;
    this.#kind = natKinds[kind];
    this.#preserves = this.#kind.ports === "preserved";
    this.#outside = options.behind ?? net.internet;
    this.#timeout = options.timeout ?? seconds(30);
    this.address = ip(address);
    this.#outside.attached.add(this);
  }

  /** Forgets every flow, and gives new ones other ports. */
  rebind(): void {
    this.#flows = [];
    this.#preserves = false;
  }

  /** Gets another public address. With `keepFlows`, those in use go on leaving with the old one, and die. */
  renumber(address: string, { keepFlows = false } = {}): void {
    this.address = ip(address);
    if (!keepFlows) this.#flows = [];
  }

  /** Forwards an outer port, as a container engine does. */
  publish(outerPort: number, address: string, port: number): void {
    this.#published.set(outerPort, { address: ip(address), port });
  }

  unpublish(outerPort: number): void {
    this.#published.delete(outerPort);
  }

  has(address: IpAddress): boolean {
    return address === this.address;
  }

  accept(datagram: Datagram): void {
    if (datagram.protocol !== protocols.udp) return;
    const remote = `${datagram.source} ${datagram.sourcePort}`;
    const outerPort = datagram.destinationPort;
    const onPort = this.#live().filter((flow) => flow.outerPort === outerPort && flow.outerAddress === this.address);
    let flow = onPort.find((flow) => flow.remote === remote);
    if (!flow) {
      const inner = this.#published.get(outerPort) ?? (this.#kind.open && onPort[0]?.inner);
      if (!inner && !this.#kind.tracksUnsolicited) return;
      this.#flows.push(flow = { inner, outerAddress: this.address, outerPort, remote, usedAt: 0 });
    }
    flow.usedAt = this.#net.now;
    if (flow.inner) this.route({ ...datagram, destination: flow.inner.address, destinationPort: flow.inner.port });
  }

  protected override routeOut(datagram: Datagram & { hops?: number }): void {
    const hops = (datagram.hops ?? Infinity) - 1;
    if (hops === 0) return;
    const { source: address, sourcePort: port, destination } = datagram;
    if (datagram.protocol !== protocols.udp || ipFamily(destination) !== 4 || this.has(destination)) return;
    if (![...this.attached].some((attachment) => attachment.has(address))) return;
    const remote = `${destination} ${datagram.destinationPort}`;
    const own = this.#live().filter(({ inner }) => inner?.address === address && inner.port === port);
    let flow = own.find((flow) => flow.remote === remote);
    if (!flow) {
      let outerPort = this.#preserves ? port : this.#kind.ports === "per-flow" ? undefined : own[0]?.outerPort;
      const taken = () => this.#flows.some((other) => other.outerPort === outerPort && other.remote === remote);
      while (outerPort === undefined || taken()) outerPort = this.#net.random.between(1024, 65535);
      this.#flows.push(flow = { inner: { address, port }, outerAddress: this.address, outerPort, remote, usedAt: 0 });
    }
    flow.usedAt = this.#net.now;
    // The Internet is one more hop.
    if (hops === 1 && this.#outside === this.#net.internet) return;
    const translated = { ...datagram, source: flow.outerAddress, sourcePort: flow.outerPort, hops };
    this.#outside.route(translated);
  }

  #live(): Flow[] {
    return this.#flows = this.#flows.filter(({ usedAt }) => this.#net.now - usedAt < this.#timeout);
  }
}
