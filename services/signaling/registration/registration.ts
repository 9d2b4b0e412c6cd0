import { equalBytes } from "@noble/ciphers/utils.js";
import {
  type Grant,
  grantChanged,
  registrationChanged,
  type RegistrationType,
  type RegistrationView,
} from "../../../shared/bus/contract/signaling.ts";
import type { Hit } from "../../../shared/net/hit.ts";
import type { IpAddress } from "../../../shared/net/ip.ts";
import { type Endpoint, PLAIN_IP, sameEndpoint } from "../../../shared/net/path.ts";
import { isStandIn } from "../../../shared/net/stand_in.ts";
import { type Millis, minutes, seconds, Timers } from "../../../shared/runtime/clock.ts";
import type { MacKey } from "../../../shared/wire/mac.ts";
import { ECHO_REQUEST_SIGNED } from "../../../shared/wire/parameters/base.ts";
import { REG_FROM, RELAYED_ADDRESS } from "../../../shared/wire/parameters/nat.ts";
import {
  REG_FAILED,
  REG_INFO,
  REG_REQUEST,
  REG_RESPONSE,
  type RegInfo,
} from "../../../shared/wire/parameters/rendezvous.ts";
import type { Parameters, Tlv } from "../../../shared/wire/tlv.ts";
import type { Association } from "../association/association.ts";
import type { Associations } from "../association/associations.ts";
import type { Identity } from "../core/identities.ts";
import type { Replica } from "../core/replica.ts";
import type { Session } from "../session/session.ts";
import type { Sent } from "../session/update_channel.ts";
import { type Permission, Permits, type RelayLink } from "./permits.ts";
import {
  bestService,
  decodeLifetime,
  encodeLifetime,
  failures,
  otherService,
  regTypeIds,
  regTypesOf,
  type ServerRole,
} from "./reg_types.ts";

const LIFETIME = encodeLifetime(seconds(128));
/** Far sooner than the lifetime needs: a refresh is how a restarted server and a new NAT mapping are noticed. */
const REFRESH = seconds(20);
const REDIAL = seconds(1);
/** A relay that was reached over plain IP is called again after a pause that grows fourfold. */
const udpPause = { first: seconds(1), longest: minutes(10) };
/** A minute before they expire (RFC 9028 §4.12.1). */
const PERMISSION_REFRESH = minutes(4);

/** What a registration needs of the list that it is one of. */
export interface RegistrationOwner {
  /** All that this host's Data Relays are to let through. */
  readonly permissions: readonly Permission[];
  setGrant(grant: Grant): void;
}

function usableTypes({ link }: Session, offer?: RegInfo): number[] {
  const canRelay = link.policy.ice && link.routes.controlPath.remote.port !== PLAIN_IP;
  return offer?.types.filter((id) => canRelay || id === regTypeIds.rendezvous) ?? [];
}

/** This host's registration with one server (RFC 8003). It calls the server, and keeps calling until it is ended. */
export class Registration {
  readonly #replica: Replica;
  readonly #associations: Associations;
  readonly #owner: RegistrationOwner;
  /** The service that this host first asked for on each session. */
  readonly #serviceOf = new WeakMap<Session, ServerRole | undefined>();
  readonly #timers: Timers<"redial" | "refresh" | "expire" | "permissions" | "udp">;
  readonly #permits = new Permits();
  #addresses?: readonly IpAddress[];
  #offer?: RegInfo;
  #request?: Sent;
  #types: RegistrationType[] = [];
  #integrity?: MacKey;
  #reflexive?: Endpoint;
  #relayed?: Endpoint;
  #problem?: string;
  #udpPause = udpPause.first;
  #overWebSocket = false;

  constructor(
    replica: Replica,
    associations: Associations,
    owner: RegistrationOwner,
    readonly local: Identity,
    readonly server: Hit,
  ) {
    this.#associations = associations;
    this.#owner = owner;
    this.#replica = replica;
    this.#timers = new Timers(replica.context.clock);
  }

