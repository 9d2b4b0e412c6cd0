/** What the control thread and the packet threads tell each other. All of it survives a structured clone. */
import type { AssociationKey } from "../../../shared/bus/contract/association_key.ts";
import type { TurnedAway } from "../../../shared/bus/contract/callers.ts";
import type { BodyOf } from "../../../shared/bus/declare.ts";
import type { setRelayRules } from "../../../shared/bus/contract/forwarder.ts";
import type { PortRule } from "../../../shared/config/sections/forwarder.ts";
import type { Hit } from "../../../shared/net/hit.ts";
import type { IpAddress } from "../../../shared/net/ip.ts";
import type { Path } from "../../../shared/net/path.ts";
import type { Dialect } from "../../../shared/registry/dialects.ts";
import type { Millis } from "../../../shared/runtime/clock.ts";
import type { PrefixTable } from "../memory/prefix_table.ts";
import type { EspFormat } from "../packet/esp_format.ts";

/** What all SAs of one suite and dialect have in common. */
export interface SaProfile {
  readonly name: string;
  readonly suite: number;
  readonly dialect: Dialect;
  readonly format: EspFormat;
}

export interface SaSpec {
  readonly pair: number;
  readonly spi: number;
  /** The encryption and the authentication key in base64, with a space between: far smaller than two typed arrays. */
  readonly secret: string;
  readonly profile: SaProfile;
  /** The shared-memory cell that holds this SA's sequence counter or replay window. It also identifies the SA. */
  readonly cell: number;
}

export interface RouteSpec {
  readonly pair: number;
  readonly path: Path;
  readonly verified: boolean;
  readonly silenceAfter: Millis;
  /** The packet threads may follow a move of either end by themselves, until mobility has caught up. */
  readonly follow?: boolean;
  /** Mobility's probes on it go unanswered. */
  readonly dead?: boolean;
  readonly stalled?: boolean;
  /** The MTU that ICMP or probing found, where that is less than the first link's MTU. */
  mtu?: number;
}

export type Ports = "everything" | readonly PortRule[];

/** What a peer may reach here. With an empty list it can only answer; "nothing" also stops what is sent to it. */
export type Access = Ports | "nothing";

/** What a peer may reach through this host, as far as this host offers it. "offers" is all of that, within its `Access`. */
export type Grants = "offers" | {
  readonly subnets: PrefixTable<Ports>;
  readonly internet: Ports | undefined;
  /** The `Ability` bits of the kinds that it has. */
  readonly abilities: number;
};

export interface Offers {
  readonly subnets: PrefixTable<true>;
  readonly internet: PrefixTable<true>;
  /** The `Ability` bits of the kinds that there are. */
  readonly abilities: number;
}

/** A prefix that is never routed or offered. That of a network names this host in it; IPv4 addresses are signed words. */
export interface Reserved {
  readonly self: Hit | undefined;
  readonly selfWords: Int32Array;
  readonly address: number;
}

/** The peers that may speak for some routes, and the one to which their packets go now. */
export interface GatewaysSpec {
  readonly all: readonly Hit[];
  readonly chosen: AssociationKey | undefined;
  readonly isExit: boolean;
}

/** Without a HIT, nobody has the address. */
export interface MemberEntry {
  readonly address: number;
  readonly hit: Hit | undefined;
}

export interface AssociationSpec extends AssociationKey {
  /** The shared-memory cell that holds the association's credit and byte counts. */
  readonly ledger: number;
  readonly inbound: readonly SaSpec[];
  readonly outbound: readonly SaSpec[];
  readonly routes: readonly RouteSpec[];
  readonly access: Access;
  readonly grants?: Grants;
  /** The peer is known to pass ECN marks on. */
  readonly ecn?: boolean;
  /** The TCP port on which this host listens for the association's signaling. */
  readonly streamPort?: number;
}

