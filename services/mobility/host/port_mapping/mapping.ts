import { type Endpoint, formatEndpoint } from "../../../../shared/net/path.ts";
import { type Millis, minutes, seconds, type Timer } from "../../../../shared/runtime/clock.ts";
import type { Context } from "../../../../shared/runtime/context.ts";
import { type Gateway, LEASE_SECONDS, type MappingOutcome, type MappingTarget, type OpenGateway } from "./gateway.ts";

/** The pause between two requests (RFC 6887 §11.2.1). It doubles with each failure. */
const PAUSE = { least: seconds(4), most: minutes(60) };
/** Hosts that hear of a restart spread their requests over this time (RFC 6887 §14.1.3). */
const RESTART_SPREAD = seconds(5);

/**
 * Keeps one port mapped at one gateway. Its only timer is for the next renewal. A gateway that has never granted the
 * mapping is asked again only when something suggests it, so it costs an idle host nothing.
 */
export class Mapping {
  readonly #gateway: Gateway;
  #timer?: Timer;
  #dueAt: Millis = Infinity;
  #answeredAt: Millis = -Infinity;
  #pause = PAUSE.least;
  /** Present once the gateway has granted a mapping. */
  #expiresAt?: Millis;
  /** Present while a request is under way: who else wants to know its outcome. */
  #waiting?: ((outcome: MappingOutcome) => void)[];
  #released = false;
  /** Where the mapping is reached from outside, while there is one. */
  outer?: Endpoint;

  /** `changed` is called when `outer` has. */
  constructor(
    private readonly context: Pick<Context, "clock" | "log" | "random">,
    readonly target: MappingTarget,
    open: OpenGateway,
    private readonly changed: () => void,
  ) {
    this.#gateway = open(target, () => {
      const spread = context.clock.now() + this.#fraction() * RESTART_SPREAD;
      this.#askBy(Math.max(spread, this.#answeredAt + PAUSE.least));
    });
    this.ask();
  }

  /** Something suggests that the gateway has changed. */
  recheck(): void {
    if (!this.#waiting) this.#askBy(this.#answeredAt + this.#pause);
  }

  ask(done?: (outcome: MappingOutcome) => void): void {
    const isUnderWay = this.#waiting !== undefined;
    this.#waiting = [...this.#waiting ?? [], ...done ? [done] : []];
    if (isUnderWay) return;
    this.#cancelTimer();
    this.#gateway.map((outcome) => {
      const waiting = this.#waiting!;
      this.#waiting = undefined;
      if (!this.#released) this.#answered(outcome);
      for (const each of waiting) each(outcome);
    });
  }

  release(done: () => void): void {
    this.#released = true;
    this.#cancelTimer();
    this.#gateway.release(done);
  }

  #answered(outcome: MappingOutcome): void {
    const now = this.#answeredAt = this.context.clock.now();
    const { gateway } = this.target;
    if ("problem" in outcome) {
      this.context.log.debug("no port mapping", { gateway, cause: outcome.problem });
      this.#pause = Math.min(2 * this.#pause, PAUSE.most);
      if (this.#expiresAt === undefined) return;
      const holds = now < this.#expiresAt;
      this.#askBy(Math.min(now + this.#pause, holds ? Math.max(this.#expiresAt, now + PAUSE.least) : Infinity));
      if (holds || !this.outer) return;
      this.context.log.warn("the port mapping has lapsed", { gateway, cause: outcome.problem });
      this.outer = undefined;
      return this.changed();
    }
    const lifetime = seconds(Math.min(outcome.seconds, LEASE_SECONDS));
    this.#pause = PAUSE.least;
    this.#expiresAt = now + lifetime;
    this.#askBy(now + Math.max(lifetime * (1 / 2 + this.#fraction() / 8), PAUSE.least));
    const outer = formatEndpoint(outcome.outer);
    if (this.outer && formatEndpoint(this.outer) === outer) return;
    this.context.log.info("mapped a port", { gateway, protocol: outcome.protocol, outer });
    this.outer = outcome.outer;
    this.changed();
  }

  #askBy(at: Millis): void {
    if (at >= this.#dueAt || this.#released) return;
    const { clock } = this.context;
    this.#cancelTimer();
    this.#dueAt = at;
    this.#timer = clock.after(Math.max(0, at - clock.now()), () => {
      this.#dueAt = Infinity;
      this.ask();
    });
  }

  #cancelTimer(): void {
    this.#timer?.cancel();
    this.#dueAt = Infinity;
  }

  #fraction(): number {
    return this.context.random(1)[0] / 256;
  }
}