  get #association(): Association | undefined {
    return this.#associations.find({ local: this.local.hit, peer: this.server });
  }

  get #relayLink(): RelayLink | undefined {
    const [updates, reflexive] = [this.#association?.live?.updates, this.#reflexive];
    const isRelay = updates && reflexive && this.#types.includes("data-relay");
    return isRelay ? { updates, reflexive, relayed: this.#relayed } : undefined;
  }

  /** Calls the server now, and each second until there is a session. The association's back-off spaces the attempts. */
  connect(): void {
    if (this.#association?.live) return;
    this.#associations.open(this.local, this.server)?.dial();
    this.#redialSoon();
  }

  /** The server's name has resolved at last, or leads elsewhere now. */
  located(addresses: readonly IpAddress[]): void {
    const before = this.#addresses;
    this.#addresses = addresses;
    const association = this.#association;
    if (!association || !before || addresses.every((address) => before.includes(address))) return;
    const current = association.live && association.lastPath?.remote.address;
    if (current && addresses.includes(current)) return;
    association.lastPath = undefined;
    association.resetBackoff();
    association.dial();
  }

  /** The REG_REQUEST for the services in an R1 or UPDATE. A host must not ask for any other (§4.3). */
  requestFor(session: Session, offer: RegInfo | undefined): Tlv | undefined {
    const usable = usableTypes(session, offer);
    const service = this.#serviceOf.get(session) ?? bestService(usable);
    this.#serviceOf.set(session, service);
    const types = regTypesOf(usable).filter((type) => !service || type !== otherService(service));
    if (!offer || types.length === 0) return undefined;
    const lifetime = Math.max(Math.min(LIFETIME, offer.maxLifetime), offer.minLifetime);
    return REG_REQUEST.of({ lifetime, types: types.map((type) => regTypeIds[type]) });
  }

  /** A new session with the server. If this host was its initiator, R1 had the offer and R2 has the answer. */
  established(session: Session, r1?: Parameters, r2?: Parameters): void {
    this.#timers.cancel("redial");
    this.#offer = r1?.get(REG_INFO) ?? (r1 ? undefined : this.#offer);
    if (r2 && this.#offer) this.take(session, r2, true);
    else this.refresh();
    this.#seekUdp(session);
  }

  /** The server is reached by another path. To or from a WebSocket, it sees this host elsewhere. */
  moved(): void {
    const remote = this.#association?.lastPath?.remote;
    if (this.#types.length === 0 || !remote || isStandIn(remote) === this.#overWebSocket) return;
    this.publish();
    this.refresh();
  }

  sessionEnded(): void {
    this.#lose();
    this.#redialSoon();
  }

  /** Reads what an R2 or UPDATE from the server says of registration. */
  take(session: Session, contents: Parameters, isNew = false): void {
    const before = JSON.stringify(this.view());
    const reflexive = contents.get(REG_FROM);
    const moved = reflexive && !(this.#reflexive && sameEndpoint(reflexive, this.#reflexive));
    const hadRelay = this.#types.includes("data-relay");
    this.#reflexive = reflexive ?? this.#reflexive;
    const relayed = contents.get(RELAYED_ADDRESS);
    if (relayed && this.#replica.hearsay.maySendTo(relayed, session.link.routes.path?.remote)) this.#relayed = relayed;
    for (const { failure, types } of contents.all(REG_FAILED)) {
      this.#types = this.#types.filter((type) => !types.includes(regTypeIds[type]));
      const cause = failures[failure as keyof typeof failures] ?? `failure type ${failure}`;
      this.#report(`refused the registration as ${regTypesOf(types).join(", ")}: ${cause}`);
      this.#timers.set("refresh", REFRESH, () => this.refresh());
    }
    for (const { lifetime, types } of contents.all(REG_RESPONSE)) {
      this.#granted(session, regTypesOf(types), decodeLifetime(lifetime));
    }
    if (isNew || JSON.stringify(this.view()) !== before) this.publish();
    const link = contents.has(REG_RESPONSE) && this.#relayLink;
    if (isNew || moved || !hadRelay || (link && this.#permits.lacks(link, this.#owner.permissions))) {
      this.#renewPermissions();
    }
    const offer = contents.get(REG_INFO);
    if (!offer) return;
    this.#offer = offer;
    // Only a new session may change between rendezvous and relay, and only its R1 shows whether the other is on offer.
    const [used, usable] = [this.#serviceOf.get(session), usableTypes(session, offer)];
    const mayBeBetter = used === "rendezvous" ? usable.includes(regTypeIds["data-relay"]) : used && usable.length === 0;
    if (mayBeBetter) this.#association?.dial();
    else this.refresh();
  }

  refresh(): void {
    const session = this.#association?.live;
    if (!session) return;
    const request = this.requestFor(session, this.#offer);
    this.#request?.cancel();
    this.#timers.set("refresh", REFRESH, () => this.refresh());
    // RFC 9028 §4.1.
    const echo = session.link.policy.ice && ECHO_REQUEST_SIGNED.of(this.#replica.random(8));
    if (request) return void (this.#request = session.updates.send({ parameters: [request, echo] }));
    this.#lose();
    // Only an R1 or the server itself can bring an offer, and a server that has restarted sends none.
    this.#timers.set("refresh", REFRESH, () => this.#association?.dial());
    if (!session.link.keys.initiator) return;
    this.#report("offers no rendezvous service; set rendezvous.serve = true there");
    this.publish();
  }

  /** The permissions of one association have changed. */
  permit(permissions: readonly Permission[]): void {
    const link = this.#relayLink;
    if (link) this.#permits.change(link, permissions);
  }

  /** §5: a lifetime of zero cancels. */
  cancel(): void {
    const types = this.#types.map((type) => regTypeIds[type]);
    if (types.length > 0) {
      this.#association?.live?.updates.send({ parameters: [REG_REQUEST.of({ lifetime: 0, types })] });
    }
    this.#lose();
    this.release();
  }

  /** Stops, and leaves the registration to another replica. */
  release(): void {
    this.#request?.cancel();
    this.#timers.cancelAll();
  }

  view(): RegistrationView {
    const association = this.#association;
    return {
      local: this.local.hit,
      server: this.server,
      types: this.#types,
      endpoint: association?.lastPath?.remote,
      reflexive: this.#reflexive,
      relayed: this.#types.includes("data-relay") ? this.#relayed : undefined,
      problem: this.#problem ?? association?.problem,
    };
  }

  publish(): void {
    const { bus } = this.#replica.context;
    const view = this.view();
    this.#overWebSocket = !!view.endpoint && isStandIn(view.endpoint);
    const grant = this.#integrity && { ...view, integrity: this.#integrity };
    if (grant) {
      this.#owner.setGrant(grant);
      bus.send(grantChanged, grant);
    }
    bus.send(registrationChanged, view);
  }

  #granted(session: Session, types: RegistrationType[], lifetime: Millis): void {
    const service = this.#serviceOf.get(session);
    const excluded = service && otherService(service);
    const others = this.#types.filter((type) => !types.includes(type) && type !== excluded);
    if (lifetime === 0) return void (this.#types = others);
    if (this.#types.length === 0) {
      this.#replica.context.log.info("registered", { server: session.link.name, as: types.join(",") });
    }
    this.#types = regTypesOf([...others, ...types].map((type) => regTypeIds[type]));
    this.#problem = undefined;
    const { integrity } = session.link.keys.hip("inbound");
    const changed = !this.#integrity || !equalBytes(this.#integrity.key, integrity.key);
    this.#integrity = integrity;
    if (changed) this.publish();
    const interval = session.link.dialect.speaks ? minutes(60) : REFRESH;
    this.#timers.set("refresh", Math.max(Math.min(interval, lifetime / 2), REDIAL), () => this.refresh());
    this.#timers.set("expire", Math.min(lifetime, minutes(120)), () => this.#lose());
  }

  #lose(): void {
    if (this.#types.length === 0) return;
    this.#types = [];
    this.#reflexive = this.#relayed = undefined;
    this.publish();
  }

  /** A relay serves only over UDP, and one lost I1 is enough to end up on plain IP. */
  #seekUdp({ link }: Session): void {
    const missesRelay = link.routes.controlPath.remote.port === PLAIN_IP && link.policy.ice &&
      this.#offer?.types.includes(regTypeIds["control-relay"]) && this.#replica.context.settings.transport === "auto";
    if (!missesRelay) {
      this.#udpPause = udpPause.first;
      return this.#timers.cancel("udp");
    }
    this.#timers.set("udp", this.#udpPause, () => {
      const association = this.#association;
      if (association) association.lastPath = undefined;
      association?.dial();
    });
    this.#udpPause = Math.min(4 * this.#udpPause, udpPause.longest);
  }

  #redialSoon(): void {
    this.#timers.set("redial", REDIAL, () => this.connect());
  }

  #renewPermissions(): void {
    if (!this.#types.includes("data-relay")) return;
    const link = this.#relayLink;
    if (link) this.#permits.renew(link, this.#owner.permissions);
    this.#timers.set("permissions", PERMISSION_REFRESH, () => this.#renewPermissions());
  }

  #report(cause: string): void {
    const problem = `${this.#replica.nameOf(this.server)} ${cause}`;
    if (problem !== this.#problem) this.#replica.context.log.warn(problem);
    this.#problem = problem;
  }
}
