import type { AssociationKey } from "../../shared/bus/contract/association_key.ts";
import * as forwarder from "../../shared/bus/contract/forwarder.ts";
import { hello } from "../../shared/bus/contract/lifecycle.ts";
import * as mobility from "../../shared/bus/contract/mobility.ts";
import { located } from "../../shared/bus/contract/resolver.ts";
import { grantChanged, identities, wantPermissions } from "../../shared/bus/contract/signaling.ts";
import type { ServiceName } from "../../shared/bus/declare.ts";
import type { PeerList } from "../../shared/config/peer_list.ts";
import { hitVersion } from "../../shared/net/hit.ts";
import { type Millis, seconds } from "../../shared/runtime/clock.ts";
import type { Context, Service } from "../../shared/runtime/context.ts";
import { distinct } from "./exchange/destinations.ts";
import { Host, type HostOptions } from "./host.ts";
import { Identities } from "./identities.ts";
import { receive } from "./receive.ts";
import { Recovery } from "./recovery.ts";
import { onAll, serveRequests } from "./requests.ts";
import type { Session } from "./session/session.ts";

/** A miss that comes this soon after the SAs were sent has crossed them on the bus. */
const INSTALL_TIME: Millis = 500;
/** How long a node that is shutting down waits for its peers' CLOSE_ACKs. */
const LEAVE_TIME = seconds(1);

/** The signaling service: routes each message of the bus to the association that it concerns. */
export class Signaling implements Service {
  readonly #host: Host;
  readonly #recovery: Recovery;
  #peers: PeerList;

  constructor(context: Context, options: HostOptions) {
    const host = this.#host = new Host(context, options);
    this.#recovery = new Recovery(host);
    this.#peers = host.peers;
    this.#listenToForwarder();
    this.#listenToMobility();
    context.bus.on(hello, ({ service, instance }) => this.#greeted(service, instance));
    context.bus.on(located, (answer) => {
      for (const association of host.withPeer(answer.peer)) association.located(answer);
      host.registrations.located(answer.peer, answer.addresses);
    });
    context.bus.on(grantChanged, (grant) => context.owns(grant.server) || host.registrations.setGrant(grant));
    context.bus.on(wantPermissions, (wanted) => host.registrations.setPermissions(wanted, wanted.permissions));
    serveRequests(host);
    host.offers.rotate();
    context.ready();
  }

  reload(): void {
    const host = this.#host;
    const before = this.#peers;
    this.#peers = host.peers;
    host.identities = new Identities(host.options.identities, host.context.settings);
    this.#publishIdentities();
    host.offers.rotate();
    for (const association of host.associations.values()) {
      const { local, peer, live } = association;
      const wasRemoved = before.admits(peer) && !host.peers.admits(peer);
      const versionOff = hitVersion(peer) === 1 && !host.context.settings.hipv1.enabled &&
        !host.peers.dialect(peer).speaks;
      if (wasRemoved || versionOff || !host.identities.byHit(local.hit)) {
        live?.closing.close();
        association.hangUp();
        association.dialled = false;
        association.lastPath = undefined;
        if (!association.session) association.forget();
        continue;
      }
      association.forgive();
      if (live || association.initiation) association.locate();
      live?.transport.reload();
      association.live?.upkeep.schedule();
    }
    host.registrar.reload();
    host.registrations.reconcile();
  }

  partitionsChanged(): void {
    const host = this.#host;
    host.epoch = host.randomName();
    for (const association of host.associations.values()) {
      if (!host.context.owns(association.peer)) association.forget({ keepSas: true });
    }
    host.registrar.release();
    host.registrations.reconcile();
  }

  stop(done: () => void): void {
    const host = this.#host;
    host.leaving = true;
    const associations = [...host.associations.values()];
    for (const association of associations) association.hangUp();
    let isDone = false;
    const finish = (): void => {
      timer.cancel();
      if (!isDone) done();
      isDone = true;
    };
    const timer = host.context.clock.after(LEAVE_TIME, finish);
    onAll(associations.flatMap(({ live }) => live ?? []), ({ closing }, closed) => closing.close(closed), finish);
  }

  #listenToForwarder(): void {
    const host = this.#host;
    const { bus } = host.context;
    bus.on(forwarder.packetReceived, (packet) => receive(host, packet));
    bus.on(forwarder.miss, (key) => this.#miss(key));
    bus.on(forwarder.stateDoubted, (key) => host.find(key)?.doubt());
    bus.on(forwarder.streamChanged, (change) => host.find(change)?.live?.transport.streamChanged(change.up));
    bus.on(forwarder.saUsed, ({ spi, ...key }) => {
      const session = host.find(key)?.live;
      if (!session?.pairs.inbound.some((sa) => sa.spi === spi)) return;
      session.confirm();
      session.rekeying.used(spi);
    });
    bus.on(forwarder.traffic, ({ associations }) => {
      for (const { sent, received, ...key } of associations) {
        const association = host.find(key);
        if (received > 0) association?.reassure();
        association?.live?.upkeep.traffic(sent, received);
      }
    });
    bus.on(forwarder.sasHeld, (held) => {
      this.#forwarderIs(held.forwarder);
      for (const sas of held.associations) this.#recovery.held(sas);
    });
  }

  #listenToMobility(): void {
    const host = this.#host;
    const { bus } = host.context;
    const session = (id: AssociationKey & { exchange: string }): Session | undefined => {
      const live = host.find(id)?.live;
      return live?.exchange === id.exchange ? live : undefined;
    };
    bus.on(mobility.announce, (body) => session(body)?.locators.announce(body.locators, body.paths, body.rekey));
    bus.on(mobility.checkPath, (body) => session(body)?.checks.check(body.path, body.priority, body.nominate));
    bus.on(mobility.openPair, (body) => session(body)?.locators.openPair(body.pair, body.path, body.locators));
    bus.on(mobility.closePair, (body) => session(body)?.rekeying.deprecate(body.pair));
    bus.on(mobility.permitPeer, (body) => session(body)?.checks.permit(body.endpoints));
    bus.on(mobility.pathsChosen, (body) => {
      const verified = body.paths.find(({ verified }) => verified)?.path;
      session(body)?.usePaths(distinct([body.signaling, ...body.paths.map(({ path }) => path)]), verified);
    });
    bus.on(mobility.checksFailed, (body) => session(body)?.notify("CONNECTIVITY_CHECKS_FAILED"));
    bus.on(mobility.localLocators, ({ locators }) => {
      const addresses = (list: typeof host.locators): string => [...new Set(list.map((l) => l.address))].sort().join();
      const changed = addresses(locators) !== addresses(host.locators);
      host.locators = locators;
      if (!changed) return;
      for (const association of host.associations.values()) {
        association.forgive();
        association.initiation?.networkChanged();
      }
      if (host.forwarder) host.registrations.reconcile();
    });
  }

