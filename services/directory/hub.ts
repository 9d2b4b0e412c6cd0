import type { Hit } from "../../shared/net/hit.ts";
import type { Endpoint } from "../../shared/net/path.ts";
import type { Charter } from "../../shared/network/charter.ts";
import {
  type Answer,
  type Cursor,
  type MemberRecord,
  MEMBERS_PER_PAGE,
  type Presence,
  type Question,
  RECORDS_PER_PAGE,
} from "../../shared/network/letters.ts";
import type { Member, Seconds } from "../../shared/network/member.ts";
import { partnersOf } from "../../shared/network/policy.ts";
import type { Questions } from "../../shared/network/questions.ts";
import { seconds } from "../../shared/runtime/clock.ts";
import type { Context } from "../../shared/runtime/context.ts";
import { causeOf } from "../../shared/runtime/user_error.ts";
import type { Database } from "./database.ts";
import { OtherHub, START } from "./other_hub.ts";
import { Presences } from "./presences.ts";
import { Records, type StoredRecord } from "./records.ts";

/** How many records one question about the list of members may make the hub read. */
const SCANNED_PER_PAGE = 2000;

/** This host's place in a network, as signaling last told it. */
export interface Standing {
  readonly network: Hit;
  readonly self: Hit;
  readonly charter: Charter;
  now(): Seconds;
}

/** What every hub does for one network: it holds a copy of the records, knows who is online, and answers members. */
export class Hub {
  readonly records: Records;
  readonly presences: Presences;
  readonly #others = new Map<Hit, OtherHub>();
  /** Those whose coming or going has not been stored yet. */
  readonly #unsaved = new Map<Hit, Endpoint | undefined>();
  #standing: Standing;

  constructor(
    private readonly context: Context,
    private readonly questions: Questions,
    private readonly database: Database,
    standing: Standing,
  ) {
    this.records = new Records(database);
    this.presences = new Presences(context.clock, (presence) => this.#presenceChanged(presence));
    this.#standing = standing;
    this.update(standing);
  }

  /** Every other hub has told who is in touch with it. */
  get knowsWhoIsOnline(): boolean {
    return this.#others.values().every(({ isCurrent }) => isCurrent);
  }

  isOnline(hit: Hit): boolean {
    return hit === this.#standing.self || this.presences.isOnline(hit) ||
      this.#others.values().some(({ online }) => online.has(hit));
  }

  isHub(hit: Hit): boolean {
    return this.#standing.charter.hubs.some((hub) => hub.hit === hit);
  }

  update(standing: Standing): void {
    const { network, self, charter } = this.#standing = standing;
    for (const [hit, other] of this.#others) {
      if (this.isHub(hit)) continue;
      other.stop();
      this.#others.delete(hit);
    }
    for (const { hit } of charter.hubs.filter(({ hit }) => hit !== self && !this.#others.has(hit))) {
      const other = new OtherHub(this.context.clock, {
        ask: (...rest) => this.questions.ask(network, hit, ...rest),
        recordsCursor: () =>
          this.#standing.charter.hubs[0].hit === hit ? this.database.fact<Cursor>("copied") ?? START : undefined,
        storeRecords: (page, cursor) => this.#storeRecords(page, cursor),
        presenceChanged: (presence) => this.#presenceChanged(presence),
      });
      this.#others.set(hit, other);
    }
  }

  /** The records have changed here. */
  tellOtherHubs(): void {
    for (const hub of this.#others.keys()) {
      this.questions.ask(this.#standing.network, hub, { kind: "changed" }, seconds(1), () => {});
    }
  }

  /** Undefined for a question that the asker may not put. */
  answer(question: Question, asker: Member): Answer | undefined {
    switch (question.kind) {
      case "here":
        return { kind: "done" };
      case "find":
        return { kind: "found", certificate: this.records.find(question.query)?.certificate };
      case "list":
        return this.#list(question.after, asker);
      case "copy":
        return this.isHub(asker.hit) ? this.#copy(question.records, question.presences) : undefined;
      case "changed":
        this.#others.get(asker.hit)?.askNow();
        return { kind: "done" };
    }
  }

  /** Notices who has gone silent, and stores when and where members were last seen. */
  tidy(): void {
    this.presences.expire();
    const now = this.#standing.now();
    this.#storing(() => {
      for (const [hit, endpoint] of this.#unsaved) this.records.noteSeen(hit, now, endpoint);
      this.records.dropExpiredEphemeral(now);
    });
    this.#unsaved.clear();
  }

  stop(): void {
    for (const other of this.#others.values()) other.stop();
  }

  #list(after: string, asker: Member): Answer {
    const { charter, now } = this.#standing;
    const isPartner = partnersOf(charter.policy, asker);
    const isShown = (record: StoredRecord): boolean =>
      this.isHub(asker.hit) || record.hit === asker.hit || isPartner(record);
    const shown: StoredRecord[] = [];
    let next: string | undefined = after;
    for (let read = 0; next !== undefined && shown.length === 0 && read < SCANNED_PER_PAGE; read += MEMBERS_PER_PAGE) {
      const page = this.records.page(next, MEMBERS_PER_PAGE);
      shown.push(...page.filter(isShown));
      next = page[MEMBERS_PER_PAGE - 1]?.name;
    }
    const members = shown.map((record) => {
      const online = this.isOnline(record.hit);
      const seenAt = online || this.#unsaved.has(record.hit) ? now() : record.seenAt;
      return { ...record, online, seenAt, hub: this.isHub(record.hit) };
    });
    return { kind: "listed", members, next };
  }

  /** A restored authority numbers its changes from where its backup stood, so each restoration begins a new series. */
  #copy(records: Cursor, presences: Cursor): Answer {
    const { charter, self } = this.#standing;
    const [series, run] = [String(charter.restoredAt), this.context.instance];
    const after = records.name === series ? records.after : 0;
    const page = charter.hubs[0].hit === self ? this.records.changedAfter(after, RECORDS_PER_PAGE) : [];
    return {
      kind: "copied",
      records: { name: series, after: page.at(-1)?.change ?? after, page },
      presences: { name: run, ...this.presences.changesAfter(presences.name === run ? presences.after : 0) },
    };
  }

  #storeRecords(page: readonly MemberRecord[], cursor: Cursor): void {
    const isNewSeries = cursor.name !== this.database.fact<Cursor>("copied")?.name;
    if (page.length === 0) return;
    this.#storing(() => {
      if (isNewSeries) this.records.clear();
      for (const record of page) this.records.put(record);
      this.database.setFact("copied", cursor);
    });
  }

  #presenceChanged({ hit, endpoint }: Presence): void {
    // Another hub may name any HIT, and only a member's is stored.
    if (this.#unsaved.has(hit) || this.records.find({ hit })) {
      this.#unsaved.set(hit, endpoint ?? this.#unsaved.get(hit));
    }
  }

  /** For what nobody waits on, and what can be had again. */
  #storing(action: () => void): void {
    try {
      this.database.transaction(action);
    } catch (error) {
      this.context.log.warn(`cannot store the members of ${this.#standing.charter.name}`, { cause: causeOf(error) });
    }
  }
}
