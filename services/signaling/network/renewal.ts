import type { Answer, Question } from "../../../shared/network/letters.ts";
import { isDueForRenewal } from "../../../shared/network/member.ts";
import type { Membership } from "../../../shared/network/membership.ts";
import type { Questions } from "../../../shared/network/questions.ts";
import { allowedOffers, subnetsOf } from "../../../shared/network/routes.ts";
import { type Clock, type Millis, minutes, seconds, type Timer } from "../../../shared/runtime/clock.ts";
import { printable } from "../../../shared/runtime/printable.ts";

const CHECK_EVERY = minutes(1);
const ANSWER_WITHIN = seconds(6);
/** The wait after an attempt doubles for as long as there is something to ask. */
const wait = { first: seconds(2), longest: minutes(5) };

export interface RenewalOwner {
  /** No hub serves this host, perhaps because its certificate has expired by their clocks. */
  isCutOff(): boolean;
  /** The subnets that the settings offer. */
  offers(): readonly string[];
  /** The certificate, the charter or the time has changed. */
  renewed(): void;
}

/**
 * Asks the authority for what this host needs of it: a fresh certificate, and its offers in the charter. It also reminds
 * a restored authority of the revocations that it has forgotten.
 */
export class Renewal {
  /** Why the last attempt failed. */
  problem?: string;
  /** The authority has said that this host is no longer a member. */
  isRevoked = false;
  #timer?: Timer;
  #attempts = 0;

  constructor(
    private readonly clock: Clock,
    private readonly questions: Pick<Questions, "ask">,
    private readonly membership: Membership,
    private readonly owner: RenewalOwner,
  ) {}

  /** Asks the authority now if there is a reason, unless an attempt is under way or has only just been made. */
  check(): void {
    if (this.#attempts === 0) this.#attempt();
  }

  stop(): void {
    this.#timer?.cancel();
  }

  #question(): Question | undefined {
    const { self, charter, time, certificate, state: { superseded } } = this.membership;
    if (superseded.length > 0 && this.#attempts % 2 === 0) return { kind: "remind", charter: superseded[0] };
    const outdatedAt = Math.max(charter.amended[self.enrolment]?.issued ?? 0, charter.restoredAt);
    const isDue = isDueForRenewal(self, time.now()) || self.issued < outdatedAt || this.owner.isCutOff();
    if (isDue) return { kind: "renew", certificate };
    const subnets = allowedOffers(charter.policy, self, this.owner.offers());
    if (String(subnets) !== String(subnetsOf(charter, self.hit))) return { kind: "offer", subnets };
    return superseded.length > 0 ? { kind: "remind", charter: superseded[0] } : undefined;
  }

  #attempt(): void {
    this.stop();
    const question = this.#question();
    if (!question) {
      this.#attempts = 0;
      this.problem = undefined;
      return this.#attemptAfter(CHECK_EVERY);
    }
    const { network, self, charter: { hubs } } = this.membership;
    // Without a valid certificate no news of a new authority comes, so the other hubs are asked too, in turn.
    const hub = hubs[this.membership.judge(self) === "expired" ? this.#attempts % hubs.length : 0];
    const delay = Math.min(wait.first * 2 ** this.#attempts++, wait.longest);
    this.#timer = this.questions.ask(network, hub.hit, question, ANSWER_WITHIN, (answer) => {
      this.#attemptAfter(delay);
      const cause = answer ? answer.kind === "refused" && printable(answer.cause) : `${hub.name} does not answer`;
      const what = question.kind === "offer"
        ? "this host's offers are not published"
        : "the certificate is not renewed";
      this.problem = cause ? `${what}: ${cause}` : undefined;
      if (!answer) return;
      this.isRevoked = answer.kind === "refused" && answer.revoked === true;
      this.#take(answer, hub === hubs[0]);
    });
  }

  #attemptAfter(delay: Millis): void {
    this.#timer = this.clock.after(delay, () => this.#attempt());
  }

  #take(answer: Answer, isFromAuthority: boolean): void {
    const { membership } = this;
    if (answer.kind !== "enrolled" && answer.kind !== "referred") return;
    membership.takeCharter(answer.charter);
    if (answer.kind === "enrolled" && isFromAuthority) {
      membership.takeCertificate(answer.certificate);
      membership.time.calibrate(answer.time);
    }
    this.owner.renewed();
  }
}