  #miss(key: AssociationKey): void {
    const host = this.#host;
    const { bus, clock, counters } = host.context;
    const local = host.identities.byHit(key.local);
    const association = local?.version === hitVersion(key.peer) ? host.open(local, key.peer) : undefined;
    if (!association) {
      counters.drop("cannot-associate");
      return bus.send(forwarder.refuseHeld, { ...key, prohibited: true });
    }
    // With a session, the forwarder lacks SAs that were sent to it, and they are never sent twice.
    if (!association.live || clock.now() - association.live.startedAt > INSTALL_TIME) association.dial();
  }

  #forwarderIs(instance: string): void {
    if (this.#recovery.forwarderIs(instance)) this.#host.registrations.reconcile();
  }

  /** Sends again what the greeter may have missed. After this service's own hello, that is everything. */
  #greeted(service: ServiceName, instance: string): void {
    const host = this.#host;
    const isSelf = instance === host.context.instance;
    const concerns = (...services: ServiceName[]): boolean => isSelf || services.includes(service);
    this.#publishIdentities();
    if (service === "forwarder") this.#forwarderIs(instance);
    if (concerns("mobility", "signaling")) host.registrations.publishAll();
    if (concerns("rvs", "forwarder")) host.registrar.publishAll();
    for (const association of host.associations.values()) {
      const { live, initiation } = association;
      if (concerns("forwarder")) association.sas.install();
      if (concerns("mobility", "resolver")) association.publish();
      if (concerns("mobility")) live?.locators.publish();
      if (concerns("signaling")) live?.checks.renewPermissions();
      if (concerns("resolver") && initiation) association.locate();
      if (concerns("forwarder")) initiation?.networkChanged();
    }
  }

  #publishIdentities(): void {
    const all = this.#host.identities.all.map(({ name, hit, anonymous }) => ({ name, hit, anonymous }));
    this.#host.context.bus.send(identities, { identities: all });
  }
}
