import type { NotifyName } from "../../shared/registry/notifications.ts";

/** Why a packet was not processed. */
export interface Drop {
  /** The counter's name. */
  readonly reason: string;
  /** Tells the sender, who has solved a puzzle or signed the packet. */
  readonly notify?: NotifyName;
  readonly data?: Uint8Array;
  /** Tells this host's user, in a sentence that follows the peer's name. */
  readonly problem?: string;
  /** Answers with ICMP Parameter Problem, pointing at this byte. */
  readonly pointer?: number;
}

export type Outcome = Drop | void;

export function drop(reason: string, response: Omit<Drop, "reason"> = {}): Drop {
  return { reason, ...response };
}

export function isDrop(result: object): result is Drop {
  return "reason" in result;
}
