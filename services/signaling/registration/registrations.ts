import { associationId, type AssociationKey } from "../../../shared/bus/contract/association_key.ts";
import type { Destination } from "../../../shared/bus/contract/resolver.ts";
import type { Grant, RegistrationView } from "../../../shared/bus/contract/signaling.ts";
import type { Hit } from "../../../shared/net/hit.ts";
import type { Endpoint } from "../../../shared/net/path.ts";
import { isStandIn } from "../../../shared/net/stand_in.ts";
import { REG_INFO } from "../../../shared/wire/parameters/rendezvous.ts";
import type { Parameters, Tlv } from "../../../shared/wire/tlv.ts";
import type { Associations } from "../association/associations.ts";
import type { Replica } from "../core/replica.ts";
import type { Session } from "../session/session.ts";
import type { Permission } from "./permits.ts";
import { Registration, type RegistrationOwner } from "./registration.ts";

/**
 * This host as a client of the servers in `register_with`, and of its networks' hubs. The replica that owns a server's HIT keeps the
 * registration; every replica knows its grant, since a relayed packet goes to the owner of its sender's HIT.
 */
export class Registrations implements RegistrationOwner {
  readonly #replica: Replica;
  readonly #associations: Associations;
  readonly #own = new Map<Hit, Registration>();
  readonly #grants = new Map<Hit, Grant>();
  readonly #permissions = new Map<string, readonly Permission[]>();

  constructor(replica: Replica, associations: Associations, private readonly hubs: () => readonly Hit[]) {
    this.#replica = replica;
    this.#associations = associations;
  }

  get grants(): Grant[] {
    return [...this.#grants.values()];
  }

  /** This host's Control Relays, as its peers can reach them. */
  get relays(): Endpoint[] {
    return this.grants.flatMap(({ types, endpoint, relayed }) =>
      types.includes("control-relay") && endpoint && (isStandIn(endpoint) ? relayed : endpoint) || []
    );
  }

  get permissions(): Permission[] {
    return [...this.#permissions.values()].flat();
  }

  wants(server: Hit): boolean {
    return this.#servers().includes(server);
  }

  /** Brings the registrations in line with the settings and with the peers that this replica owns. */
  reconcile(): void {
    const { identities, context, forwarder } = this.#replica;
    // Without a forwarder the first I1 would be lost, and the next goes by plain IP, over which no relay serves.
    if (!forwarder) return;
    for (const [server, registration] of this.#own) {
      const isRight = this.wants(server) && identities.towards(server)?.hit === registration.local.hit;
      if (isRight && context.owns(server)) continue;
      if (isRight) registration.release();
      else registration.cancel();
      this.#own.delete(server);
    }
    for (const server of this.#servers().filter((hit) => context.owns(hit))) {
      const local = identities.towards(server);
      if (!local) continue;
      const existing = this.#own.get(server);
      const registration = existing ?? new Registration(this.#replica, this.#associations, this, local, server);
      this.#own.set(server, registration);
      // A session that predates the setting has not kept the server's offer, so a new exchange fetches it.
      if (!existing) this.#associations.find({ local: local.hit, peer: server })?.dial();
      registration.connect();
    }
  }

  located(server: Hit, addresses: readonly Destination[]): void {
    this.#own.get(server)?.located(addresses.map(({ address }) => address));
  }

  setGrant(grant: Grant): void {
    if (grant.types.length > 0) this.#grants.set(grant.server, grant);
    else this.#grants.delete(grant.server);
    this.#replica.webSockets.relays = this.grants.flatMap(({ relayed, endpoint }) =>
      relayed && endpoint && isStandIn(endpoint) ? endpoint : []
    );
  }

  setPermissions(key: AssociationKey, permissions: readonly Permission[]): void {
    const id = associationId(key);
    if (permissions.length === 0) return void this.#permissions.delete(id);
    if (JSON.stringify(permissions) === JSON.stringify(this.#permissions.get(id))) return;
    this.#permissions.set(id, permissions);
    for (const registration of this.#own.values()) registration.permit(permissions);
  }

  requestInI2(session: Session, r1: Parameters): Tlv | undefined {
    return this.#of(session.link.key)?.requestFor(session, r1.get(REG_INFO));
  }

  established(session: Session, r1?: Parameters, r2?: Parameters): void {
    this.#of(session.link.key)?.established(session, r1, r2);
  }

  onUpdate(session: Session, contents: Parameters): void {
    this.#of(session.link.key)?.take(session, contents);
  }

  serverMoved(key: AssociationKey): void {
    this.#of(key)?.moved();
  }

  sessionEnded(key: AssociationKey): void {
    this.#of(key)?.sessionEnded();
  }

  views(): RegistrationView[] {
    return [...this.#own.values()].map((registration) => registration.view());
  }

  publishAll(): void {
    for (const registration of this.#own.values()) registration.publish();
  }

  #of({ local, peer }: AssociationKey): Registration | undefined {
    const registration = this.#own.get(peer);
    return registration?.local.hit === local ? registration : undefined;
  }

  #servers(): Hit[] {
    const { context, peers } = this.#replica;
    const listed = context.settings.rendezvous.register_with.flatMap((name) => peers.byName(name)?.hit ?? []);
    return [...new Set([...listed, ...this.hubs()])];
  }
}
