import { associationId, type AssociationKey } from "../../shared/bus/contract/association_key.ts";
import type { Handover } from "../../shared/bus/contract/mobility.ts";
import { parseHit } from "../../shared/net/hit.ts";
import { formatEndpoint, type Path } from "../../shared/net/path.ts";
import { type Millis, minutes } from "../../shared/runtime/clock.ts";
import { type Device, devicesOf, distinctPaths, type MemberLists } from "../status/devices.ts";
import type { PeerStatus, Status } from "../status/report.ts";

/** How far back the plots and the timeline reach. */
export const HISTORY: Millis = minutes(2);
const MAX_HANDOVERS = 100;

export interface Sample {
  readonly at: Millis;
  /** Bits per second since the sample before. */
  readonly sent: number;
  readonly received: number;
  readonly roundTrip: Millis | null;
}

export interface PeerPicture extends PeerStatus {
  /** What the peer is shown as: its name, or else its HIT. */
  readonly label: string;
  /** The peer's recent samples, the oldest first. There is always one. */
  readonly samples: readonly Sample[];
}

export interface NodePicture extends Omit<Status, "peers"> {
  /** Sorted for display: peers with an association come first, and among them the busiest. */
  readonly peers: readonly PeerPicture[];
  /** Its name in its first network, or else its host's. */
  readonly name: string;
  readonly devices: readonly Device[];
  readonly membersProblem?: string;
}

/** What the monitor knows of a node beside its status. */
export interface Look extends Status {
  readonly hostName?: string;
  readonly members?: { readonly lists: MemberLists; readonly problem?: string };
}

export interface HandoverRecord {
  readonly at: Millis;
  readonly node: string;
  readonly peer: string;
  readonly reason: Handover["reason"];
  readonly from: string;
  readonly to: string;
}

const keyOf = ({ local_hit, hit }: PeerStatus): string => associationId({ local: local_hit ?? hit, peer: hit });

export const latest = ({ samples }: PeerPicture): Sample => samples[samples.length - 1];

function volume({ samples, esp_suite }: PeerPicture): number {
  return esp_suite ? samples.reduce((sum, { sent, received }) => sum + sent + received, 0) : -1;
}

function ends(path?: Path): string {
  if (!path) return "no path";
  return `${path.local ? `${path.local} → ` : ""}${
    [path.remote, ...path.relayTo ? [path.relayTo] : []].map(formatEndpoint).join(" → ")
  }`;
}

/** What the monitor knows of the nodes on a bus, now and lately. It does no I/O. */
export class Picture {
  nodes: readonly NodePicture[] = [];
  /** The handovers since the monitor started, the newest first. */
  handovers: readonly HandoverRecord[] = [];
  /** Why the bus is out of reach, while it is. */
  problem?: string;
  now: Millis = 0;

  update(looks: readonly Look[], now: Millis): void {
    this.nodes = looks.map(({ hostName, members, ...status }) => {
      const before = new Map(this.#peersOf(status.node).map((peer) => [keyOf(peer), peer]));
      const peers = status.peers.map((peer) => withHistory(peer, before.get(keyOf(peer)), now));
      const volumes = new Map(peers.map((peer) => [peer, volume(peer)]));
      return {
        ...status,
        peers: peers.sort((a, b) => volumes.get(b)! - volumes.get(a)!),
        name: status.networks.at(0)?.membership.name ?? hostName ?? status.node,
        devices: devicesOf(status, members?.lists),
        membersProblem: members?.problem,
      };
    });
    // A peer's first handover can come before its name is known.
    this.handovers = this.handovers.map((record) =>
      parseHit(record.peer) ? { ...record, peer: this.#labelOf(record.node, record.peer) } : record
    );
    this.problem = undefined;
    this.now = now;
  }

  lose(problem: string, now: Millis): void {
    this.update([], now);
    this.problem = problem;
  }

  noteHandover(node: string, { peer: hit, reason, from, to }: AssociationKey & Handover, at: Millis): void {
    const peer = this.#labelOf(node, hit);
    const record = { at, node, peer, reason, from: ends(from), to: ends(to) };
    this.handovers = [record, ...this.handovers.slice(0, MAX_HANDOVERS - 1)];
  }

  #labelOf(node: string, hit: string): string {
    return this.#peersOf(node).find((known) => known.hit === hit)?.label ?? hit;
  }

  #peersOf(node: string): readonly PeerPicture[] {
    return this.nodes.find((known) => known.node === node)?.peers ?? [];
  }
}

function withHistory(peer: PeerStatus, before: PeerPicture | undefined, now: Millis): PeerPicture {
  // A total that has gone down belongs to a new association, or to a new forwarder.
  const rate = (total: "sent_bytes" | "received_bytes"): number =>
    before ? Math.max(0, 8000 * (peer[total] - before[total]) / (now - latest(before).at)) : 0;
  const roundTrip = peer.paths.find((path) => path.in_use)?.round_trip_ms ?? null;
  const kept = before?.samples.filter(({ at }) => at >= now - HISTORY) ?? [];
  return {
    ...peer,
    paths: distinctPaths(peer.paths),
    label: peer.name ?? peer.hit,
    samples: [...kept, { at: now, sent: rate("sent_bytes"), received: rate("received_bytes"), roundTrip }],
  };
}
