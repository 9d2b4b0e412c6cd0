import type { Millis } from "../../../../shared/runtime/clock.ts";
import type { Context } from "../../../../shared/runtime/context.ts";
import type { Need } from "./needs.ts";
import type { Shadowed } from "./subnet_plan.ts";
import type { Prefix } from "../../../../shared/net/prefix.ts";

/** Repairs of the same things that follow each other this closely are one incident. */
const INCIDENT_GAP: Millis = 1000;
/** A need that one comparison could not meet has often just been undone again, so only a second failure is logged. */
const FAILURES_BEFORE_WARNING = 2;
/** Of the things that one comparison names in the log or in `status`. A host may have thousands of routes. */
export const MAX_NAMED = 64;

export interface Outcome {
  readonly need: Need;
  /** Why it could not be met. */
  readonly failure?: string;
}

const keyOf = ({ name, version = "" }: Need): string => `${name} ${version}`;

/** Says once what was repaired on the host, what cannot be, and which real networks have displaced LSIs. */
export class RepairLog {
  repairs = 0;
  /** The needs that held after the last comparison. To meet any other is a change of plan, not a repair. */
  #held = new Set<string>();
  #failures = new Map<string, { cause: string; times: number }>();
  #incident = { names: new Set<string>(), at: -Infinity };
  #conflicts: readonly Prefix[] = [];
  #shadowed = new Set<string>();

  constructor(private readonly context: Pick<Context, "clock" | "log">) {}

  noteComparison(outcomes: readonly Outcome[]): void {
    const { log } = this.context;
    const earlier = this.#failures;
    this.#failures = new Map();
    let named = 0;
    for (const { need, failure } of outcomes) {
      const times = earlier.get(need.name)?.times ?? 0;
      if (failure === undefined) {
        if (times >= FAILURES_BEFORE_WARNING && named++ < MAX_NAMED) log.info(`the host now has: ${need.name}`);
        continue;
      }
      this.#failures.set(need.name, { cause: failure, times: times + 1 });
      if (times + 1 === FAILURES_BEFORE_WARNING && named++ < MAX_NAMED) log.warn(this.describeFault(need));
    }
    const holding = outcomes.filter(({ failure }) => failure === undefined).map(({ need }) => need);
    this.#noteRepairs(holding.filter((need) => !need.met && this.#held.has(keyOf(need))).map(({ name }) => name));
    this.#held = new Set(holding.map(keyOf));
  }

  noteConflicts(conflicts: readonly Prefix[]): void {
    const { log } = this.context;
    for (const network of conflicts.filter((network) => !this.#conflicts.includes(network))) {
      log.warn(`the real network ${network} overlaps lsi_prefix, so the LSIs in it are off; set another lsi_prefix`);
    }
    for (const network of this.#conflicts.filter((network) => !conflicts.includes(network))) {
      log.info(`the real network ${network} no longer displaces LSIs`);
    }
    this.#conflicts = conflicts;
  }

  noteShadowed(shadowed: readonly Shadowed[]): void {
    const { log } = this.context;
    const now = new Set(
      shadowed.slice(0, MAX_NAMED).map(({ subnet, by }) => `the real network ${by} overlaps ${subnet}`),
    );
    for (const text of now.difference(this.#shadowed)) log.warn(`${text}, so the addresses in both lead to no peer`);
    for (const text of this.#shadowed.difference(now)) log.info(text.replace("overlaps", "no longer overlaps"));
    this.#shadowed = now;
  }

  describeFault({ name, advice }: Need): string {
    const cause = this.#failures.get(name)?.cause;
    return `the host lacks: ${name}` + (cause ? ` (${cause})${advice ? `; ${advice}` : ""}` : "");
  }

  #noteRepairs(names: string[]): void {
    if (names.length === 0) return;
    this.repairs++;
    const now = this.context.clock.now();
    const known = now - this.#incident.at < INCIDENT_GAP ? this.#incident.names : new Set<string>();
    if (names.some((name) => !known.has(name))) {
      this.context.log.warn("repaired what another program had changed on this host", {
        restored: names.slice(0, MAX_NAMED).join(", "),
      });
    }
    this.#incident = { names: known.union(new Set(names)), at: now };
  }
}
