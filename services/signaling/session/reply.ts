import { pathId } from "../../../shared/net/path.ts";
import { withAlias } from "../../../shared/net/stand_in.ts";
import { seconds } from "../../../shared/runtime/clock.ts";
import { ACK, SEQ } from "../../../shared/wire/parameters/base.ts";
import { CANDIDATE_PRIORITY, MAPPED_ADDRESS } from "../../../shared/wire/parameters/nat.ts";
import { VIA_RVS } from "../../../shared/wire/parameters/rendezvous.ts";
import type { Parameters, Tlv } from "../../../shared/wire/tlv.ts";
import type { Arrival, Way } from "../core/way.ts";
import { echoesOf } from "./echoes.ts";
import type { PeerLink } from "./peer_link.ts";
import type { Routes } from "./routes.ts";
import type { Sent, UpdateChannel } from "./update_channel.ts";

/** How long a reply that only checks an address is retransmitted. */
const CHALLENGE_LIFETIME = seconds(3);

/** A nonce for one path. */
export interface Challenge {
  readonly parameters: readonly Tlv[];
  /** Looks for the nonce in the packet that acknowledges it. */
  check(contents: Parameters, arrival: Arrival): void;
  /** The nonce has been sent along another path too, and so proves nothing. */
  spoil(): void;
}

/** What is kept of a reply, for when its UPDATE comes again. */
export interface KeptReply {
  readonly answer: readonly Tlv[];
  readonly path: string;
  /** The reply itself: still being sent if it has a SEQ, and otherwise as it was signed. */
  readonly sent?: Sent;
  readonly packet?: Uint8Array;
}

/** The parameters that acknowledge an UPDATE. They depend only on it and on how it came. */
export function acknowledgment(update: Parameters, arrival: Arrival): Tlv[] {
  const { signed, unsigned } = echoesOf(update);
  const source = arrival.path.relayTo ?? arrival.path.remote;
  return [
    ACK.of([update.require(SEQ)]),
    ...signed,
    ...unsigned,
    ...update.has(CANDIDATE_PRIORITY) ? [MAPPED_ADDRESS.of(withAlias(source))] : [],
    ...arrival.viaRvs ? [VIA_RVS.of([arrival.viaRvs])] : [],
  ];
}

/** The reply to a new UPDATE, to which each part of the session adds. With a request of its own it takes a SEQ. */
export class Reply {
  /** Parameters that answer the UPDATE, and are sent again with each ACK of it. */
  readonly answer: Tlv[] = [];
  /** Parameters that the peer must acknowledge in turn. */
  readonly request: Tlv[] = [];
  /** The echo request that checks the way back. */
  challenge?: Challenge;
  /** Set by a rekey, which must get through by any path. */
  acknowledged?: () => void;

  constructor(readonly update: Parameters, readonly arrival: Arrival) {}

  /** `acknowledging` are the parameters that acknowledge the UPDATE. */
  send(link: PeerLink, updates: UpdateChannel, acknowledging: readonly Tlv[]): KeptReply {
    const { arrival, answer, challenge } = this;
    const parameters = [...acknowledging, ...answer, ...this.request];
    // TCP resends by whichever path works, so a nonce on it says nothing of the path that the UPDATE came by.
    if (arrival.carrier === "tcp") challenge?.spoil();
    const kept = { answer, path: pathId(arrival.path) };
    if (!challenge && !this.acknowledged) {
      const packet = link.seal("UPDATE", parameters);
      link.routes.send(packet, [arrival]);
      return { ...kept, packet };
    }
    const sent = updates.send({
      parameters: [...parameters, ...challenge?.parameters ?? []],
      lifetime: this.acknowledged ? undefined : CHALLENGE_LIFETIME,
      ways: (attempt) => this.#ways(link.routes, attempt),
      acknowledged: (contents, by) => {
        challenge?.check(contents, by);
        this.acknowledged?.();
      },
    });
    return { ...kept, sent };
  }

  #ways(routes: Routes, attempt: number): Way[] {
    const back = pathId(this.arrival.path);
    const all = this.acknowledged && attempt > 0 ? routes.ways(attempt, this.arrival.carrier) : [];
    const others = all.filter(({ path }) => !path || pathId(path) !== back);
    if (others.length > 0) this.challenge?.spoil();
    return [this.arrival, ...others];
  }
}
