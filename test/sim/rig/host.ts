import ipaddr from "ipaddr.js";
import { type IpAddress, ipFamily } from "../../../shared/net/ip.ts";
import type { ChachaSpeed } from "../../../shared/registry/esp_suites.ts";
import type { Millis } from "../../../shared/runtime/clock.ts";
import { type Datagram, icmpDatagram, type IcmpError, ip, protocols, sizeOf } from "./datagram.ts";
import type { Network } from "./network.ts";
import { Programs } from "./programs.ts";
import type { Attachment, Realm } from "./realm.ts";
import { Line, type LinkKind } from "./wide_area.ts";

export const TUN_IFINDEX = 2;

export interface Address {
  readonly address: IpAddress;
  readonly prefixLength: number;
  /** Duplicate address detection has not finished. */
  readonly tentative?: boolean;
  /** Its preferred lifetime is over. */
  readonly deprecated?: boolean;
  /** When its valid lifetime ends. Removing it then is up to the test. */
  readonly expiresAt?: Millis;
}

export interface InterfaceOptions {
  /** The Internet unless given. */
  realm?: Realm;
  /** Of its default routes; null for none. By default each new interface comes after the earlier ones. */
  metric?: number | null;
  /** As netlink names it, such as "bridge". */
  kind?: string;
}

export class Interface implements Attachment {
  readonly host: Host;
  readonly index: number;
  readonly name: string;
  readonly kind?: string;
  readonly metric: number | null;
  realm: Realm;
  addresses: Address[] = [];
  carrier = true;
  /** It drops everything, both ways, and the host is told nothing. */
  silent = false;
  /** Added to the network's delay, each way. */
  delay: Millis = 0;
  /** The share of datagrams that it loses, each way. */
  loss = 0;
  #lines?: { in: Line; out: Line };
  mtu = 1500;
  /** A narrower hop beyond it, both ways. A black hole sends no ICMP, and drops fragments too. */
  hop?: { mtu: number; blackHole?: boolean };

  constructor(host: Host, index: number, name: string, { realm, metric, kind }: InterfaceOptions) {
    this.host = host;
    this.index = index;
    this.name = name;
    this.kind = kind;
    this.metric = metric === undefined ? 100 * index : metric;
    this.realm = realm ?? host.net.internet;
    this.realm.attached.add(this);
  }

  /** Adds an address, or changes its state. The prefix is /24 or /64 unless the text gives one. */
  add(text: string, state: Omit<Address, "address" | "prefixLength"> = {}): void {
    const address = ip(text.split("/")[0]);
    const prefixLength = Number(text.split("/")[1] ?? (ipFamily(address) === 4 ? 24 : 64));
    this.addresses = [...this.addresses.filter((old) => old.address !== address), { address, prefixLength, ...state }];
    this.host.changed();
  }

  /** Removes one address, or all. */
  remove(text?: string): void {
    this.addresses = this.addresses.filter(({ address }) => text !== undefined && address !== ip(text));
    this.host.changed();
  }

  /** Makes it a wide-area link, on top of the network's own conditions. */
  setKind(kind: LinkKind): void {
    const line = () => new Line(kind, () => this.host.net.random.fraction());
    this.#lines = { in: line(), out: line() };
  }

  setCarrier(carrier: boolean): void {
    this.carrier = carrier;
    this.host.changed();
  }

  /** Loses its addresses, then gains one, in another realm if one is given. */
  moveTo(address: string, realm: Realm = this.realm): void {
    this.remove();
    this.realm.attached.delete(this);
    (this.realm = realm).attached.add(this);
    this.add(address);
  }

  has(address: IpAddress): boolean {
    return this.addresses.some((own) => own.address === address && !own.tentative);
  }

  accept(datagram: Datagram): void {
    if (this.#passes(datagram)) this.#cross("in", datagram, () => this.host.receive(datagram, this.index));
  }

  /** Its provider filters by source address, so a datagram that leaves by the wrong interface is lost. */
  transmit(datagram: Datagram): void {
    const { net } = this.host;
    const { realm } = this;
    const leaves = this.has(datagram.source) && this.#passes(datagram);
    net.carry(datagram, this.host, this.index, (carried) => {
      if (leaves) this.#cross("out", carried, () => realm.route(carried));
    });
  }

  #cross(way: "in" | "out", datagram: Datagram, arrive: () => void): void {
    const { now, clock, random } = this.host.net;
    if (this.loss > 0 && random.chance(this.loss)) return;
    const due = this.#lines ? this.#lines[way].arrival(now, sizeOf(datagram)) : now;
    if (due === undefined) return;
    if (due === now && this.delay === 0) arrive();
    else clock.after(due - now + this.delay, arrive);
  }

  #passes(datagram: Datagram): boolean {
    if (!this.carrier || this.silent) return false;
    if (!this.hop || sizeOf(datagram) <= this.hop.mtu) return true;
    if (this.hop.blackHole) return false;
    if (!datagram.dontFragment) return true;
    const router = ip(ipFamily(datagram.source) === 4 ? "203.0.113.254" : "2001:db8:ffff::fe");
    this.host.net.inject(icmpDatagram(router, { kind: "too-big", value: this.hop.mtu, quoted: datagram }), this.realm);
    return false;
  }
}

