import type { AssociationKey } from "../../../shared/bus/contract/association_key.ts";
import { PERMISSION_LIFETIME, permissionId, setRelayRules } from "../../../shared/bus/contract/forwarder.ts";
import { type RegistrationType, setClient } from "../../../shared/bus/contract/signaling.ts";
import type { HipVersion, Hit } from "../../../shared/net/hit.ts";
import { ipFamily } from "../../../shared/net/ip.ts";
import { type Endpoint, type Path, pathId, PLAIN_IP } from "../../../shared/net/path.ts";
import { behindAlias, isStandIn, withAlias } from "../../../shared/net/stand_in.ts";
import { type Millis, minutes, seconds, type Timer } from "../../../shared/runtime/clock.ts";
import {
  PEER_PERMISSION,
  type PeerPermission,
  REG_FROM,
  RELAYED_ADDRESS,
} from "../../../shared/wire/parameters/nat.ts";
import {
  REG_FAILED,
  REG_INFO,
  REG_REQUEST,
  REG_RESPONSE,
  type RegInfo,
} from "../../../shared/wire/parameters/rendezvous.ts";
import type { Parameters, Tlv } from "../../../shared/wire/tlv.ts";
import type { Associations } from "../association/associations.ts";
import { drop, type Outcome } from "../core/outcome.ts";
import type { Replica } from "../core/replica.ts";
import type { Reply } from "../session/reply.ts";
import type { Session } from "../session/session.ts";
import {
  bestService,
  CANDIDATE_DISCOVERY,
  decodeLifetime,
  encodeLifetime,
  NEEDS_CREDENTIALS,
  otherService,
  regTypeIds,
  regTypesOf,
  RENDEZVOUS_AND_RELAY,
  type ServerRole,
  TYPE_UNAVAILABLE,
} from "./reg_types.ts";

/** RFC 8003 §5 asks for 10 seconds to 2 minutes at the least. */
const lifetimes = { minLifetime: encodeLifetime(seconds(10)), maxLifetime: encodeLifetime(minutes(70)) };
const MAX_PERMISSIONS = 1024;

interface Client {
  /** The client's latest session. A registration outlasts a new base exchange, so that relaying does not pause for it. */
  session: Session;
  path: Path;
  readonly expiries: Map<RegistrationType, Millis>;
  /** Oldest first. */
  readonly permissions: Map<string, PeerPermission & { expiry: Millis }>;
  timer?: Timer;
}

/** The server's side of registration (RFC 8003). It tells rvs whom to relay for, and the forwarder what. */
export class Registrar {
  readonly #replica: Replica;
  readonly #associations: Associations;
  readonly #clients = new Map<Hit, Client>();
  /** The service that each session first registered for. */
  readonly #serviceOf = new WeakMap<Session, ServerRole | undefined>();
  /** The types on offer when the settings were last read. */
  #offered: string;

  constructor(
    replica: Replica,
    associations: Associations,
    private readonly isMember: (key: AssociationKey) => boolean,
  ) {
    this.#replica = replica;
    this.#associations = associations;
    this.#offered = this.#types(2).join();
  }

  /** What R1 says, if this node is a server. */
  services(version: HipVersion): RegInfo | undefined {
    const types = this.#types(version);
    return types.length > 0 ? { ...lifetimes, types } : undefined;
  }

  serves(client: Hit): boolean {
    return this.#clients.has(client);
  }

  /** A peer that this node called has seen no R1 of its, and so no REG_INFO. */
  established(session: Session): void {
    const client = this.#clients.get(session.link.peer);
    if (client && client.session !== session) {
      Object.assign(client, { session, path: session.link.routes.controlPath });
      this.#publish(client);
    }
    const services = this.services(session.link.local.version);
    if (services && session.link.keys.initiator && !session.link.dialect.speaks) {
      session.updates.send({ parameters: [REG_INFO.of(services)] });
    }
  }

