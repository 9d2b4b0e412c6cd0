import { type Hit, hitToBytes } from "../../../../shared/net/hit.ts";
import type { Millis } from "../../../../shared/runtime/clock.ts";
import { longestMatch, type PrefixTable, prefixTable } from "../../memory/prefix_table.ts";
import { Ability } from "../../packet/echo.ts";
import type { InnerPacket } from "../../packet/inner_packet.ts";
import type { GatewaysSpec, MemberEntry, Offers, Ports, Reserved } from "../orders.ts";
import { LOCAL, PEER, type PlaneAssociation } from "./association.ts";
import { permits } from "./filter.ts";

/** What the address at one end of a flow is, for one association. */
export const Party = {
  /** Nothing that this side may use. */
  FOREIGN: 0,
  /** The host itself, by its HIT or its LSI. */
  HOST: 1,
  /** The host itself, by its address in a network. */
  MEMBER: 2,
  /** An address behind the host. */
  SUBNET: 3,
  /** An address on the internet, behind the exit. */
  INTERNET: 4,
  /** An address of a network whose holder is not known here. */
  UNKNOWN_MEMBER: 5,
} as const;

/** How much of a packet a peer's rights cover. */
export const Granted = { NOTHING: 0, ADDRESS: 1, PORT: 2 } as const;

/** One packet thread's view of the gateways that some routes share. */
export class Gateways {
  readonly speakers: ReadonlySet<Hit>;
  /** Of the association that packets take now, laid out as `PlaneAssociation.hits`. */
  readonly hits: Int32Array | undefined;
  readonly isExit: boolean;
  reportedAt: Millis = -Infinity;

  constructor({ all, chosen, isExit }: GatewaysSpec, readonly index: number) {
    this.speakers = new Set(all);
    this.hits = chosen && new Int32Array(Uint8Array.of(...hitToBytes(chosen.local), ...hitToBytes(chosen.peer)).buffer);
    this.isExit = isExit;
  }
}

const EMPTY = prefixTable<never>([]);

/** Whose the addresses are that travel inside IP in IP. Addresses are offsets into the arena. */
export class Subnets {
  reserved: PrefixTable<Reserved> = EMPTY;
  routes: PrefixTable<number> = EMPTY;
  offers: Offers = { subnets: EMPTY, internet: EMPTY, abilities: 0 };
  #gateways: Gateways[] = [];
  readonly #members = new Map<number, number[]>();

  constructor(private readonly view: DataView) {}

  setGateways(specs: readonly GatewaysSpec[]): void {
    this.#gateways = specs.map((spec, index) => new Gateways(spec, index));
  }

  setMembers(entries: readonly MemberEntry[]): void {
    for (const { address, hit } of entries) {
      if (hit) this.#members.set(address, Array.of(...new Int32Array(hitToBytes(hit).buffer)));
      else this.#members.delete(address);
    }
  }

  /** The words of the HIT of the member that has this address. */
  memberAt(at: number): readonly number[] | undefined {
    return this.#members.get(this.view.getInt32(at));
  }

  reservedAt(at: number, isIpv4: boolean): Reserved | undefined {
    return longestMatch(this.reserved, this.view, at, isIpv4);
  }

  /** For an address that is not reserved. */
  gatewaysTo(at: number, isIpv4: boolean): Gateways | undefined {
    const index = longestMatch(this.routes, this.view, at, isIpv4);
    return index === undefined ? undefined : this.#gateways[index];
  }

  /** Some route names the peer as a gateway. */
  isGateway({ key }: PlaneAssociation): boolean {
    return this.#gateways.some(({ speakers }) => speakers.has(key.peer));
  }

  /** What an address is on the peer's side. The association's LSIs must be up to date, here and in `near`. */
  far(association: PlaneAssociation, at: number, isIpv4: boolean): number {
    if (isIpv4 ? this.#isLsi(at, association.peerLsi) : this.#isHit(at, association, PEER)) return Party.HOST;
    const reserved = this.reservedAt(at, isIpv4);
    if (reserved === undefined) {
      const gateways = this.gatewaysTo(at, isIpv4);
      if (!gateways?.speakers.has(association.key.peer)) return Party.FOREIGN;
      return gateways.isExit ? Party.INTERNET : Party.SUBNET;
    }
    if (reserved.self !== association.key.local || reserved.address === this.view.getInt32(at)) return Party.FOREIGN;
    const holder = this.memberAt(at);
    if (holder === undefined) return Party.UNKNOWN_MEMBER;
    for (let i = 0; i < 4; i++) if (holder[i] !== association.hits[PEER + i]) return Party.FOREIGN;
    return Party.MEMBER;
  }

  /** What a flow's address is on this side. An address in one network is foreign to the members of another. */
  near(association: PlaneAssociation, { near, far, isIpv4 }: InnerPacket): number {
    if (isIpv4 ? this.#isLsi(near, association.localLsi) : this.#isHit(near, association, LOCAL)) return Party.HOST;
    const reserved = this.reservedAt(near, isIpv4);
    if (reserved === undefined) return this.isOffered(near, isIpv4) ? Party.SUBNET : Party.FOREIGN;
    if (reserved.self !== association.key.local || reserved.address !== this.view.getInt32(near)) return Party.FOREIGN;
    const other = this.reservedAt(far, isIpv4);
    return other?.self === undefined || other === reserved ? Party.MEMBER : Party.FOREIGN;
  }

  isOffered(at: number, isIpv4: boolean): boolean {
    const { offers, view } = this;
    return longestMatch(offers.subnets, view, at, isIpv4) ?? longestMatch(offers.internet, view, at, isIpv4) ?? false;
  }

  /** For a packet whose near address is offered. */
  granted({ grants, access }: PlaneAssociation, packet: InnerPacket): number {
    if (grants === undefined) return Granted.NOTHING;
    if (grants === "offers") return covered(access === "nothing" ? undefined : access, packet);
    const { near, isIpv4 } = packet;
    const isInternet = longestMatch(this.offers.internet, this.view, near, isIpv4);
    return Math.max(
      covered(longestMatch(grants.subnets, this.view, near, isIpv4), packet),
      covered(isInternet ? grants.internet : undefined, packet),
    );
  }

  /** What this host tells the peer in the answer to an echo. */
  abilitiesFor({ grants }: PlaneAssociation): number {
    const granted = grants === "offers" ? Ability.SUBNETS | Ability.INTERNET : grants?.abilities ?? 0;
    return Ability.ECN | granted & this.offers.abilities;
  }

  #isLsi(at: number, lsi: number): boolean {
    return lsi !== 0 && this.view.getInt32(at) === lsi;
  }

  #isHit(at: number, { hits }: PlaneAssociation, first: number): boolean {
    for (let i = 0; i < 4; i++) if (this.view.getInt32(at + 4 * i, true) !== hits[first + i]) return false;
    return true;
  }
}

function covered(ports: Ports | undefined, packet: InnerPacket): number {
  if (ports === undefined) return Granted.NOTHING;
  return permits(ports, packet.protocol, packet.ports >>> 16) ? Granted.PORT : Granted.ADDRESS;
}

/** The party is a host itself, and not something behind it. */
export function isItself(party: number): boolean {
  return party === Party.HOST || party === Party.MEMBER;
}
