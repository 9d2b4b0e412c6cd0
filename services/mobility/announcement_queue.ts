import { announcementSent } from "../../shared/bus/contract/mobility.ts";
import type { Hit } from "../../shared/net/hit.ts";
import { type Millis, seconds } from "../../shared/runtime/clock.ts";
import type { Context } from "../../shared/runtime/context.ts";
import type { PathManager } from "./association/path_manager.ts";
import { PacedQueue } from "./paced_queue.ts";

/** What signaling can do on any machine, although telling a peer costs it three signatures. */
const leastRate = { perSecond: 200, burst: 100 };
/** So many more announcements follow each receipt. */
const BATCH = 20;
const RECEIPT_LOST_AFTER = seconds(1);

/**
 * Gives each peer its turn to hear of a move, those with traffic first. While peers wait, one announcement at a time
 * asks signaling for a receipt, which comes after all that signaling had to do before. So they are told as fast as it
 * can sign, and their answers never wait behind a long queue.
 */
export class AnnouncementQueue {
  readonly #clock: Context["clock"];
  readonly #queue: PacedQueue<PathManager>;
  #awaited?: { peer: Hit; until: Millis };
  #sinceReceipt = 0;

  constructor({ bus, clock }: Pick<Context, "bus" | "clock">) {
    this.#clock = clock;
    this.#queue = new PacedQueue(clock, leastRate, (manager) => this.#send(manager));
    bus.on(announcementSent, ({ peer }) => {
      if (peer !== this.#awaited?.peer) return;
      this.#awaited = undefined;
      this.#sinceReceipt = 0;
      this.#queue.hurry(BATCH);
    });
  }

  add(manager: PathManager): void {
    this.#queue.add(manager, manager.peer.active);
  }

  delete(manager: PathManager): void {
    this.#queue.delete(manager);
  }

  #send({ announcer, peer }: PathManager): void {
    const now = this.#clock.now();
    const receipt = ++this.#sinceReceipt >= BATCH && this.#queue.size > 0 && now >= (this.#awaited?.until ?? now);
    if (receipt) this.#awaited = { peer: peer.key.peer, until: now + RECEIPT_LOST_AFTER };
    announcer.send({ receipt });
  }
}
