import type { AssociationKey } from "../../../shared/bus/contract/association_key.ts";
import { questionReceived } from "../../../shared/bus/contract/directory.ts";
import type { Proven } from "../../../shared/bus/contract/member_rights.ts";
import { answerReceived, hubRefused, sendLetter } from "../../../shared/bus/contract/network.ts";
import type { BodyOf } from "../../../shared/bus/declare.ts";
import { parseAddress } from "../../../shared/config/address.ts";
import type { Hit } from "../../../shared/net/hit.ts";
import { type Endpoint, formatEndpoint, HIP_UDP_PORT } from "../../../shared/net/path.ts";
import { usesWebSocket } from "../../../shared/net/stand_in.ts";
import type { Hub } from "../../../shared/network/charter.ts";
import type { Letter } from "../../../shared/network/letters.ts";
import type { Membership } from "../../../shared/network/membership.ts";
import type { WallClock } from "../../../shared/network/network_time.ts";
import type { NotifyName } from "../../../shared/registry/notifications.ts";
import type { Millis } from "../../../shared/runtime/clock.ts";
import type { Association, Leads } from "../association/association.ts";
import type { Associations } from "../association/associations.ts";
import type { Identity } from "../core/identities.ts";
import { drop, isDrop, type Outcome } from "../core/outcome.ts";
import type { Replica } from "../core/replica.ts";
import { Credentials } from "./credentials.ts";
import { Guests } from "./guests.ts";
import { Keeper } from "./keeper.ts";
import { NetworkState, sameJson } from "./network_state.ts";
import { NewsExchange } from "./news.ts";
import { Post } from "./post.ts";
import { rightsOf } from "./rights.ts";
import type { NetworkStore } from "./store.ts";

const BETWEEN_EXCHANGES: Millis = 20;

/** With its port, an address is not tried over plain IP, where a hub cannot relay for callers behind NATs. */
function inUdp(text: string): string {
  const parsed = parseAddress(text);
  if ("problem" in parsed || parsed.port) return text;
  return "host" in parsed ? `${parsed.host}:${HIP_UDP_PORT}` : formatEndpoint({ ...parsed, port: HIP_UDP_PORT });
}

export interface NetworkOptions {
  readonly store: NetworkStore;
  readonly wallClock: WallClock;
}

export interface NetworksOwner {
  /** The networks that R1 offers, or the hubs to register with, may be others now. */
  networksChanged(): void;
  /** A peer may have lost its place in one network, and kept its association by another. */
  rightsReviewed(): void;
}

/** A replica's part in this host's networks: it holds each association to the charters, and carries the letters. */
export class Networks {
  readonly state: NetworkState;
  readonly credentials: Credentials;
  readonly keeper: Keeper;
  readonly #local: Identity;
  readonly #guests: Guests;
  readonly #post: Post;
  readonly #news: NewsExchange;
  /** Where the directory has said that a member was last seen. */
  readonly #lastSeen = new WeakMap<Association, Endpoint>();
  #hubsAsKnown = "";
  #enrolments: string[];