  /** RFC 8003 §3.3: the parameters that answer the requests in an I2 or an UPDATE. */
  answer(session: Session, contents: Parameters, path: Path): Tlv[] {
    const requests = contents.all(REG_REQUEST);
    if (requests.length === 0) return [];
    const { local } = session.link;
    const overUdp = path.remote.port !== PLAIN_IP;
    const offered = this.#types(local.version).filter((id) => overUdp || id === regTypeIds.rendezvous);
    const admitted = this.#mayRegister(session) && !path.relayTo;
    const asked = [...new Set(requests.flatMap(({ types }) => types))];
    const isOffered = (id: number): boolean => offered.includes(id) || id === CANDIDATE_DISCOVERY;
    const service = this.#serviceOf.get(session) ?? bestService(asked.filter((id) => admitted && isOffered(id)));
    this.#serviceOf.set(session, service);
    const failureOf = (id: number): number | undefined => {
      if (!admitted) return NEEDS_CREDENTIALS;
      if (!isOffered(id)) return TYPE_UNAVAILABLE;
      return service && id === regTypeIds[otherService(service)] ? RENDEZVOUS_AND_RELAY : undefined;
    };
    const refused = asked.filter((id) => failureOf(id) !== undefined);
    const failed = [...Map.groupBy(refused, (id) => failureOf(id)!)].map(([failure, types]) =>
      REG_FAILED.of({ failure, types })
    );

    // One REG_RESPONSE has one lifetime, so several requests are all granted the longest.
    const longest = Math.max(...requests.map(({ lifetime }) => lifetime));
    const lifetime = longest && Math.min(Math.max(longest, lifetimes.minLifetime), lifetimes.maxLifetime);
    const kept = requests.filter((request) => request.lifetime > 0 || longest === 0).flatMap(({ types }) => types);
    const granted = asked.filter((id) => kept.includes(id) && !refused.includes(id));
    const replaced = [...regTypesOf(asked), ...service ? [otherService(service)] : []];
    if (admitted) this.#grant(session, replaced, regTypesOf(granted), decodeLifetime(lifetime));

    const relaysData = lifetime > 0 && granted.includes(regTypeIds["data-relay"]);
    const relayed = relaysData && this.#relayedAddress(path);
    return [
      granted.length > 0 && REG_RESPONSE.of({ lifetime, types: granted }),
      ...failed,
      relayed && RELAYED_ADDRESS.of(relayed),
    ].filter((tlv) => !!tlv);
  }

  /** RFC 9028 §4.1: each answer to a relay's client tells it how it is seen. Other clients learn of their NAT so too. */
  reflexive({ link }: Session, contents: Parameters, path: Path): Tlv[] {
    const isClient = this.serves(link.peer) && path.remote.port !== PLAIN_IP && link.policy.ice;
    const discovers = contents.all(REG_REQUEST).some(({ types }) => types.includes(CANDIDATE_DISCOVERY));
    return discovers || isClient ? [REG_FROM.of(withAlias(path.remote))] : [];
  }

  /** RFC 9028 §4.12.1. */
  refusal({ link }: Session, update: Parameters): Outcome {
    const registered = this.#clients.get(link.peer)?.expiries.has("data-relay");
    if (update.has(PEER_PERMISSION) && !registered) return drop("not-registered");
  }

  onUpdate(session: Session, reply: Reply): void {
    const { update, arrival } = reply;
    reply.answer.push(...this.answer(session, update, arrival.path));
    const client = this.#clients.get(session.link.peer);
    if (!client) return;
    const permissions = update.all(PEER_PERMISSION).flat().filter((p) =>
      p.inboundSpi && p.outboundSpi && p.peer.port && !isStandIn(p.peer)
    );
    const expiry = this.#replica.context.clock.now() + PERMISSION_LIFETIME;
    for (const { peer, ...named } of permissions) {
      const permission = { ...named, peer: behindAlias(peer) ?? peer };
      const id = permissionId(permission);
      client.permissions.delete(id);
      client.permissions.set(id, { ...permission, expiry });
      if (client.permissions.size > MAX_PERMISSIONS) client.permissions.delete(client.permissions.keys().next().value!);
    }
    if (permissions.length > 0) this.#publishRules(client);
  }

  /** The client is known to be reachable on this path. */
  clientMoved(peer: Hit, path: Path): void {
    const client = this.#clients.get(peer);
    if (!client || path.relayTo || pathId(path) === pathId(client.path)) return;
    client.path = path;
    this.#publish(client);
  }

  end(peer: Hit): void {
    const client = this.#clients.get(peer);
    client?.expiries.clear();
    if (client) this.#publish(client);
  }

