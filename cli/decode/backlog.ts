import type { Finding, Report } from "./report.ts";

/** How long a report waits for pieces, in seconds of the capture, and how many reports may wait behind it. */
const patience = { seconds: 1, reports: 4096 };

/** A finding that may change when more pieces have been seen, and the way to look again. */
export interface Provisional extends Finding {
  readonly again?: () => Provisional;
}

export type ProvisionalReport = Report & Provisional;

/** Keeps reports in the order of the capture while one of them waits for pieces. */
export class Backlog {
  #reports: ProvisionalReport[] = [];

  /** Returns the reports that are final now. */
  add(reports: readonly ProvisionalReport[], now: number): Report[] {
    this.#reports.push(...reports);
    const senders = new Set(reports.filter(({ parameters }) => parameters).map(({ sender }) => sender));
    if (senders.size > 0) {
      // A packet becomes whole first, and then vouches for pieces on either side of it.
      for (let round = 0; round < 2; round++) {
        this.#reports = this.#reports.map((report) =>
          report.again && senders.has(report.sender) ? { ...report, again: undefined, ...report.again() } : report
        );
      }
    }
    const waits = this.#reports.findIndex(({ again, time }, i, { length }) =>
      again && now - time < patience.seconds && length - i <= patience.reports
    );
    return this.#take(waits < 0 ? this.#reports.length : waits);
  }

  /** The capture has ended. */
  flush(): Report[] {
    return this.#take(this.#reports.length);
  }

  #take(count: number): Report[] {
    return this.#reports.splice(0, count).map(({ again: _, ...report }) => report);
  }
}
