import type { Hit } from "../../shared/net/hit.ts";
import {
  type Answer,
  type Cursor,
  type MemberRecord,
  type Presence,
  PRESENCES_PER_PAGE,
  type Question,
  RECORDS_PER_PAGE,
} from "../../shared/network/letters.ts";
import type { OnAnswer } from "../../shared/network/questions.ts";
import { type Clock, type Millis, seconds, type Timer } from "../../shared/runtime/clock.ts";

const ASK_EVERY = seconds(5);
const ANSWER_WITHIN = seconds(10);
/** Keeps a long copy within the rate of HIP packets that the forwarder lets in from one peer. */
const BETWEEN_PAGES: Millis = 200;

/** Five replicas' worth of associations. What a hub says of more members than these is not kept. */
export const MAX_ONLINE = 100_000;

export const START: Cursor = { name: "", after: 0 };

export interface OtherHubOwner {
  ask(question: Question, within: Millis, onAnswer: OnAnswer): Timer;
  /** How far the records have been copied, if this is the hub that they are copied from. */
  recordsCursor(): Cursor | undefined;
  storeRecords(page: readonly MemberRecord[], cursor: Cursor): void;
  presenceChanged(presence: Presence): void;
}

/** Follows another hub: who is in touch with it and, if it holds the authority, its records. */
export class OtherHub {
  readonly online = new Set<Hit>();
  #hasToldAll = false;
  /** It has named more members than are kept, since `online` was last emptied. */
  #hasOverflowed = false;
  #presences = START;
  #timer?: Timer;
  #asking = false;
  #askAgain = false;

  constructor(private readonly clock: Clock, private readonly owner: OtherHubOwner) {
    this.askNow();
  }

  /** It answered the last question, so `online` is right. */
  get isCurrent(): boolean {
    return this.#hasToldAll && !this.#hasOverflowed;
  }

  askNow(): void {
    if (this.#asking) return void (this.#askAgain = true);
    this.#timer?.cancel();
    this.#asking = true;
    const question = {
      kind: "copy",
      records: this.owner.recordsCursor() ?? START,
      presences: this.#presences,
    } as const;
    this.#timer = this.owner.ask(question, ANSWER_WITHIN, (answer) => {
      const hasMore = this.#take(answer);
      this.#timer = this.clock.after(hasMore ? BETWEEN_PAGES : this.#askAgain ? 0 : ASK_EVERY, () => this.askNow());
      this.#asking = this.#askAgain = false;
    });
  }

  stop(): void {
    this.#timer?.cancel();
  }

  /** Returns whether there is more to ask for. */
  #take(answer: Answer | undefined): boolean {
    const copied = answer?.kind === "copied" ? answer : undefined;
    if (copied?.presences.name !== this.#presences.name) {
      this.online.clear();
      this.#hasOverflowed = false;
    }
    this.#presences = copied ? { name: copied.presences.name, after: copied.presences.after } : START;
    this.#hasToldAll = !!copied && copied.presences.page.length < PRESENCES_PER_PAGE;
    if (!copied) return false;
    for (const presence of copied.presences.page) this.#note(presence);
    const { page, ...cursor } = copied.records;
    if (this.owner.recordsCursor()) this.owner.storeRecords(page, cursor);
    return !this.#hasToldAll || page.length === RECORDS_PER_PAGE;
  }

  #note(presence: Presence): void {
    const { hit, online } = presence;
    if (online && this.online.size >= MAX_ONLINE && !this.online.has(hit)) return void (this.#hasOverflowed = true);
    if (online) this.online.add(hit);
    else this.online.delete(hit);
    this.owner.presenceChanged(presence);
  }
}
