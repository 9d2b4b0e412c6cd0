import { checkReceived, pathSeen, pathVerified } from "../../../shared/bus/contract/mobility.ts";
import { wantPermissions } from "../../../shared/bus/contract/signaling.ts";
import { type Endpoint, type Path, pathId, sameEndpoint } from "../../../shared/net/path.ts";
import { type Millis, seconds } from "../../../shared/runtime/clock.ts";
import { ECHO_REQUEST_SIGNED, ECHO_REQUEST_UNSIGNED } from "../../../shared/wire/parameters/base.ts";
import { CANDIDATE_PRIORITY, MAPPED_ADDRESS, NOMINATE } from "../../../shared/wire/parameters/nat.ts";
import type { Parameters, Tlv } from "../../../shared/wire/tlv.ts";
import type { Arrival } from "../arrival.ts";
import { isEchoed } from "./echoes.ts";
import type { Reply } from "./reply.ts";
import type { Session } from "./session.ts";
import type { Sent } from "./update_channel.ts";

const NONCE_BYTES = 16;
/** How long the answer to a check counts. */
const CHECK_LIFETIME = seconds(10);
/** Anyone can replay a keepalive from any address, so few of them are reported. */
const SIGHTING_INTERVAL = seconds(1);

/** A nonce for one path. */
export interface Challenge {
  readonly parameters: readonly Tlv[];
  /** Looks for the nonce in the packet that acknowledges it. */
  check(contents: Parameters, arrival: Arrival): void;
  /** It has been sent along another path too, and so proves nothing. */
  spoil(): void;
}

/** Return routability (RFC 8046 §5.4), and ICE's checks and permissions (RFC 9028 §4.6, §4.12.1). */
export class PathChecks {
  readonly #session: Session;
  #asked?: Map<string, Sent>;
  #permitted: readonly Endpoint[] = [];
  #nextSighting: Millis = 0;

  constructor(session: Session) {
    this.#session = session;
  }

  /** Sends a check, or the same one again. `priority` makes it an ICE check. */
  check(path: Path, priority?: number, nominate = false): void {
    const session = this.#session;
    if (session.dialect.requiredParametersOnly) return;
    const id = `${pathId(path)} ${priority !== undefined} ${nominate}`;
    const earlier = this.#asked?.get(id);
    if (earlier?.isOutstanding) return earlier.resend();

    const challenge = this.#challenge(path, { nominate, symmetric: priority !== undefined });
    // ICE checks stay in the clear: they open the way for ESP, and a relay has to add to them.
    const carrier = priority === undefined && session.transport.mode !== "default" ? "esp" : "clear";
    const sent = session.updates.send({
      parameters: [...challenge.parameters, priority !== undefined && CANDIDATE_PRIORITY.of(priority)],
      once: true,
      lifetime: CHECK_LIFETIME,
      ways: () => [{ carrier, path }],
      acknowledged: challenge.check,
    });
    this.#asked = new Map([...this.#asked ?? []].filter(([, { isOutstanding }]) => isOutstanding)).set(id, sent);
  }

  /** Has the reply check the path that its UPDATE came by. A way through a Control Relay is no path for data. */
  challengeSender(reply: Reply): void {
    if (reply.challenge) return;
    reply.challenge = this.#challenge(reply.arrival.path);
    if (reply.arrival.relayed) reply.challenge.spoil();
    // Only a packet outside the connection can be held to one path.
    else if (reply.arrival.carrier === "tcp") this.check(reply.arrival.path);
  }

  /** RFC 9028 §4.6.1 and §4.6.3. */
  onUpdate(reply: Reply): void {
    const priority = reply.update.get(CANDIDATE_PRIORITY);
    if (priority === undefined || this.#session.terms.icePacing === undefined) return;
    const { path } = reply.arrival;
    const nominate = reply.update.has(NOMINATE);
    if (nominate) reply.challenge = this.#challenge(path, { nominate, symmetric: true });
    this.#session.host.context.bus.send(checkReceived, { ...this.#session.id, path, priority, nominate });
  }

  /** A keepalive or a refresh from somewhere new is the only sign that an idle peer's NAT has changed its mapping. */
  heardBy({ path, relayed, viaRvs, carrier }: Arrival): void {
    const { paths, host, id } = this.#session;
    const now = host.context.clock.now();
    const isKnown = paths.some(({ remote }) => sameEndpoint(remote, path.remote));
    if (isKnown || relayed || viaRvs || carrier === "tcp" || now < this.#nextSighting) return;
    this.#nextSighting = now + SIGHTING_INTERVAL;
    host.context.bus.send(pathSeen, { ...id, path });
  }

  /** The peer's addresses that this host's Data Relays are to let through. The first is the one to send to. */
  permit(endpoints: readonly Endpoint[]): void {
    this.#permitted = endpoints;
    this.#askRelays();
  }

  renewPermissions(): void {
    if (this.#permitted.length > 0) this.#askRelays();
  }

  withdrawPermissions(): void {
    if (this.#permitted.length > 0) this.permit([]);
  }

  #askRelays(): void {
    const { association, pairs, host } = this.#session;
    const permissions = this.#permitted.toReversed().flatMap((peer) => pairs.spis.map((spis) => ({ peer, ...spis })));
    host.context.bus.send(wantPermissions, { ...association.key, permissions });
  }

  #challenge(path: Path, { nominate = false, symmetric = false } = {}): Challenge {
    const session = this.#session;
    const { host } = session;
    const nonce = host.random(NONCE_BYTES);
    const request = session.dialect.readdressRekeys ? ECHO_REQUEST_UNSIGNED : ECHO_REQUEST_SIGNED;
    let spoiled = false;
    return {
      parameters: [request.of(nonce), ...nominate ? [NOMINATE.of(true)] : []],
      spoil: () => void (spoiled = true),
      check(contents, arrival): void {
        if (spoiled) return;
        if (!isEchoed(nonce, contents)) return host.context.counters.drop("bad-echo");
        if (symmetric && !sameEndpoint(arrival.path.remote, path.remote)) {
          return host.context.counters.drop("asymmetric-check");
        }
        session.verified.add(path);
        const nominated = nominate && (!session.keys.initiator || contents.has(NOMINATE));
        host.context.bus.send(pathVerified, { ...session.id, path, mapped: contents.get(MAPPED_ADDRESS), nominated });
      },
    };
  }
}
