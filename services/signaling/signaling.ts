import { hello } from "../../shared/bus/contract/lifecycle.ts";
import { located } from "../../shared/bus/contract/resolver.ts";
import { grantChanged, identities, wantPermissions } from "../../shared/bus/contract/signaling.ts";
import type { PeerList } from "../../shared/config/peer_list.ts";
import { hitVersion } from "../../shared/net/hit.ts";
import { seconds } from "../../shared/runtime/clock.ts";
import type { Context, Service } from "../../shared/runtime/context.ts";
import type { ServiceName } from "../../shared/runtime/services.ts";
import { Identities } from "./core/identities.ts";
import { Replica, type ReplicaOptions } from "./core/replica.ts";
import { forwarderIs, listenToForwarder } from "./handlers/forwarder_events.ts";
import { listenToMobility } from "./handlers/mobility_commands.ts";
import { makeParts, type Parts } from "./handlers/parts.ts";
import { onAll, serveRequests } from "./handlers/requests.ts";
import type { NetworkOptions } from "./network/networks.ts";
import { networksInMemory } from "./network/store.ts";

/** How long a node that is shutting down waits for its peers' CLOSE_ACKs. */
const LEAVE_TIME = seconds(1);

/** The signaling service: wires its parts to the bus, and takes them through reloads and restarts. */
export class Signaling implements Service {
  readonly #parts: Parts;
  /** The peers as they were before a reload. */
  #peers: PeerList;

  constructor(context: Context, options: ReplicaOptions & { networks?: NetworkOptions }) {
    const networks = options.networks ?? { store: networksInMemory(), wallClock: Date.now };
    const parts = this.#parts = makeParts(new Replica(context, options), networks);
    const { replica, associations, registrations, offers } = parts;
    this.#peers = replica.peers;
    listenToForwarder(parts);
    listenToMobility(parts);
    context.bus.on(hello, ({ service, instance }) => this.#greeted(service, instance));
    context.bus.on(located, (answer) => {
      for (const association of associations.withPeer(answer.peer)) association.located(answer);
      registrations.located(answer.peer, answer.addresses);
    });
    context.bus.on(grantChanged, (grant) => context.owns(grant.server) || registrations.setGrant(grant));
    context.bus.on(wantPermissions, (wanted) => registrations.setPermissions(wanted, wanted.permissions));
    serveRequests(parts);
    offers.rotate();
    context.ready();
  }

  reload(): void {
    const { replica, associations, registrar, registrations, offers, networks } = this.#parts;
    const before = this.#peers;
    this.#peers = replica.peers;
    replica.identities = new Identities(replica.options.identities, replica.context.settings);
    this.#publishIdentities();
    offers.rotate();
    for (const association of associations) {
      const { local, peer, live } = association;
      const wasRemoved = before.admits(peer) && !replica.peers.admits(peer);
      const versionOff = hitVersion(peer) === 1 && !replica.context.settings.hipv1.enabled &&
        !replica.peers.dialect(peer).speaks;
      if (wasRemoved || versionOff || !replica.identities.byHit(local.hit)) {
        association.cutOff();
        continue;
      }
      association.resetBackoff();
      if (association.policy.postQuantum === "require") association.endUnlessHybrid();
      if (live || association.initiation) association.locate();
      live?.transport.reload();
      association.live?.upkeep.schedule();
    }
    registrar.reload();
    networks.keeper.update();
    registrations.reconcile();
  }

  partitionsChanged(): void {
    const { replica, associations, registrar, registrations } = this.#parts;
    replica.epoch = replica.randomName();
    for (const association of associations) {
      if (!replica.context.owns(association.peer)) association.forget({ keepSas: true });
    }
    this.#parts.networks.update();
    registrar.release();
    registrations.reconcile();
  }

  stop(done: () => void): void {
    const { replica } = this.#parts;
    replica.leaving = true;
    this.#parts.networks.state.stop();
    const associations = [...this.#parts.associations];
    for (const association of associations) association.hangUp();
    let isDone = false;
    const finish = (): void => {
      timer.cancel();
      if (!isDone) done();
      isDone = true;
    };
    const timer = replica.context.clock.after(LEAVE_TIME, finish);
    onAll(associations.flatMap(({ live }) => live ?? []), (session, closed) => session.close(closed), finish);
  }

  /** Sends again what the greeter may have missed. After this service's own hello, that is everything. */
  #greeted(service: ServiceName, instance: string): void {
    const { replica, associations, registrar, registrations } = this.#parts;
    const isSelf = instance === replica.context.instance;
    const concerns = (...services: ServiceName[]): boolean => isSelf || services.includes(service);
    this.#publishIdentities();
    if (concerns("forwarder")) { for (const { initiation } of associations) initiation?.networkChanged(); }
    if (service === "forwarder") forwarderIs(this.#parts, instance);
    if (isSelf) this.#parts.networks.update();
    this.#parts.networks.state.publish({ withMembers: concerns("forwarder", "resolver", "signaling") });
    if (concerns("mobility", "signaling")) registrations.publishAll();
    if (concerns("rvs", "forwarder")) registrar.publishAll();
    for (const association of associations) {
      const { live, initiation } = association;
      if (concerns("forwarder")) association.sas.install();
      if (concerns("mobility", "resolver", "directory")) association.publish();
      if (concerns("mobility")) live?.locators.publish();
      if (concerns("signaling")) live?.permissions.renew();
      if (concerns("resolver") && initiation) association.locate();
    }
  }

  #publishIdentities(): void {
    const all = this.#parts.replica.identities.all.map(({ name, hit, anonymous }) => ({ name, hit, anonymous }));
    this.#parts.replica.context.bus.send(identities, { identities: all });
  }
}
