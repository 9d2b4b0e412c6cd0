import { type Path, pathId } from "../../shared/net/path.ts";
import type { Millis } from "../../shared/runtime/clock.ts";
import { FlapDamper } from "./flap_damper.ts";
import type { Exit } from "./local_addresses.ts";
import type { PeerLocator } from "./peer_locators.ts";

/** The time of something that has not happened. */
export const NEVER: Millis = -Infinity;
/** When something is due that cannot wait. The present would not do, since the clock moves on before it is compared. */
export const AT_ONCE: Millis = 0;

/** Echo requests on one path before it is left alone. */
export const MAX_CHECKS = 4;

/** One local address with one locator of the peer, and what is known of the way between them. */
export class CandidatePath {
  readonly id: string;
  readonly remote: PeerLocator;
  readonly damper = new FlapDamper();
  path: Path;
  exit: Exit;
  /** A packet has arrived on it, so it is kept even if this host would not have formed it. */
  learned = false;
  /** When traffic last moved away from it. */
  leftAt = NEVER;

  // What probes through ESP have shown.
  state: "untested" | "working" | "dead" = "untested";
  /** Probe it now, and until that settles its state. */
  suspect = false;
  awaitingProbe = false;
  misses = 0;
  probedAt = NEVER;
  answeredAt = NEVER;
  failedAt = NEVER;
  roundTrip?: Millis;

  // What echo requests in UPDATE packets have shown.
  /** Check it ahead of the others, even if it has been verified. */
  triggered = false;
  checks = 0;
  checkedAt = NEVER;
  echoedAt = NEVER;

  constructor(path: Path, exit: Exit, remote: PeerLocator) {
    this.id = pathId(path);
    this.path = path;
    this.exit = exit;
    this.remote = remote;
  }

  get relayed(): boolean {
    return this.path.relayTo !== undefined || this.remote.kind === "relayed";
  }

  get carriesData(): boolean {
    return this.remote.traffic !== "signaling";
  }

  /** Its last probe was answered. */
  get proven(): boolean {
    return this.state === "working" && this.misses === 0;
  }

  /** Neither it nor its interface has failed lately. */
  isSettled(now: Millis): boolean {
    return this.damper.isSettled(now) && this.exit.local.damper.isSettled(now);
  }

  /** Something has changed that makes what the probes showed worthless. */
  forgetProbes(): void {
    this.state = "untested";
    this.misses = 0;
    this.awaitingProbe = false;
  }
}
