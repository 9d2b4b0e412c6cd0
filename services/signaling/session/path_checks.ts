import { checkReceived, pathSeen, pathVerified } from "../../../shared/bus/contract/mobility.ts";
import { type Path, pathId, sameEndpoint } from "../../../shared/net/path.ts";
import { type Millis, seconds } from "../../../shared/runtime/clock.ts";
import { ECHO_REQUEST_SIGNED, ECHO_REQUEST_UNSIGNED } from "../../../shared/wire/parameters/base.ts";
import { CANDIDATE_PRIORITY, MAPPED_ADDRESS, NOMINATE } from "../../../shared/wire/parameters/nat.ts";
import type { Arrival } from "../core/way.ts";
import { isEchoed } from "./echoes.ts";
import type { PeerLink } from "./peer_link.ts";
import type { Challenge, Reply } from "./reply.ts";
import type { Sent, UpdateChannel } from "./update_channel.ts";

const NONCE_BYTES = 16;
/** How long the answer to a check counts. */
const CHECK_LIFETIME = seconds(10);
/** Anyone can replay a keepalive from any address, so few of them are reported. */
const SIGHTING_INTERVAL = seconds(1);

/** Return routability (RFC 8046 §5.4), and ICE's connectivity checks (RFC 9028 §4.6). */
export class PathChecks {
  readonly #link: PeerLink;
  readonly #updates: UpdateChannel;
  #asked?: Map<string, Sent>;
  #nextSighting: Millis = 0;

  constructor(link: PeerLink, updates: UpdateChannel) {
    this.#link = link;
    this.#updates = updates;
  }

  /** Sends a check, or the same one again. `priority` makes it an ICE check. */
  check(path: Path, priority?: number, nominate = false): void {
    if (this.#link.dialect.requiredParametersOnly) return;
    const id = `${pathId(path)} ${priority !== undefined} ${nominate}`;
    const earlier = this.#asked?.get(id);
    if (earlier?.isOutstanding) return earlier.resend();

    const challenge = this.#challenge(path, { nominate, symmetric: priority !== undefined });
    // ICE checks stay in the clear: they open the way for ESP, and a relay has to add to them.
    const carrier = priority === undefined ? this.#link.routes.datagramCarrier : "clear";
    const sent = this.#updates.send({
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
    if (priority === undefined || !this.#link.usesIce) return;
    const { path } = reply.arrival;
    const nominate = reply.update.has(NOMINATE);
    if (nominate) reply.challenge = this.#challenge(path, { nominate, symmetric: true });
    this.#link.context.bus.send(checkReceived, { ...this.#link.id, path, priority, nominate });
  }

  /** A keepalive or a refresh from somewhere new is the only sign that an idle peer's NAT has changed its mapping. */
  heardBy({ path, relayed, viaRvs, carrier }: Arrival): void {
    const { routes: { paths }, context, id } = this.#link;
    const now = context.clock.now();
    const isKnown = paths.some(({ remote }) => sameEndpoint(remote, path.remote));
    if (isKnown || relayed || viaRvs || carrier === "tcp" || now < this.#nextSighting) return;
    this.#nextSighting = now + SIGHTING_INTERVAL;
    context.bus.send(pathSeen, { ...id, path });
  }

  #challenge(path: Path, { nominate = false, symmetric = false } = {}): Challenge {
    const link = this.#link;
    const { context } = link;
    const nonce = context.random(NONCE_BYTES);
    const request = link.dialect.readdressRekeys ? ECHO_REQUEST_UNSIGNED : ECHO_REQUEST_SIGNED;
    let spoiled = false;
    return {
      parameters: [request.of(nonce), ...nominate ? [NOMINATE.of(true)] : []],
      spoil: () => void (spoiled = true),
      check(contents, arrival): void {
        if (spoiled) return;
        if (!isEchoed(nonce, contents)) return context.counters.drop("bad-echo");
        if (symmetric && !sameEndpoint(arrival.path.remote, path.remote)) {
          return context.counters.drop("asymmetric-check");
        }
        link.routes.verified.add(path);
        const nominated = nominate && (!link.keys.initiator || contents.has(NOMINATE));
        context.bus.send(pathVerified, { ...link.id, path, mapped: contents.get(MAPPED_ADDRESS), nominated });
      },
    };
  }
}
