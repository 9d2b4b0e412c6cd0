import { associationId, type AssociationKey } from "../../shared/bus/contract/association_key.ts";
import {
  pathSilent,
  probeAnswered,
  probeSent,
  sasHeld,
  sourceChanged,
  traffic,
} from "../../shared/bus/contract/forwarder.ts";
import { hello } from "../../shared/bus/contract/lifecycle.ts";
import {
  checkReceived,
  exitsFound,
  findExits,
  localLocators,
  mobilityStatus,
  ownAddresses,
  pathSeen,
  pathVerified,
  peerLocators,
} from "../../shared/bus/contract/mobility.ts";
import { associationChanged, type AssociationView, registrationChanged } from "../../shared/bus/contract/signaling.ts";
import type { BodyOf, ServiceName } from "../../shared/bus/declare.ts";
import { NEVER_EXPIRES } from "../../shared/net/lifetime.ts";
import type { Path } from "../../shared/net/path.ts";
import { type Millis, seconds, Timers } from "../../shared/runtime/clock.ts";
import type { Context, Service } from "../../shared/runtime/context.ts";
import { Lateness } from "../../shared/runtime/lateness.ts";
import { TokenBucket } from "../../shared/runtime/token_bucket.ts";
import { AnnouncementQueue } from "./announcement_queue.ts";
import { PathManager, type PathManagerOwner } from "./association/path_manager.ts";
import { NEVER } from "./paths/candidate_path.ts";
import { Edge, type EdgeMeans } from "./host/edge.ts";
import { HostLoad } from "./paths/host_load.ts";
import type { Kernel } from "./host/kernel.ts";
import { LocalAddresses } from "./host/local_addresses.ts";
import { candidateLocators, fingerprint, plainLocators } from "./host/own_locators.ts";
import { PacedQueue } from "./paced_queue.ts";
import { Servers } from "./host/servers.ts";
import { SignalingQueue } from "./host/signaling_queue.ts";
import { SparePort } from "./host/spare_port.ts";
import { viewOf } from "./status.ts";
import type { HostView } from "./host/host_view.ts";

/** A move gives each association its new path at this rate. */
const pathRate = { perSecond: 5000, burst: 200 };

const STATUS_PAGE = 100;

/** After a start, how long the associations wait for the forwarder to say which paths it is using. */
const HELD_WAIT: Millis = 300;

/** After a hello, an association that neither signaling nor the forwarder has spoken of within this time is gone. */
const ROLL_CALL = seconds(10);

