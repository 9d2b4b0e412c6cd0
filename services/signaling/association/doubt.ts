import { type Millis, seconds } from "../../../shared/runtime/clock.ts";
import type { Session } from "../session/session.ts";
import type { Sent } from "../session/update_channel.ts";

/**
 * No hint starts a new exchange until a session is `first` old. That doubles, up to `longest`, with each session that
 * is doubted in turn, until one has lasted for `proven`.
 */
const leastAge = { first: 500, longest: seconds(30), proven: seconds(5) };
/** SAs go when the peer has been silent for this long since an exchange first failed, which itself takes 5 s. */
const MAX_SILENCE = seconds(85);

/**
 * Whether the peer still has an association's SAs (RFC 7401 §4.5.4). Anyone can forge the hint that it has not, and can
 * make the new exchange fail with replayed packets, so only the peer's own silence ends SAs (§6.13).
 */
export class Doubt {
  isRaised = false;
  #doubtedSessions = 0;
  #silentSince?: Millis;
  /** An empty UPDATE, which gives an idle peer something to answer. */
  #question?: Sent;

  /** Whether a hint about a session of this age is worth a new exchange. */
  heeds(sessionAge: Millis): boolean {
    return sessionAge >= Math.min(leastAge.first * 2 ** this.#doubtedSessions, leastAge.longest);
  }

  raise(): void {
    if (!this.isRaised) this.#doubtedSessions++;
    this.isRaised = true;
  }

  /** An exchange has failed. True if the SAs that it was to replace are to stay. Adopted ones have no `session`. */
  keepsSas(now: Millis, session?: Session): boolean {
    this.isRaised = true;
    if (now - (this.#silentSince ??= now) >= MAX_SILENCE) return false;
    if (session && !session.link.dialect.requiredParametersOnly && !this.#question?.isOutstanding) {
      this.#question = session.updates.send({ parameters: [] });
    }
    return true;
  }

  /** The peer has shown that it has the SAs of a session of this age. */
  disprove(sessionAge: Millis): void {
    if (sessionAge > leastAge.proven) this.#doubtedSessions = 0;
    this.clear();
  }

  clear(): void {
    this.isRaised = false;
    this.#silentSince = undefined;
  }
}
