import { type Carrier, setStream } from "../../../shared/bus/contract/forwarder.ts";
import { isGreaterHit } from "../../../shared/net/hit.ts";
import type { SignalingMode } from "../../../shared/registry/signaling_modes.ts";
import { LOCATOR_SET } from "../../../shared/wire/parameters/locator_set.ts";
import { HIP_TRANSPORT_MODE } from "../../../shared/wire/parameters/transport_mode.ts";
import type { Parameters } from "../../../shared/wire/tlv.ts";
import { bestMatch } from "../core/policy.ts";
import { modeMismatch, modesIn, modesParameter, TCP_PORT, usableModes } from "../core/signaling_modes.ts";
import type { PeerLink } from "./peer_link.ts";
import type { Reply } from "./reply.ts";
import { isLater, type OutgoingUpdate, type Sent, type UpdateChannel } from "./update_channel.ts";

export interface TransportOwner {
  modeChanged(): void;
  /** The hosts no longer have a mode in common, so the session must close. */
  modesFailed(problem: string): void;
}

/** Negotiates how a session's signaling travels: in the clear, inside ESP, or on TCP inside ESP (RFC 6261). */
export class Transport {
  readonly #link: PeerLink;
  readonly #updates: UpdateChannel;
  readonly #owner: TransportOwner;
  #peerPort: number;
  /** The forwarder has been asked for the TCP connection. */
  #wantsStream = false;
  /** The carrier on which this host began the negotiation in force, if it was this host that began it. */
  #begunOn?: Carrier;
  /** The modes that the settings allowed when they were last read. */
  #willing: string;
  #request?: Sent;
  #latestId?: number;
  /** The UPDATE whose modes were the answer to this host's, and so are no proposal. */
  #answer?: Parameters;

  constructor(link: PeerLink, updates: UpdateChannel, owner: TransportOwner) {
    this.#link = link;
    this.#updates = updates;
    this.#owner = owner;
    this.#peerPort = link.terms.peerTcpPort;
    this.#begunOn = link.keys.initiator ? "clear" : undefined;
    this.#willing = this.#modes().join();
  }

  get mode(): SignalingMode {
    return this.#link.routes.mode;
  }

  start(): void {
    this.#setStream(this.mode === "esp-tcp");
  }

  stop(): void {
    this.#setStream(false);
  }

  /** Renegotiates if the settings now allow other modes (§3.2). */
  reload(): void {
    const willing = this.#modes().join();
    if (willing !== this.#willing) this.#negotiate(this.#modes(), this.#link.routes.carrier);
    this.#willing = willing;
  }

  /** §4.2 for a connection that could not be made, §5 for one that has failed. */
  streamChanged(up: boolean): void {
    const { routes, context, name } = this.#link;
    const wasUp = routes.isStreamUp;
    if (!this.#wantsStream) return;
    if (up) return void (routes.isStreamUp = true);
    this.#setStream(false);
    if (wasUp) return this.#negotiate(this.#modes(), "clear");
    if (!this.#begunOn) return;
    context.log.warn(`the signaling connection to ${name} was not made`);
    this.#negotiate(this.#modes().filter((mode) => mode !== "esp-tcp"), this.#begunOn === "esp" ? "esp" : "clear");
  }

  /** What an UPDATE adds when it leaves the encrypted connection because that has failed (§5, §6). */
  renegotiation(modes: readonly SignalingMode[] = this.#modes()): OutgoingUpdate {
    return { parameters: [modesParameter(modes)], acknowledged: (contents) => this.#onAnswer(contents, modes) };
  }

  /** §3.2. When both hosts propose at once, the order of the greater HIT's list decides on both. */
  onUpdate({ update, answer, arrival }: Reply, id: number): void {
    const proposal = update.get(HIP_TRANSPORT_MODE);
    if (!proposal || update === this.#answer) return;
    if (isLater(id, this.#latestId)) {
      this.#latestId = id;
      const { local, peer } = this.#link.key;
      const [theirs, own] = [modesIn(proposal), this.#modes()];
      const leads = this.#request?.isOutstanding && isGreaterHit(local, peer);
      this.#begunOn = undefined;
      // §5: unless it is moving, a peer that leaves the connection to negotiate has lost its end of it.
      if (this.#link.routes.isStreamUp && arrival.carrier === "clear" && !update.has(LOCATOR_SET)) {
        this.#setStream(false);
      }
      this.#use((leads ? bestMatch(own, theirs) : bestMatch(theirs, own)) ?? this.mode, proposal.port);
    }
    answer.push(modesParameter([this.mode]));
  }

  #negotiate(modes: readonly SignalingMode[], carrier: Carrier): void {
    const { routes } = this.#link;
    if (modes.length === 0) return this.#giveUp([]);
    this.#request?.cancel();
    const ways: OutgoingUpdate["ways"] = (n) => routes.ways(n, carrier === "clear" ? carrier : routes.carrier);
    this.#request = this.#updates.send({ ...this.renegotiation(modes), ways });
    this.#begunOn = carrier;
  }

  #onAnswer(contents: Parameters, proposed: readonly SignalingMode[]): void {
    this.#answer = contents;
    const answer = contents.get(HIP_TRANSPORT_MODE);
    const [mode = "default"] = modesIn(answer);
    // A peer that keeps an encrypted mode which works does no harm. One that keeps the clear or a dead one may.
    const tolerable = mode === this.mode && (mode === "esp" || this.#link.routes.isStreamUp);
    if (!proposed.includes(mode) && !tolerable) return this.#giveUp([mode]);
    this.#use(mode, answer?.port ?? 0);
  }

  #use(mode: SignalingMode, peerPort: number): void {
    const changed = mode !== this.mode;
    this.#link.routes.mode = mode;
    this.#peerPort = peerPort || this.#peerPort;
    this.#setStream(mode === "esp-tcp");
    if (changed) this.#owner.modeChanged();
  }

  #giveUp(peerModes: readonly SignalingMode[]): void {
    this.#link.notify("NO_VALID_HIP_TRANSPORT_MODE");
    this.#owner.modesFailed(modeMismatch(peerModes, this.#link.policy).problem!);
  }

  /** §4.2: the greater HIT listens. */
  #setStream(wanted: boolean): void {
    if (wanted === this.#wantsStream) return;
    const { context, key, routes } = this.#link;
    const listens = isGreaterHit(key.local, key.peer);
    this.#wantsStream = wanted;
    routes.isStreamUp = false;
    const role = !wanted ? "none" : listens ? "listen" : "connect";
    context.bus.send(setStream, { ...key, role, port: listens ? TCP_PORT : this.#peerPort });
  }

  #modes(): SignalingMode[] {
    return usableModes(this.#link.policy, this.#link.terms.espSuite);
  }
}
