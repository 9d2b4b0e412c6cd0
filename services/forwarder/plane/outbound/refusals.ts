import type { DropReason } from "../../../../shared/registry/drops/reasons.ts";
import { TokenBucket } from "../../../../shared/runtime/token_bucket.ts";
import { VNET_HEADER_BYTES } from "../../packet/headers.ts";
import { type ProgramError, programError } from "../../packet/program_errors.ts";
import type { Environment } from "../environment.ts";
import type { Delivery } from "../inbound/delivery.ts";

/** What a frame needs before it can leave. One that has been sent or dropped needs nothing. */
export const Needs = { NOTHING: 0, ASSOCIATION: 1, LSI: 2, REASSEMBLY: 3, MEMBER: 4 } as const;

const ERRORS_PER_SECOND = 1000;

/** Drops the frames that cannot leave, and tells their senders why. */
export class Refusals {
  readonly #errors = new TokenBucket(ERRORS_PER_SECOND, ERRORS_PER_SECOND);

  constructor(private readonly environment: Environment, private readonly delivery: Delivery) {}

  drop(reason: DropReason): number {
    this.environment.counters.drop(reason);
    return Needs.NOTHING;
  }

  refuse(error: ProgramError, frame: number, end: number, reason: DropReason): number {
    this.tell(error, frame, end);
    return this.drop(reason);
  }

  /** For a frame that was held. The queues bound how many there are. */
  giveUp(error: ProgramError, frame: Uint8Array, reason: DropReason): void {
    this.#answer(error, frame, 0);
    this.drop(reason);
  }

  /** Gives the sender of a frame an ICMP error, unless there have been too many. */
  tell(error: ProgramError, frame: number, end: number, mtu = 0): void {
    const { arena, clock } = this.environment;
    if (this.#errors.take(clock.now())) this.#answer(error, arena.bytes.subarray(frame, end), mtu);
  }

  #answer(error: ProgramError, frame: Uint8Array, mtu: number): void {
    const answer = programError(error, frame.subarray(VNET_HEADER_BYTES), mtu);
    if (answer) this.delivery.addWhole(answer);
  }
}
