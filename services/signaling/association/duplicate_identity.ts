import type { AssociationView } from "../../../shared/bus/contract/signaling.ts";
import { type Endpoint, formatEndpoint, type Path, sameEndpoint } from "../../../shared/net/path.ts";
import { type Millis, minutes, seconds, type Timer } from "../../../shared/runtime/clock.ts";
import type { Context } from "../../../shared/runtime/context.ts";
import type { Packet } from "../../../shared/wire/packet.ts";
import { ACK, SEQ } from "../../../shared/wire/parameters/base.ts";
import type { PeerLink } from "../session/peer_link.ts";
import type { Session } from "../session/session.ts";

/** The first packets of the new session go before the check. */
const START_DELAY: Millis = 80;
/** How long the holder of the new session has to answer. */
const ANSWER_TIME = seconds(10);
/** How often, and how far apart, the holder of the former session is asked. */
const asking = { times: 4, interval: 250 };
/** How long a finding is reported. */
const FINDING_LIFETIME = minutes(5);

const endpointOf = ({ relayTo, remote }: Path): Endpoint => relayTo ?? remote;

interface Question {
  readonly former: PeerLink;
  readonly updateId: number;
  readonly endpoints: Endpoint[];
}

/**
 * Finds out whether two hosts hold the peer's key, as a cloned machine and its original do. A host forgets a session
 * when it takes up the next. So if the former session still answers after the new one has, they are on two hosts; one
 * that has moved, has restarted or has two uplinks cannot bring that about.
 */
export class DuplicateIdentity {
  readonly #context: Context;
  #timer?: Timer;
  #question?: Question;
  #finding?: { readonly endpoints: Endpoint[]; readonly at: Millis };

  constructor(context: Context) {
    this.#context = context;
  }

  /** Whether a session made by this path is elsewhere than the one that it replaces, and so worth a check. */
  static suspects(formerPath: Path, path: Path): boolean {
    return !sameEndpoint(endpointOf(formerPath), endpointOf(path));
  }

  /** `former`, last reached by `formerPath`, has been replaced by `current`. */
  check(former: Session, formerPath: Path, current: Session): void {
    const endpoints = [formerPath, current.link.routes.controlPath].map(endpointOf);
    const question = { former: former.link, updateId: former.updates.nextId, endpoints };
    const acknowledged = (): void => this.#ask(question, formerPath);
    this.stop();
    this.#timer = this.#context.clock.after(START_DELAY, () => {
      this.stop();
      if (current.isOpen) current.updates.send({ parameters: [], lifetime: ANSWER_TIME, acknowledged });
    });
  }

  /** True if this UPDATE is the former session's answer. */
  takeAnswer(update: Packet): boolean {
    if (!this.#question) return false;
    const { former, updateId, endpoints } = this.#question;
    if (!update.get(ACK)?.includes(updateId) || !former.hasMac(update)) return false;
    this.stop();
    if (!this.view()) {
      this.#context.log.warn(
        `two hosts use the identity of ${former.name}, at ${endpoints.map(formatEndpoint).join(" and ")}, ` +
          "and take its traffic from each other. If one is a copy of the other, give it a key of its own",
      );
    }
    this.#finding = { endpoints, at: this.#context.clock.now() };
    return true;
  }

  view(): AssociationView["duplicateIdentity"] {
    if (!this.#finding) return undefined;
    const age = this.#context.clock.now() - this.#finding.at;
    if (age >= FINDING_LIFETIME) return undefined;
    return { endpoints: this.#finding.endpoints, secondsAgo: Math.floor(age / seconds(1)) };
  }

  /** Ends the check under way, and lets go of the former session's keys. */
  stop(): void {
    this.#timer?.cancel();
    this.#timer = this.#question = undefined;
  }

  #ask(question: Question, path: Path): void {
    const { former, updateId } = this.#question = question;
    const packet = former.seal("UPDATE", [SEQ.of(updateId)]);
    const transmit = (attempt: number): void => {
      if (attempt === asking.times) return this.stop();
      // The former session's outbound SA is gone, so this is in the clear whatever the signaling mode.
      former.routes.send(packet, [{ carrier: "clear", path }]);
      this.#timer = this.#context.clock.after(asking.interval, () => transmit(attempt + 1));
    };
    transmit(0);
  }
}