export interface Policy {
  readonly locals: readonly Hit[];
  /** The HITs that the configuration spells out. */
  readonly named: readonly Hit[];
  /** This node passes on HIP packets for other HITs, or ESP as well. */
  readonly serves: boolean;
  readonly relays: boolean;
}

/** A payload that the forwarder itself sends inside ESP. It is neither held nor counted as traffic. */
export interface Injection {
  readonly key: AssociationKey;
  readonly nextHeader: number;
  readonly payload: Uint8Array;
  readonly pair: number;
  readonly path: Path;
  /** The path is unverified, so the packet is paid from the peer's credit. */
  readonly paid: boolean;
  /** The bytes of debt up to which a paid HIP packet still leaves. Without it, the credit must cover the packet. */
  readonly overdraft?: number;
}

export interface LsiEntry {
  readonly hit: Hit;
  readonly lsi: IpAddress;
}

export type ClientRules = Required<Omit<BodyOf<typeof setRelayRules>, "member">>;

export type Order =
  | { kind: "chunk"; memory: SharedArrayBuffer }
  /** The thread answers with a "mark" report, which shows that it has obeyed all earlier orders. */
  | { kind: "mark" }
  /** The thread reports this back, which shows that it has sent the probe before it. */
  | { kind: "receipt"; key: AssociationKey; id: number }
  /** The thread answers with one "packet" report, when it next gets a frame or ESP. */
  | { kind: "report-next-packet" }
  | { kind: "association"; spec: AssociationSpec }
  | { kind: "remove"; key: AssociationKey }
  | { kind: "refuse"; key: AssociationKey; prohibited: boolean }
  /** What the kernel still sends on this closed TCP connection is no reason for a new association. */
  | { kind: "stream-closed"; key: AssociationKey; port: number }
  | { kind: "policy"; policy: Policy }
  | { kind: "lsis"; entries: readonly LsiEntry[] }
  | { kind: "members"; entries: readonly MemberEntry[] }
  | { kind: "reserved"; reserved: PrefixTable<Reserved> }
  | { kind: "offers"; offers: Offers }
  /** The routes lead to indexes of `gateways`. If absent, they stay as they are. */
  | { kind: "routes"; routes?: PrefixTable<number>; gateways: readonly GatewaysSpec[] }
  | { kind: "relay"; rules: ClientRules }
  | { kind: "spare-ports"; ports: readonly number[] }
  /** With `overdraft`, the packet is paid from the credit of the association that its HITs name. */
  | { kind: "hip"; packet: Uint8Array; path: Path; overdraft?: number }
  | { kind: "icmp"; message: Uint8Array; path: Path }
  | { kind: "inject"; injection: Injection };

export type Report =
  | { kind: "hip"; packet: Uint8Array; path: Path; carrier: "clear" | "esp" }
  | { kind: "icmp"; message: Uint8Array; path: Path }
  | { kind: "unknown-spi"; packet: Uint8Array; length: number; path: Path }
  | { kind: "receipt"; key: AssociationKey; id: number }
  | { kind: "mark" }
  | { kind: "packet" }
  | { kind: "turned-away"; caller: TurnedAway }
  | { kind: "miss"; key: AssociationKey }
  | { kind: "used"; key: AssociationKey; spi: number }
  | { kind: "silent"; key: AssociationKey; pair: number }
  | { kind: "source"; key: AssociationKey; pair: number; path: Path }
  | { kind: "echo"; key: AssociationKey; purpose: number; id: number; path: Path; abilities: number }
  /** Packets ask for ECN, and the peer is not known to pass the marks on. */
  | { kind: "ecn-wanted"; key: AssociationKey }
  | { kind: "member-wanted"; address: number }
  | { kind: "gateways-used"; index: number }
  /** A path carries large packets. `ceiling` is the kernel's MTU for it. */
  | { kind: "large"; key: AssociationKey; path: Path; ceiling: number }
  | { kind: "offload-failed"; offload: "tun" | "udp"; errno: number };