  /** RFC 8003 §3.1 and §5: tells peers of a changed offer, and cancels what is no longer offered or allowed. */
  reload(): void {
    const offered = this.#types(2);
    for (const client of this.#clients.values()) {
      const isAllowed = (type: RegistrationType): boolean =>
        offered.includes(regTypeIds[type]) && this.#mayRegister(client.session);
      const ended = [...client.expiries.keys()].filter((type) => !isAllowed(type));
      if (ended.length === 0) continue;
      this.#grant(client.session, ended, [], 0);
      const cancellation = REG_RESPONSE.of({ lifetime: 0, types: ended.map((type) => regTypeIds[type]) });
      if (client.session.isOpen) client.session.updates.send({ parameters: [cancellation] });
    }
    if (offered.join() === this.#offered) return;
    this.#offered = offered.join();
    for (const { live, local } of this.#associations) {
      if (!live || live.link.dialect.requiredParametersOnly) continue;
      const service = this.#serviceOf.get(live);
      const excluded = service && regTypeIds[otherService(service)];
      const types = this.#types(local.version).filter((id) => id !== excluded);
      live.updates.send({ parameters: [REG_INFO.of({ ...lifetimes, types })] });
    }
  }

  /** Forgets, without ending them, the registrations that another replica owns now. */
  release(): void {
    for (const [peer, { timer }] of this.#clients) {
      if (this.#replica.context.owns(peer)) continue;
      timer?.cancel();
      this.#clients.delete(peer);
    }
  }

  publishAll(): void {
    for (const client of this.#clients.values()) this.#publish(client);
  }

  /** Where the client reaches this node, on its ordinary port. One that comes by WebSocket gets this node's best address. */
  #relayedAddress({ remote, local }: Path): Endpoint | undefined {
    const { locators, context: { settings: { port } } } = this.#replica;
    const best = locators.find(({ address }) => ipFamily(address) === 4) ?? locators.at(0);
    const address = isStandIn(remote) ? best?.address : local;
    return address && { address, port };
  }

  #mayRegister({ link }: Session): boolean {
    return this.#replica.peers.admits(link.peer) || this.isMember(link.key);
  }

  #types(version: HipVersion): number[] {
    const { serve, relay } = this.#replica.context.settings.rendezvous;
    if (!serve && !relay) return [];
    return relay && version === 2 ? Object.values(regTypeIds) : [regTypeIds.rendezvous];
  }

  /** Of the types that were `asked` for, those not `granted` end. The others are left as they are (RFC 8003 §4.3). */
  #grant(session: Session, asked: RegistrationType[], granted: RegistrationType[], lifetime: Millis): void {
    const { peer, key, routes } = session.link;
    const path = this.#associations.find(key)?.lastPath ?? routes.controlPath;
    const client = this.#clients.get(peer) ?? { session, path, expiries: new Map(), permissions: new Map() };
    for (const type of asked) client.expiries.delete(type);
    for (const type of granted) client.expiries.set(type, this.#replica.context.clock.now() + lifetime);
    this.#clients.set(peer, client);
    if (client.session === session) this.#publish(client);
  }

  #publish(client: Client): void {
    const { bus, clock } = this.#replica.context;
    const { session, path, expiries } = client;
    const { peer } = session.link;
    const now = clock.now();
    for (const [type, expiry] of expiries) if (expiry <= now) expiries.delete(type);
    const lifetime = Math.max(now, ...expiries.values()) - now;
    const { integrity } = session.link.keys.hip("outbound");
    bus.send(setClient, {
      client: peer,
      member: this.isMember(session.link.key),
      types: [...expiries.keys()],
      lifetime,
      path,
      integrity,
    });
    if (this.#replica.context.settings.rendezvous.relay) this.#publishRules(client);
    client.timer?.cancel();
    if (expiries.size === 0) this.#clients.delete(peer);
    else {
      const next = Math.min(...expiries.values(), now + PERMISSION_LIFETIME);
      client.timer = clock.after(next - now, () => this.#publish(client));
    }
  }

  #publishRules({ session, path, permissions, expiries }: Client): void {
    const { bus, clock } = this.#replica.context;
    const now = clock.now();
    if (!expiries.has("data-relay")) permissions.clear();
    for (const [id, { expiry }] of permissions) if (expiry <= now) permissions.delete(id);
    // Where several share an outbound SPI, the forwarder sends to the first.
    const newestFirst = [...permissions.values()].reverse().map(({ peer, outboundSpi, inboundSpi, expiry }) => (
      { peer, outboundSpi, inboundSpi, lifetime: expiry - now }
    ));
    // An empty list would also end the permissions that were granted before signaling restarted.
    const onlyRenews = expiries.has("data-relay") && permissions.size === 0;
    bus.send(setRelayRules, {
      member: this.isMember(session.link.key),
      client: session.link.peer,
      // The relay sends from the address that its client reaches, which for a WebSocket is no use to others.
      path: isStandIn(path.remote) ? { remote: path.remote } : path,
      permissions: onlyRenews ? undefined : newestFirst,
    });
  }
}