/** The mobility service: it follows this host's addresses, and keeps each association on the best path that works. */
export class Mobility implements Service {
  readonly #context: Context;
  readonly #host: HostView & { readonly edge: Edge };
  readonly #associations = new Map<string, PathManager>();
  /** The associations that have yet to form their paths again after a change of this host. */
  readonly #outdated: PacedQueue<PathManager>;
  readonly #announcements: AnnouncementQueue;
  readonly #owner: PathManagerOwner = {
    load: new HostLoad(),
    queueAnnouncement: (manager) => this.#announcements.add(manager),
    recheckServers: () => this.#recheckServers(),
  };
  readonly #timers: Timers<"held" | "roll-call" | "locators" | "lifetimes">;
  readonly #serverRechecks = new TokenBucket(1, 1);
  /** What the forwarder holds of associations that signaling has not yet told this process of. */
  readonly #held = new Map<string, { exchange: string; path?: Path }>();
  /** The associations that have not been mentioned since the last hello. */
  readonly #unheardOf = new Set<string>();
  /** What arrives before the forwarder's answer waits here, in order. */
  #early?: (() => void)[] = [];
  #lastLocators = "";

  constructor(context: Context, kernel: Kernel, means: EdgeMeans) {
    const { bus, clock } = this.#context = context;
    this.#timers = new Timers(clock);
    this.#outdated = new PacedQueue(clock, pathRate, (association) => association.hostChanged());
    this.#announcements = new AnnouncementQueue(context);
    const locals = new LocalAddresses(context, kernel);
    const servers = new Servers((id) => this.#associations.get(id)?.peer.current);
    const edge = new Edge(context, { locals, servers }, means, () => this.#hostChanged(() => true));
    this.#host = {
      context,
      lateness: new Lateness(clock),
      signaling: new SignalingQueue(context),
      locals,
      servers,
      edge,
      sparePort: new SparePort(context),
    };
    kernel.watch(() => this.reload());

    bus.on(hello, ({ service }) => this.#greeted(service));
    bus.on(sasHeld, ({ associations }) => this.#sasHeld(associations));
    bus.on(associationChanged, (view) => this.#inOrder(() => this.#associationChanged(view)));
    bus.on(registrationChanged, (view) => {
      if (this.#host.servers.update(view)) {
        edge.refresh();
        this.#hostChanged(({ peer }) => Boolean(peer.ice) || peer.key.peer === view.server);
      }
    });
    bus.on(peerLocators, (body) => this.#dispatch(body, (it) => it.locatorsReceived(body.locators, body.path)));
    bus.on(pathVerified, (body) => this.#dispatch(body, (it) => it.pathVerified(body.path, body.nominated)));
    bus.on(
      checkReceived,
      (body) => this.#dispatch(body, (it) => it.checkReceived(body.path, body.priority, body.nominate)),
    );
    bus.on(pathSeen, (body) => this.#dispatch(body, (it) => it.pathSeen(body.path)));
    bus.on(sourceChanged, (body) => this.#dispatch(body, (it) => it.sourceChanged(body.pair, body.path)));
    bus.on(probeSent, (body) => this.#dispatch(body, (it) => it.probeSent(body.id)));
    bus.on(probeAnswered, (body) => this.#dispatch(body, (it) => it.probeAnswered(body.id)));
    bus.on(pathSilent, (body) => this.#dispatch(body, (it) => it.pathSilent(body.pair)));
    bus.on(traffic, ({ associations }) => this.#traffic(associations));
    bus.on(findExits, ({ address }) => {
      const exits = locals.standbyExitsTo(address).map(({ local, ifindex }) => ({ local: local.address, ifindex }));
      bus.send(exitsFound, { address, exits });
    });
    bus.serve(mobilityStatus, ({ offset, peer: hit }, answer) => {
      const all = [...this.#associations.values()].filter(({ peer }) => !hit || peer.key.peer === hit);
      answer.ok({
        addresses: locals.fit.map((local) => ({
          address: local.address,
          interface: local.link.name,
          problem: locals.problemOf(local),
        })),
        total: all.length,
        associations: all.slice(offset, offset + STATUS_PAGE).map(viewOf),
      });
    });
    context.ready();
  }

  reload(): void {
    const { locals } = this.#host;
    const before = locals.own.join();
    locals.refresh();
    this.#host.edge.refresh();
    this.#hostChanged(() => true);
    if (locals.own.join() !== before) this.#context.bus.send(ownAddresses, { addresses: locals.own });
  }

  stop(done: () => void): void {
    this.#host.edge.stop(done);
  }

  /** Servers come first, since peers need what they answer, and then the associations that carry traffic. */
  #hostChanged(concerns: (association: PathManager) => boolean): void {
    const all = [...this.#associations.values()].filter(concerns);
    const { servers } = this.#host;
    for (const association of all) if (servers.has(association.peer.id)) association.hostChanged();
    const peers = all.filter(({ peer }) => !servers.has(peer.id));
    for (const association of peers.filter(({ peer }) => peer.active)) this.#outdated.add(association, true);
    for (const association of peers.filter(({ peer }) => !peer.active)) this.#outdated.add(association);
    this.#timers.set("locators", 0, () => this.#publishLocators());
  }

  /** Gives signaling the locators for base exchanges. It sends the lifetimes as they are, so it is given new ones as they run down. */
  #publishLocators(): void {
    const host = this.#host;
    const shown = host.locals.fit.filter((local) => !host.locals.behindVpn.includes(local));
    const plain = plainLocators(host, shown).filter(({ candidate }) => !candidate);
    const locators = [...plain, ...candidateLocators(host)];
    // An address that gains its route has not changed, but base exchanges that were waiting can now leave.
    const routes = host.locals.fit.map(({ metric, expiresAt }) => `${metric} ${Math.round(expiresAt / seconds(10))}`);
    const text = `${fingerprint(locators)} ${routes}`;
    if (text === this.#lastLocators) return;
    this.#lastLocators = text;
    this.#context.bus.send(localLocators, { locators });
    const shortest = Math.min(NEVER_EXPIRES, ...locators.map(({ lifetime }) => lifetime));
    if (shortest === NEVER_EXPIRES) return this.#timers.cancel("lifetimes");
    this.#timers.set("lifetimes", seconds(Math.min(3600, Math.max(1, shortest / 4))), () => {
      this.#lastLocators = "";
      this.#publishLocators();
    });
  }

  #greeted(service: ServiceName): void {
    this.#context.bus.send(ownAddresses, { addresses: this.#host.locals.own });
    this.#host.edge.greet(service);
    if (service === "resolver" || service === "rvs" || service === "websocket") return;
    if (this.#early && !this.#timers.has("held")) this.#timers.set("held", HELD_WAIT, () => this.#catchUp());
    this.#lastLocators = "";
    this.#publishLocators();
    this.#host.sparePort.publish();
    for (const association of this.#associations.values()) {
      // An announcement may have been lost with the connection, or with the process that was retransmitting it.
      if (service !== "forwarder" && association.announcer.announcedAt !== NEVER) association.announcer.repeat();
      association.messagesLost();
      this.#outdated.add(association);
      if (service === "mobility") this.#unheardOf.add(association.peer.id);
    }
    this.#timers.set("roll-call", ROLL_CALL, () => {
      for (const id of this.#unheardOf) this.#forget(id);
      this.#held.clear();
    });
  }

  #sasHeld(associations: BodyOf<typeof sasHeld>["associations"]): void {
    for (const held of associations) {
      const id = associationId(held);
      this.#unheardOf.delete(id);
      if (!this.#associations.has(id)) this.#held.set(id, { exchange: held.exchange, path: held.path });
    }
    // More batches may follow a full one.
    if (this.#early) this.#timers.set("held", associations.length < 500 ? 0 : HELD_WAIT, () => this.#catchUp());
  }

  #traffic(reports: BodyOf<typeof traffic>["associations"]): void {
    const managers = reports.map((report) => this.#associations.get(associationId(report)));
    this.#owner.load.update(reports.map((report, i) => [managers[i]?.peer.current?.exit.ifindex, report]));
    reports.forEach((report, i) => managers[i]?.traffic(report));
  }

  #inOrder(action: () => void): void {
    if (this.#early) this.#early.push(action);
    else action();
  }

  #catchUp(): void {
    const early = this.#early ?? [];
    this.#early = undefined;
    for (const action of early) action();
  }

  #associationChanged({ local, peer, problem, fallback, session: view }: AssociationView): void {
    const id = associationId({ local, peer });
    if (!view) return this.#forget(id);
    let association = this.#associations.get(id);
    if (association?.peer.exchangeKey.exchange !== view.exchange) {
      const held = this.#held.get(id);
      const inUse = held?.exchange === view.exchange ? held.path : undefined;
      // The new one comes first, since it may be on the old one's spare port.
      association = new PathManager(this.#host, this.#owner, { local, peer }, view, inUse);
      this.#forget(id);
      this.#associations.set(id, association);
    }
    this.#held.delete(id);
    this.#unheardOf.delete(id);
    association.peer.pairs = view.pairs;
    association.fallback.ways = fallback;
    // Signaling gets no answer. An idle association has no other sign that the path of an announcement has died.
    if (problem && !association.peer.lost) association.peer.retestAllPaths();
    association.step();
  }

  #forget(id: string): void {
    const association = this.#associations.get(id);
    this.#associations.delete(id);
    this.#unheardOf.delete(id);
    if (!association) return;
    this.#outdated.delete(association);
    this.#announcements.delete(association);
    association.close();
  }

  #dispatch(body: AssociationKey & { exchange?: string }, handle: (association: PathManager) => void): void {
    this.#inOrder(() => {
      const association = this.#associations.get(associationId(body));
      const exchange = association?.peer.exchangeKey.exchange;
      if (association && (body.exchange ?? exchange) === exchange) handle(association);
      else this.#context.counters.drop("no-association");
    });
  }

  #recheckServers(): void {
    if (!this.#serverRechecks.take(this.#context.clock.now())) return;
    this.#host.edge.recheck();
    for (const id of this.#host.servers.ids) {
      const association = this.#associations.get(id);
      if (!association) continue;
      association.announcer.repeat();
      if (association.peer.lost) association.peer.retestAllPaths();
      else association.peer.current!.suspect = true;
      association.step();
    }
  }
}
