/** The soak's world and troubles in virtual time, from a seed. */
import { splitIpPacket } from "../../../services/forwarder/packet/build.ts";
import { Icmp6Unreachable, Protocol, TcpFlag } from "../../../services/forwarder/packet/headers.ts";
import { rekey } from "../../../shared/bus/contract/signaling.ts";
import type { ServiceName } from "../../../shared/bus/declare.ts";
import { type Millis, seconds } from "../../../shared/runtime/clock.ts";
import { type Span, withPath } from "../../soak/stalls.ts";
import { Nat, type NatKindName } from "../rig/nat.ts";
import { Network } from "../rig/network.ts";
import { Node } from "../rig/node.ts";
import { sendSegment } from "./traffic.ts";

type Place = "public" | NatKindName;

const PROCESSES = ["forwarder", "signaling", "mobility", "resolver", "bus"] as const;
/** About how long the supervisor takes to have a killed process running again. */
const RESTART: Millis = 700;
const FIRST_PORT = 1024;

interface Member {
  readonly node: Node;
  readonly nat?: Nat;
  readonly outages: Span[];
  busyUntil: Millis;
}

/**
 * Sends as TCP does when it has little to send: what is not acknowledged goes again after a wait that doubles, unless
 * an error says that there is no route (RFC 6069). Each segment has a port of its own, and the reset serves as its ACK.
 */
class Connection {
  readonly stalls: Span[] = [];
  #progressAt: Millis;

  constructor(readonly from: Member, readonly to: Member) {
    const { net: { clock }, host: { programs } } = from.node;
    let [port, sentAt, backoffs] = [FIRST_PORT, 0, -1];
    const isAck = (packet: Uint8Array) => {
      const { protocol, payload } = splitIpPacket(packet)!;
      return protocol === Protocol.TCP && (payload[2] << 8 | payload[3]) === port;
    };
    const tick = () => {
      if (programs.errors.splice(0).some(({ code }) => code === Icmp6Unreachable.NO_ROUTE) && backoffs > 0) backoffs--;
      if (programs.packets.splice(0).some(isAck)) {
        this.note();
        [port, backoffs] = [port === 0xffff ? FIRST_PORT : port + 1, -1];
      }
      if (clock.now() >= sentAt + Math.min(200 * 2 ** backoffs, seconds(120))) {
        sendSegment(from.node, to.node, TcpFlag.ACK, { port, bytes: 100 });
        [sentAt, backoffs] = [clock.now(), backoffs + 1];
      }
      clock.after(20, tick);
    };
    this.#progressAt = clock.now();
    tick();
  }

  /** Ends the stall that is under way. */
  note(): void {
    const { now } = this.from.node.net;
    if (now - this.#progressAt > seconds(1)) this.stalls.push({ from: this.#progressAt, to: now });
    this.#progressAt = now;
  }
}

export class SimulatedSoak {
  readonly net: Network;
  readonly servers: Node[];
  readonly members: Member[];
  /** What was done, and when. */
  readonly diary: string[] = [];
  readonly #connections: Connection[];
  #addresses = 0;

