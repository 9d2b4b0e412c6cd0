import type { NetworkStatus } from "../../../shared/bus/contract/network.ts";
import type { Hit } from "../../../shared/net/hit.ts";
import { HERE_EVERY } from "../../../shared/network/letters.ts";
import type { Membership } from "../../../shared/network/membership.ts";
import type { Questions } from "../../../shared/network/questions.ts";
import { type Clock, type Millis, minutes, seconds, type Timer, Timers } from "../../../shared/runtime/clock.ts";

export const HUBS_IN_USE = 2;
const ANSWER_WITHIN = seconds(4);
/** How often the hubs that are not in use are measured, or a revoked host asks whether that is still so. */
const SURVEY_EVERY = minutes(30);
/** A hub in use gives way only to one that is nearer by this factor, so that equal ones do not take turns. */
const ADVANTAGE = 1.5;

/** Keeps in touch with a network's hubs, and chooses the nearest two that answer. */
export class HubContact {
  /** Absent for a hub that did not answer when it was last asked. */
  readonly #roundTrips = new Map<Hit, Millis>();
  readonly #asking = new Map<Hit, Timer>();
  readonly #timers: Timers<"here" | "survey">;
  #surveyed = "";
  #isRevoked = false;
  #hasBeenSilent = false;

  constructor(
    clock: Clock,
    private readonly questions: Pick<Questions, "ask">,
    private readonly membership: Membership,
    private readonly nearestChanged: () => void,
  ) {
    this.#timers = new Timers(clock);
  }

  /** The authority's hub has said that this host is revoked, and none has answered since. */
  get isRevoked(): boolean {
    return this.#isRevoked;
  }

  /** The hubs to put questions to. A hub asks itself. */
  get toAsk(): Hit[] {
    const { role, self, nearest } = this.membership;
    return role === "member" ? nearest : [self.hit];
  }

  get status(): NetworkStatus["hubs"] {
    const { charter, nearest } = this.membership;
    return charter.hubs.map(({ hit }) => ({ hit, inUse: nearest.includes(hit), roundTrip: this.#roundTrips.get(hit) }));
  }

  /** None of the hubs answered when they were last asked. */
  get isCutOff(): boolean {
    return this.#roundTrips.size === 0 && this.#hasBeenSilent;
  }

  /** Follows the charter. */
  update(): void {
    if (JSON.stringify(this.membership.charter.hubs) !== this.#surveyed) this.survey();
  }

  /** Measures every hub, as after a move. */
  survey(): void {
    const { hubs } = this.membership.charter;
    this.#surveyed = JSON.stringify(hubs);
    for (const hit of this.#roundTrips.keys()) if (!this.membership.hub(hit)) this.#roundTrips.delete(hit);
    for (const { hit } of hubs) this.#call(hit, { again: true });
    this.#timers.set("survey", SURVEY_EVERY, () => this.survey());
    if (!this.#timers.has("here")) this.#callRegularly();
    this.#choose();
  }

  /** A base exchange with a hub has failed. */
  failed(hub: Hit, { revoked }: { revoked: boolean }): void {
    if (!this.membership.hub(hub)) return;
    this.#isRevoked ||= revoked && hub === this.membership.charter.hubs[0].hit;
    this.#silent(hub);
  }

  stop(): void {
    this.#timers.cancelAll();
    for (const question of this.#asking.values()) question.cancel();
  }

  /** While too few answer, all are asked. */
  #callRegularly(): void {
    this.#timers.set("here", HERE_EVERY, () => {
      const { charter, nearest } = this.membership;
      const suffice = nearest.every((hit) => this.#roundTrips.has(hit));
      for (const { hit } of charter.hubs) if (!suffice || nearest.includes(hit)) this.#call(hit, { again: false });
      this.#callRegularly();
    });
  }

  /** The first question may have waited for a base exchange, so with `again` it is the second that is timed. */
  #call(hub: Hit, { again }: { again: boolean }): void {
    if (this.#asking.has(hub)) return;
    const { network } = this.membership;
    const question = this.questions.ask(network, hub, { kind: "here" }, ANSWER_WITHIN, (answer, roundTrip) => {
      this.#asking.delete(hub);
      if (!answer) return this.#silent(hub);
      this.#isRevoked = false;
      if (again) return this.#call(hub, { again: false });
      this.#roundTrips.set(hub, roundTrip);
      this.#choose();
    });
    this.#asking.set(hub, question);
  }

  #silent(hub: Hit): void {
    this.#hasBeenSilent = true;
    const wasRelied = this.#roundTrips.delete(hub) && this.membership.nearest.includes(hub);
    if (wasRelied && !this.#isRevoked) this.survey();
    else this.#choose();
  }

  #choose(): void {
    const { membership, membership: { charter, role, nearest: before } } = this;
    // A hub in use that is being measured for the first time keeps its place until the answer is in.
    const costOf = (hit: Hit): number => {
      const roundTrip = this.#roundTrips.get(hit);
      if (!before.includes(hit)) return roundTrip === undefined ? Number.MAX_VALUE : ADVANTAGE * roundTrip + 1;
      return roundTrip ?? (this.#asking.has(hit) ? ANSWER_WITHIN : Number.MAX_VALUE / 2);
    };
    const candidates = role === "member" && !this.#isRevoked ? charter.hubs.map(({ hit }) => hit) : [];
    const nearest = candidates.sort((a, b) => costOf(a) - costOf(b)).slice(0, HUBS_IN_USE);
    if (nearest.length === before.length && nearest.every((hit) => before.includes(hit))) return;
    membership.nearest = nearest;
    this.nearestChanged();
  }
}