  constructor(
    private readonly replica: Replica,
    private readonly associations: Associations,
    { store, wallClock }: NetworkOptions,
    private readonly owner: NetworksOwner,
  ) {
    const { context } = replica;
    const local = this.#local = replica.identities.all[0];
    const state = this.state = new NetworkState(context, store, wallClock, local.hit, () => this.update());
    this.#enrolments = state.all.map(({ self }) => self.enrolment);
    this.#guests = new Guests(context.clock, (key) => this.review(associations.find(key)));
    this.#post = new Post(context.clock);
    this.#news = new NewsExchange(context, state, this.#post);
    this.credentials = new Credentials(replica, state, this.#guests);
    this.keeper = new Keeper(context, state, local);
    context.bus.on(sendLetter, (body) => this.#send(body));
  }

  /** The hubs that this host registers with. */
  get servers(): Hit[] {
    return this.state.all.flatMap(({ nearest }) => nearest);
  }

  /** The peer is a member of a network that this host is a hub of. */
  serves(key: AssociationKey): boolean {
    const memberships = this.associations.find(key)?.rights?.memberships ?? [];
    return memberships.some(({ network }) => (this.state.get(network)?.role ?? "member") !== "member");
  }

  /** A hub is at its addresses. Any other host may be where it was last met, or registered with any hub. */
  leadsTo(key: AssociationKey): Leads | undefined {
    const [{ peer }, association] = [key, this.associations.find(key)!];
    const { all, known, joining } = this.state;
    const hub = all.map((membership) => membership.hub(peer)).find(Boolean);
    const invited = joining?.hub === peer ? joining.addresses : [];
    const spelt = (address: string): string =>
      this.replica.context.settings.transport === "ip" ? address : inUdp(address);
    if (hub || invited.length > 0) {
      return { addresses: [...new Set([...invited, ...hub?.addresses ?? []])].map(spelt), via: [] };
    }
    if (all.length === 0) return undefined;
    const shared = all.filter(({ network }) => known.get(network, peer));
    const endpoints = [
      this.#lastSeen.get(association),
      ...shared.map(({ network }) => known.get(network, peer)?.endpoint),
    ];
    // Every hub's first address goes before any hub's second.
    const via = this.hubsOf(peer).flatMap(({ addresses }) => [...addresses.entries()]).sort(([a], [b]) => a - b);
    return {
      addresses: endpoints.flatMap((endpoint) => endpoint ? formatEndpoint(endpoint) : []),
      via: via.map(([, address]) => spelt(address)),
    };
  }

  /** The other hubs of the networks in which the peer is known, or else of all, the nearest first. */
  hubsOf(peer: Hit): Hub[] {
    const { all, known, self } = this.state;
    const shared = all.filter(({ network }) => known.get(network, peer));
    return (shared.length > 0 ? shared : all).flatMap(({ charter, nearest }) =>
      charter.hubs.filter(({ hit }) => hit !== self)
        .sort((a, b) => Number(nearest.includes(b.hit)) - Number(nearest.includes(a.hit)))
    );
  }

  nameOf(peer: Hit): string | undefined {
    const { all, known, joining } = this.state;
    const names = all.map((membership) => (membership.hub(peer) ?? known.get(membership.network, peer))?.name);
    return names.find(Boolean) ?? (joining?.hub === peer ? "the hub" : undefined);
  }

  established(key: AssociationKey): void {
    const association = this.associations.find(key);
    if (!association) return;
    this.reached(key);
    this.#post.established(association);
    this.#news.check(association);
  }

  /** Remembers the peer as a member, and where it is, for a time without hubs. */
  reached(key: AssociationKey): void {
    const { rights, lastPath } = this.associations.find(key) ?? {};
    const endpoint = lastPath && !lastPath.relayTo && !usesWebSocket(lastPath) ? lastPath.remote : undefined;
    this.state.remember(rights?.memberships.map((proven) => ({ ...proven, endpoint })) ?? []);
  }

  /** A base exchange has failed, or the peer has signed this error. */
  failed(peer: Hit, cause: string, error?: NotifyName): void {
    if (this.state.isHub(peer)) this.replica.context.bus.send(hubRefused, { hub: peer, cause, error });
  }

  /** A piece of a letter has come inside the association's ESP. */
  receive(association: Association, piece: Uint8Array): Outcome {
    const { local, peer, rights, live } = association;
    if (local.hit !== this.#local.hit || !live) return drop("bad-letter");
    const trusted = !!rights?.memberships.length || this.state.isHub(peer);
    const letter = this.#post.receive(association, piece, { trusted });
    if (!letter || isDrop(letter)) return letter;
    const member = rights?.memberships.find(({ network }) => network === letter.network);
    if (!("news" in letter)) return this.#deliver(peer, letter, member, association.lastPath?.remote);
    const membership = this.state.get(letter.network);
    if (!membership || !live.link.mayRepeat()) return drop("bad-letter");
    const shown = letter.news.certificate && membership.read(letter.news.certificate);
    if (shown?.hit === peer && shown.issued > (member?.issued ?? -1)) {
      const proven = { ...shown, network: letter.network };
      const others = rights?.memberships.filter((each) => each !== member) ?? [];
      if (typeof membership.judge(proven) !== "string") this.review(association, [...others, proven]);
      this.reached(association.key);
    }
    this.#news.receive(association, membership, letter.news);
  }

  /** Holds an association to the charters and the time as they are now. A peer that has lost its place is cut off. */
  review(association: Association | undefined, shown = association?.rights?.memberships): void {
    if (!association || !shown || association.rights?.ports === "nothing") return;
    const { key, peer, rights: before } = association;
    const rights = rightsOf(this.state, shown);
    const stays = rights.memberships.length > 0 || this.state.isHub(peer) ||
      (this.#guests.has(key) && shown.length === 0) ||
      this.replica.peers.admits(peer);
    if (!stays) return association.cutOff();
    if (!sameJson(rights, before)) association.setRights(rights);
  }

  /** The memberships have changed, or the replica that keeps them. */
  update(): void {
    const { all, joining } = this.state;
    this.keeper.update();
    for (const association of this.associations) {
      this.review(association);
      this.#news.check(association);
    }
    this.owner.rightsReviewed();
    const isNew = ({ self, role }: Membership): boolean =>
      !this.#enrolments.includes(self.enrolment) && role !== "authority";
    if (all.some(isNew)) this.#showCertificates();
    this.#enrolments = all.map(({ self }) => self.enrolment);
    const hubs = all.map(({ network, charter, nearest, self }) => [network, charter.hubs, nearest, self.enrolment]);
    const asKnown = JSON.stringify([hubs, joining?.secret]);
    if (asKnown === this.#hubsAsKnown) return;
    this.#hubsAsKnown = asKnown;
    for (const association of this.associations) {
      if (!this.state.isHub(association.peer)) continue;
      association.resetBackoff();
      if (association.initiation) association.locate();
    }
    this.owner.networksChanged();
  }

  /** This host has joined a network. Only a base exchange finds out which of its peers are in it too. */
  #showCertificates(): void {
    [...this.associations].filter(({ live, rights }) => live && rights).forEach((association, i) => {
      this.replica.context.clock.after(i * BETWEEN_EXCHANGES, () => association.live && association.dial());
    });
  }

  /** An answer or news is for a host that has just spoken, so only a question is worth a base exchange. */
  #send({ to, letter, endpoint }: BodyOf<typeof sendLetter>): void {
    const local = this.#local;
    if (to === local.hit) {
      const self = this.state.get(letter.network)?.self;
      return "news" in letter ? undefined : this.#deliver(to, letter, self && { ...self, network: letter.network });
    }
    const calls = "question" in letter || endpoint;
    const association = calls
      ? this.associations.open(local, to)
      : this.associations.find({ local: local.hit, peer: to });
    if (!association) return;
    if (endpoint) this.#lastSeen.set(association, endpoint);
    if (!("news" in letter)) this.#post.send(association, letter);
    if (calls && !association.live) association.dial();
  }

  #deliver(from: Hit, letter: Exclude<Letter, { news: object }>, member?: Proven, endpoint?: Endpoint): void {
    const { bus } = this.replica.context;
    if ("question" in letter) bus.send(questionReceived, { ...letter, from, member, endpoint });
    else if (this.state.isHub(from)) bus.send(answerReceived[letter.to], { ...letter, from });
  }
}