/** The forwarder's sockets and its end of the TUN device. */
export interface ForwarderHooks {
  port: number;
  /** More UDP ports that it listens on. */
  sparePorts?: readonly number[];
  receive(datagram: Datagram, ifindex: number): void;
  icmp(error: IcmpError, from: IpAddress): void;
  fromTun(packet: Uint8Array): void;
}

export type SendResult = "sent" | "no-route" | "no-address" | "too-big";

/** A machine's kernel: interfaces, routes and sockets. */
export class Host {
  readonly net: Network;
  readonly name: string;
  readonly programs = new Programs(this);
  /** Called after each change of an interface or address, as by netlink. */
  readonly watchers = new Set<() => void>();
  /** UDP sockets other than the forwarder's, by port. */
  readonly udp = new Map<number, (datagram: Datagram) => void>();
  /** Prefixes that the host routes into its TUN device, beside HITs and LSIs. */
  readonly routedIntoTun: string[] = [];
  interfaces: Interface[] = [];
  forwarder?: ForwarderHooks;
  tunMtu = 1400;
  /** What a forwarder finds of the processor when it starts. */
  chachaSpeed: ChachaSpeed = "usable";
  asleep = false;
  #lastIndex = TUN_IFINDEX;

  constructor(net: Network, name: string) {
    this.net = net;
    this.name = name;
  }

  addInterface(name: string, addresses: readonly string[], options: InterfaceOptions = {}): Interface {
    const added = new Interface(this, ++this.#lastIndex, name, options);
    this.interfaces.push(added);
    for (const address of addresses) added.add(address);
    return added;
  }

  removeInterface(removed: Interface): void {
    removed.realm.attached.delete(removed);
    this.interfaces = this.interfaces.filter((other) => other !== removed);
    removed.remove();
  }

  changed(): void {
    for (const watcher of this.watchers) watcher();
  }

  has(address: IpAddress): boolean {
    return this.interfaces.some((link) => link.has(address));
  }

  attachForwarder(hooks: ForwarderHooks): void {
    this.forwarder = hooks;
  }

  detachForwarder(): void {
    this.forwarder = undefined;
  }

  /** The source address that the kernel would choose. */
  sourceFor(destination: IpAddress, ifindex?: number): IpAddress | undefined {
    const usable = this.route(destination, ifindex)?.addresses
      .filter(({ address, tentative }) => !tentative && ipFamily(address) === ipFamily(destination));
    return (usable?.find(({ deprecated }) => !deprecated) ?? usable?.[0])?.address;
  }

  /** The MTU of the interface that a datagram would leave by. */
  mtuTo(destination: IpAddress, ifindex?: number): number | undefined {
    return this.route(destination, ifindex)?.mtu;
  }

  /** As sendmsg with IP_PKTINFO. */
  send(datagram: Omit<Datagram, "source"> & { source?: IpAddress }, ifindex?: number): SendResult {
    const link = this.route(datagram.destination, ifindex);
    if (!link) return "no-route";
    const source = datagram.source ?? this.sourceFor(datagram.destination, link.index);
    if (!source || !this.has(source) || ipFamily(source) !== ipFamily(datagram.destination)) return "no-address";
    const whole = { ...datagram, source, payload: datagram.payload.slice() };
    if (whole.dontFragment && sizeOf(whole) > link.mtu) return "too-big";
    if (this.has(whole.destination)) this.net.clock.after(0, () => this.receive(whole, link.index));
    else link.transmit(whole);
    return "sent";
  }

  sendIcmp(error: IcmpError): void {
    this.send(icmpDatagram(error.quoted.destination, error));
  }

  receive(datagram: Datagram, ifindex: number): void {
    if (this.asleep) return;
    if (datagram.icmp) return this.forwarder?.icmp(datagram.icmp, datagram.source);
    const copy = { ...datagram, payload: datagram.payload.slice() };
    const port = datagram.destinationPort;
    if (
      datagram.protocol !== protocols.udp || port === this.forwarder?.port || this.forwarder?.sparePorts?.includes(port)
    ) {
      this.forwarder?.receive(copy, ifindex);
    } else this.udp.get(port)?.(copy);
  }

  /** The forwarder writes a whole IP packet to the TUN device. */
  toTun(packet: Uint8Array): void {
    const copy = packet.slice();
    this.net.clock.after(0, () => this.programs.receive(copy));
  }

  /** Like Linux, it keeps using the routes of an interface that has lost its carrier. */
  route(destination: IpAddress, ifindex?: number): Interface | undefined {
    const sameFamily = ({ address }: Address) => ipFamily(address) === ipFamily(destination);
    const links = this.interfaces.filter((link) =>
      (ifindex ?? link.index) === link.index && link.addresses.some(sameFamily)
    );
    if (links.length === 1 && links[0].metric !== null) return links[0];
    const target = ipaddr.parse(destination);
    const onLink = (own: Address) => sameFamily(own) && target.match(ipaddr.parse(own.address), own.prefixLength);
    return links.find((link) => link.addresses.some(onLink)) ??
      links.filter(({ metric }) => metric !== null).sort((a, b) => a.metric! - b.metric!)[0];
  }
}
