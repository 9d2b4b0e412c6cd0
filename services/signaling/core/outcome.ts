import type { DropReason } from "../../../shared/registry/drops/reasons.ts";
import type { NotifyName } from "../../../shared/registry/notifications.ts";
import { Malformed } from "../../../shared/wire/bytes.ts";

/** Why a packet was not processed. */
export interface Drop {
  /** The counter's name. */
  readonly reason: DropReason;
  /** Tells the sender, who has solved a puzzle or signed the packet. */
  readonly notify?: NotifyName;
  readonly data?: Uint8Array;
  /** Tells this host's user, in a sentence that follows the peer's name. */
  readonly problem?: string;
  /** Answers with ICMP Parameter Problem, pointing at this byte. */
  readonly pointer?: number;
}

export type Outcome = Drop | void;

export function drop(reason: DropReason, response: Omit<Drop, "reason"> = {}): Drop {
  return { reason, ...response };
}

/** Runs a step that reads a peer's packet, and turns a `Malformed` that it throws into a drop. */
export function dropIfMalformed<Result>(step: () => Result): Result | Drop {
  try {
    return step();
  } catch (error) {
    if (!(error instanceof Malformed)) throw error;
    return drop(error.reason, { pointer: error.offset || undefined });
  }
}

export function isDrop(result: object): result is Drop {
  return "reason" in result;
}
