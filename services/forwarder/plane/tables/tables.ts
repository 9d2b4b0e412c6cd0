import type { AssociationKey } from "../../../../shared/bus/contract/association_key.ts";
import { type Hit, hitToBytes } from "../../../../shared/net/hit.ts";
import type { AssociationSpec, LsiEntry, Policy } from "../orders.ts";
import { type InboundSa, LOCAL, PEER, PlaneAssociation } from "./association.ts";
import { Cells } from "../../memory/cells.ts";
import type { PlaneOptions } from "../environment.ts";
import type { Ciphers } from "./sas.ts";
import { hashWords, ipv4Word, mix } from "../../memory/words.ts";

function hitWords(hit: Hit): Int32Array {
  return new Int32Array(hitToBytes(hit).buffer);
}

/** A packet thread's look-ups. Keys are 32-bit integers, which a Map holds without allocating. */
export class Tables {
  readonly cells = new Cells();
  readonly bySpi = new Map<number, InboundSa>();
  /** Hashes of this node's HITs and of those that the configuration names. */
  locals = new Set<number>();
  named = new Set<number>();
  /** This node passes on HIP packets for other HITs; with `relays`, ESP as well. */
  serves = false;
  relays = false;
  readonly #options: PlaneOptions;
  readonly #byTag = new Map<number, PlaneAssociation>();
  /** The number of associations, by the hash of their peer's HIT. */
  readonly #peers = new Map<number, number>();
  readonly #byLsi = new Map<number, { hit: Hit; words: number[] }>();
  readonly #lsiOf = new Map<Hit, number>();
  #lsiVersion = 0;
  #identities: { hit: Hit; words: Int32Array }[] = [];

  constructor(options: PlaneOptions, private readonly ciphers: Ciphers) {
    this.#options = options;
  }

  hash(words: Int32Array, at: number): number {
    return hashWords(this.#options.seed, words, at);
  }

  /** `hits` is laid out as `PlaneAssociation.hits`. */
  find(hits: Int32Array): PlaneAssociation | undefined {
    for (let found = this.#byTag.get(this.#tag(hits)); found !== undefined; found = found.sameTag) {
      let differences = 0;
      for (let i = 0; i < 8; i++) differences |= found.hits[i] ^ hits[i];
      if (differences === 0) return found;
    }
    return undefined;
  }

  get({ local, peer }: AssociationKey): PlaneAssociation | undefined {
    return this.find(Int32Array.of(...hitWords(local), ...hitWords(peer)));
  }

  /** The HIT with this hash is listed or has an association. */
  knows(hash: number): boolean {
    return this.named.has(hash) || this.#peers.has(hash);
  }

  set(spec: AssociationSpec): PlaneAssociation {
    const association = this.get(spec) ?? this.#add(spec);
    for (const sa of association.inbound) this.bySpi.delete(sa.spi);
    association.update(spec, this.cells, this.ciphers);
    for (const sa of association.inbound) this.bySpi.set(sa.spi, sa);
    return association;
  }

  remove(association: PlaneAssociation): void {
    for (const sa of association.inbound) this.bySpi.delete(sa.spi);
    association.update({ inbound: [], outbound: [], routes: [], access: "nothing" }, this.cells, this.ciphers);
    this.#countPeer(association, -1);
    let other = this.#byTag.get(association.tag)!;
    if (other !== association) {
      while (other.sameTag !== association) other = other.sameTag!;
      other.sameTag = association.sameTag;
    } else if (association.sameTag) this.#byTag.set(association.tag, association.sameTag);
    else this.#byTag.delete(association.tag);
  }

  setPolicy({ locals, named, serves, relays }: Policy): void {
    const hashes = (hits: readonly Hit[]): Set<number> => new Set(hits.map((hit) => this.hash(hitWords(hit), 0)));
    this.locals = hashes(locals);
    this.#identities = locals.map((hit) => ({ hit, words: hitWords(hit) }));
    this.named = hashes(named);
    this.serves = serves;
    this.relays = relays;
  }

  /** An entry replaces any with the same HIT or LSI. */
  setLsis(entries: readonly LsiEntry[]): void {
    for (const entry of entries) {
      const lsi = ipv4Word(entry.lsi);
      const previousHolder = this.#byLsi.get(lsi);
      if (previousHolder) this.#lsiOf.delete(previousHolder.hit);
      this.#byLsi.delete(this.#lsiOf.get(entry.hit) ?? lsi);
      this.#byLsi.set(lsi, { hit: entry.hit, words: Array.of(...hitWords(entry.hit)) });
      this.#lsiOf.set(entry.hit, lsi);
    }
    this.#lsiVersion++;
  }

  isLsi(address: number): boolean {
    return this.#byLsi.has(address);
  }

  get hasOwnLsi(): boolean {
    return this.#identities.some(({ hit }) => this.#lsiOf.has(hit));
  }

  /** Fills in the identity that has an association with the peer in `hits`, or else the first. */
  chooseLocal(hits: Int32Array): void {
    for (let i = this.#identities.length - 1; i >= 0; i--) {
      for (let word = 0; word < 4; word++) hits[LOCAL + word] = this.#identities[i].words[word];
      if (i > 0 && this.find(hits) !== undefined) return;
    }
  }

  /** Copies the HIT of an LSI into `hits`, if it has one. */
  readLsi(lsi: number, hits: Int32Array, at: number): boolean {
    const entry = this.#byLsi.get(lsi);
    if (entry === undefined) return false;
    for (let i = 0; i < 4; i++) hits[at + i] = entry.words[i];
    return true;
  }

  /** Brings an association's LSIs up to date, and says whether it has both. */
  hasLsis(association: PlaneAssociation): boolean {
    if (association.lsiVersion !== this.#lsiVersion) {
      association.lsiVersion = this.#lsiVersion;
      association.localLsi = this.#lsiOf.get(association.key.local) ?? 0;
      association.peerLsi = this.#lsiOf.get(association.key.peer) ?? 0;
    }
    return association.localLsi !== 0 && association.peerLsi !== 0;
  }

  #tag(hits: Int32Array): number {
    return mix(hashWords(this.hash(hits, LOCAL), hits, PEER), 0);
  }

  #add(spec: AssociationSpec): PlaneAssociation {
    const association = new PlaneAssociation(spec, this.cells, this.#options.shared);
    association.tag = this.#tag(association.hits);
    association.sameTag = this.#byTag.get(association.tag);
    this.#byTag.set(association.tag, association);
    this.#countPeer(association, 1);
    return association;
  }

  #countPeer(association: PlaneAssociation, change: number): void {
    const hash = this.hash(association.hits, PEER);
    const count = (this.#peers.get(hash) ?? 0) + change;
    if (count > 0) this.#peers.set(hash, count);
    else this.#peers.delete(hash);
  }
}