  constructor(seed: number, places: readonly Place[]) {
    const net = this.net = new Network({ seed, delay: 1, jitter: 1 });
    const settings = { rendezvous: { serve: true, relay: true } };
    this.servers = [1, 2].map((n) => new Node(net, `server${n}`, { addresses: [`203.0.113.${n}`], settings }));
    const via = this.servers.map(({ name }) => name);
    this.members = places.map((place, i) => {
      const nat = place === "public" ? undefined : new Nat(net, place, this.#publicAddress());
      const node = new Node(net, `host${i}`, {
        addresses: [nat ? `192.168.${i}.2` : this.#publicAddress()],
        behind: nat,
      });
      if (!nat) node.host.addInterface("eth1", [this.#publicAddress()]);
      for (const server of this.servers) {
        server.addPeer(node, { addresses: [] });
        node.addPeer(server);
      }
      node.configure({ rendezvous: { register_with: via } });
      return { node, nat, outages: [], busyUntil: 0 };
    });
    const ring = this.members.map((member, i) => [member, this.members[(i + 1) % places.length]])
      .slice(0, places.length > 2 ? undefined : 1);
    for (const [from, to] of ring) {
      from.node.addPeer(to.node, { addresses: [], via });
      to.node.addPeer(from.node, { addresses: [], via });
    }
    net.runFor(seconds(1));
    this.#connections = ring.map(([from, to]) => new Connection(from, to));
    net.runFor(seconds(2));
  }

  /** Makes trouble about every `interval`, lets things mend, and returns the stalls, the longest with a path first. */
  run(duration: Millis, interval: Millis): (Span & { name: string; withPath: Millis })[] {
    const { net, net: { random } } = this;
    const own = random.fork();
    const kinds = Object.entries(this.#troubles).flatMap(([kind, [weight]]) => Array<string>(weight).fill(kind));
    for (const end = net.now + duration; net.now < end; net.runFor(own.between(0, 2 * interval))) {
      const [victim, kind] = [own.pick(this.members), own.pick(kinds)];
      if (net.now < victim.busyUntil) continue;
      const entry = `${victim.node.name}: ${kind} ${this.#troubles[kind][1](victim) ?? ""}`;
      this.diary.push(`${Math.round(net.now)} ${entry}`);
      net.trace("TROUBLE", entry);
    }
    net.runFor(seconds(15));
    return this.#connections.flatMap((connection) => {
      connection.note();
      const { from, to, stalls } = connection;
      const name = `${from.node.name} to ${to.node.name}`;
      return stalls.map((stall) => ({ ...stall, name, withPath: withPath(stall, [...from.outages, ...to.outages]) }));
    }).sort((a, b) => b.withPath - a.withPath);
  }

  readonly #troubles: Record<string, [weight: number, (victim: Member) => string | void]> = {
    "move": [6, ({ node, nat }) => {
      const link = this.net.random.pick(node.host.interfaces);
      link.moveTo(nat ? node.address.replace(/\d+$/, (last) => `${Number(last) + 1}`) : this.#publicAddress());
      return link.name;
    }],
    "NAT rebinding": [4, ({ nat }) => {
      nat?.renumber(this.net.random.chance(0.5) ? this.#publicAddress() : nat.address);
      return nat?.address;
    }],
    "loss": [4, (victim) => {
      const { random, clock, now } = this.net;
      const { interfaces } = victim.node.host;
      const [link, loss, lasting] = [random.pick(interfaces), random.pick([0.05, 0.2, 1]), random.between(1000, 5000)];
      link.loss = loss;
      clock.after(lasting, () => link.loss = 0);
      victim.busyUntil = now + lasting;
      if (loss === 1 && interfaces.length === 1) victim.outages.push({ from: now, to: now + lasting });
      return `${loss} on ${link.name} for ${lasting} ms`;
    }],
    "rekey": [4, (victim) => {
      const peer = this.members.at(this.members.indexOf(victim) - 1)!.node.hit;
      victim.node.bus.request(rekey, { peer, dh: this.net.random.chance(0.5) });
    }],
    "killed process": [2, (victim) => {
      const { random, clock, now } = this.net;
      const node = random.chance(0.15) ? random.pick(this.servers) : victim.node;
      const name: ServiceName | "bus" = random.pick([...PROCESSES, ...node === victim.node ? [] : ["rvs" as const]]);
      if (name !== "bus" && !node.processes.some((process) => process.name === name)) return;
      if (name === "bus") node.cutBus();
      else node.kill(name);
      clock.after(RESTART, () => name === "bus" ? node.reconnectBus() : node.start(name));
      victim.busyUntil = now + RESTART;
      return `${name} of ${node.name}`;
    }],
  };

  #publicAddress(): string {
    return `198.18.${++this.#addresses % 250}.${1 + Math.floor(this.#addresses / 250)}`;
  }
}
