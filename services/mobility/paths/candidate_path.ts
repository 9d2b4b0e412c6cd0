import { type Endpoint, type Path, pathId, sameEndpoint } from "../../../shared/net/path.ts";
import type { Millis } from "../../../shared/runtime/clock.ts";
import { FlapDamper } from "../host/flap_damper.ts";
import type { Exit } from "../host/local_addresses.ts";
import { PathQuality } from "./path_quality.ts";
import type { PeerLocator } from "./peer_locators.ts";

/** The time of something that has not happened. */
export const NEVER: Millis = -Infinity;
/** When something is due that cannot wait. The present would not do, since the clock moves on before it is compared. */
export const AT_ONCE: Millis = 0;

/** How many echo requests a path is sent before the checks give up on it. */
export const MAX_CHECKS = 4;

/** One local address with one locator of the peer, and what is known of the way between them. */
export class CandidatePath {
  readonly id: string;
  readonly remote: PeerLocator;
  readonly damper = new FlapDamper();
  quality = new PathQuality();
  path: Path;
  exit: Exit;
  /** A packet has arrived on this path, so it is kept even if this host would not have formed it. */
  learned = false;
  /** When traffic last moved away from this path. */
  leftAt = NEVER;

  // What probes through ESP have shown.
  state: "untested" | "working" | "dead" = "untested";
  /** The path is to be probed at once, and again until it answers or is dead. */
  suspect = false;
  /** The id of the probe whose answer is awaited. */
  awaitedProbe?: number;
  misses = 0;
  probedAt = NEVER;
  /** When the forwarder sent that probe, once it has. */
  probeLeftAt?: Millis;
  /** The path has missed a probe while another has answered. It is not left before this time. */
  lastChanceUntil = NEVER;
  surveyedAt = NEVER;
  answeredAt = NEVER;
  failedAt = NEVER;
  roundTrip?: Millis;

  // What echo requests in UPDATE packets have shown.
  /** The path is to be checked ahead of the others, even if it has been verified. */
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

  get awaitingProbe(): boolean {
    return this.awaitedProbe !== undefined;
  }

  /** The path's last probe was answered. */
  get proven(): boolean {
    return this.state === "working" && this.misses === 0;
  }

  passesRelay(relay: Endpoint): boolean {
    return this.relayed && sameEndpoint(this.path.remote, relay);
  }

  /** Neither the path nor its interface has failed lately. */
  isSettled(now: Millis): boolean {
    return this.damper.isSettled(now) && this.exit.local.damper.isSettled(now);
  }

  /** Something has changed that makes what the probes showed worthless. */
  forgetProbes(): void {
    this.state = "untested";
    this.misses = 0;
    this.awaitedProbe = undefined;
    this.lastChanceUntil = NEVER;
  }
}
