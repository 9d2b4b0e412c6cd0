import { type Carrier, setStream } from "../../../shared/bus/contract/forwarder.ts";
import { isGreaterHit } from "../../../shared/net/hit.ts";
import { HIP_UDP_PORT } from "../../../shared/net/path.ts";
import { encrypts, espSuites } from "../../../shared/registry/esp_suites.ts";
import { lookUp } from "../../../shared/registry/registry.ts";
import { type SignalingMode, signalingModeIds, signalingModeNames } from "../../../shared/registry/signaling_modes.ts";
import { LOCATOR_SET } from "../../../shared/wire/parameters/locator_set.ts";
import { HIP_TRANSPORT_MODE, type TransportModes } from "../../../shared/wire/parameters/transport_mode.ts";
import type { Parameters, Tlv } from "../../../shared/wire/tlv.ts";
import { type Drop, drop } from "../outcome.ts";
import { bestMatch, type Policy } from "../policy.ts";
import type { Reply } from "./reply.ts";
import type { Session } from "./session.ts";
import { isLater, type OutgoingUpdate, type Sent } from "./update_channel.ts";

/** Where this host listens, on its HIT, in ESP-TCP mode. */
const TCP_PORT = HIP_UDP_PORT;

export function modesIn(parameter?: TransportModes): SignalingMode[] {
  return parameter?.modes.flatMap((id) => signalingModeNames.find((name) => signalingModeIds[name] === id) ?? []) ?? [];
}

export function modesParameter(modes: readonly SignalingMode[]): Tlv {
  const port = modes.includes("esp-tcp") ? TCP_PORT : 0;
  return HIP_TRANSPORT_MODE.of({ port, modes: modes.map((mode) => signalingModeIds[mode]) });
}

/** RFC 6261 §7: an ESP suite that does not encrypt would hide nothing. */
export function usableModes({ signalingModes }: Policy, espSuite: number): SignalingMode[] {
  return signalingModes.filter((mode) => mode === "default" || encrypts(lookUp(espSuites, espSuite)!));
}

export function modeMismatch(peer: readonly SignalingMode[], { signalingModes }: Policy): Drop {
  const problem = `has no signaling mode in common with this host (NO_VALID_HIP_TRANSPORT_MODE): it takes ` +
    `${peer.join(", ") || "default"}, and signaling_modes here lists ${signalingModes.join(", ")}`;
  return drop("no-common-signaling-mode", { notify: "NO_VALID_HIP_TRANSPORT_MODE", problem });
}

/** How a session's signaling travels: in the clear, inside ESP, or on TCP inside ESP (RFC 6261). */
export class Transport {
  mode: SignalingMode;
  readonly #session: Session;
  #peerPort: number;
  #stream: "none" | "opening" | "up" = "none";
  /** The carrier on which this host began the negotiation in force, if it was this host that began it. */
  #begunOn?: Carrier;
  #willing: string;
  #request?: Sent;
  #latestId?: number;
  /** The UPDATE whose modes were the answer to this host's, and so are no proposal. */
  #answer?: Parameters;

  constructor(session: Session) {
    this.#session = session;
    this.mode = session.terms.signalingMode;
    this.#peerPort = session.terms.peerTcpPort;
    this.#begunOn = session.keys.initiator ? "clear" : undefined;
    this.#willing = this.#modes().join();
  }

  /** Until the TCP connection is up, plain ESP stands in for it (§6). */
  get carrier(): Carrier {
    return this.mode === "default" ? "clear" : this.#stream === "up" ? "tcp" : "esp";
  }

  start(): void {
    this.#setStream(this.mode === "esp-tcp");
  }

  stop(): void {
    this.#setStream(false);
  }

  /** §3.2. */
  reload(): void {
    const willing = this.#modes().join();
    if (willing !== this.#willing) this.#negotiate(this.#modes(), this.carrier);
    this.#willing = willing;
  }

  /** §4.2 for a connection that could not be made, §5 for one that has failed. */
  streamChanged(up: boolean): void {
    const was = this.#stream;
    if (was === "none") return;
    if (up) return void (this.#stream = "up");
    this.#setStream(false);
    if (was === "up") return this.#negotiate(this.#modes(), "clear");
    if (!this.#begunOn) return;
    this.#session.host.context.log.warn(`the signaling connection to ${this.#session.association.name} was not made`);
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
      const { local, peer } = this.#session.association.key;
      const [theirs, own] = [modesIn(proposal), this.#modes()];
      const leads = this.#request?.isOutstanding && isGreaterHit(local, peer);
      this.#begunOn = undefined;
      // §5: unless it is moving, a peer that leaves the connection to negotiate has lost its end of it.
      if (this.#stream === "up" && arrival.carrier === "clear" && !update.has(LOCATOR_SET)) this.#setStream(false);
      this.#use((leads ? bestMatch(own, theirs) : bestMatch(theirs, own)) ?? this.mode, proposal.port);
    }
    answer.push(modesParameter([this.mode]));
  }

  #negotiate(modes: readonly SignalingMode[], carrier: Carrier): void {
    const session = this.#session;
    if (modes.length === 0) return this.#giveUp([]);
    this.#request?.cancel();
    const ways: OutgoingUpdate["ways"] = (n) => session.ways(n, carrier === "clear" ? carrier : this.carrier);
    this.#request = session.updates.send({ ...this.renegotiation(modes), ways });
    this.#begunOn = carrier;
  }

  #onAnswer(contents: Parameters, proposed: readonly SignalingMode[]): void {
    this.#answer = contents;
    const answer = contents.get(HIP_TRANSPORT_MODE);
    const [mode = "default"] = modesIn(answer);
    // A peer that keeps an encrypted mode which works does no harm. One that keeps the clear or a dead one may.
    const tolerable = mode === this.mode && (mode === "esp" || this.#stream === "up");
    if (!proposed.includes(mode) && !tolerable) return this.#giveUp([mode]);
    this.#use(mode, answer?.port ?? 0);
  }

  #use(mode: SignalingMode, peerPort: number): void {
    const changed = mode !== this.mode;
    this.mode = mode;
    this.#peerPort = peerPort || this.#peerPort;
    this.#setStream(mode === "esp-tcp");
    if (changed) this.#session.association.publish();
  }

  #giveUp(peerModes: readonly SignalingMode[]): void {
    const { association, closing } = this.#session;
    association.report(modeMismatch(peerModes, association.policy).problem!);
    this.#session.notify("NO_VALID_HIP_TRANSPORT_MODE");
    closing.close();
  }

  /** §4.2: the greater HIT listens. */
  #setStream(wanted: boolean): void {
    if (wanted === (this.#stream !== "none")) return;
    const { host, association: { key } } = this.#session;
    const listens = isGreaterHit(key.local, key.peer);
    this.#stream = wanted ? "opening" : "none";
    const role = !wanted ? "none" : listens ? "listen" : "connect";
    host.context.bus.send(setStream, { ...key, role, port: listens ? TCP_PORT : this.#peerPort });
  }

  #modes(): SignalingMode[] {
    return usableModes(this.#session.association.policy, this.#session.terms.espSuite);
  }
}
