import { checkPath } from "../../../shared/bus/contract/mobility.ts";
import { type Millis, seconds } from "../../../shared/runtime/clock.ts";
import { AT_ONCE, type CandidatePath, MAX_CHECKS, NEVER } from "./candidate_path.ts";
import { candidatePriority } from "../host/own_locators.ts";
import { ranked } from "../host/ranking.ts";
import type { TrackedPeer } from "./tracked_peer.ts";

const PLAIN_PACING: Millis = 20;
const PLAIN_RETRY: Millis = 250;
/** The least time between two checks of one pair that RFC 9028 §4.6.2 allows. */
const ICE_RETRY = seconds(1);
/** Addresses from the base exchange are verified once the first packets are out of the way. */
const PLAIN_START_DELAY: Millis = 100;
/** On a host that is short of CPU time, this many checks go out in the time that one answer takes. */
const CHECKS_PER_ANSWER = 4;
/** Both hosts retry a direct path this often, which is within the memory of a NAT, so they need not agree on when. */
const DIRECT_RETRY = seconds(10);

/** Verifies addresses (RFC 8046 §5.4), which with ICE is to check and nominate pairs (RFC 9028 §4.6). */
export class Checker {
  readonly #peer: TrackedPeer;
  #nextSlot: Millis;
  /** The controlling host's nomination of the path in use. */
  #nomination?: { candidate: CandidatePath; tries: number; sentAt: Millis };

  constructor(peer: TrackedPeer) {
    this.#peer = peer;
    this.#nextSlot = peer.now + (peer.ice ? 0 : PLAIN_START_DELAY);
  }

  /** An echo request that signaling has sent or is about to send on that path counts as the first try. */
  expect(candidate: CandidatePath, within: Millis): void {
    if (this.#peer.isVerified(candidate)) return;
    candidate.checks = 1;
    candidate.checkedAt = this.#peer.now + within - this.#retry(candidate);
  }

  /** RFC 9028 §4.9: after a handover the checks and the nomination start over. */
  restart(candidatesChanged: boolean): void {
    if (candidatesChanged) { for (const candidate of this.#peer.paths.all) candidate.checks = 0; }
    else this.#peer.retryChecks();
    this.#nomination = undefined;
  }

  verified(candidate: CandidatePath, nominated: boolean): void {
    const peer = this.#peer;
    const fresh = peer.paths.all.filter((other) => !peer.isVerified(other));
    peer.heardAt = candidate.echoedAt = peer.now;
    candidate.triggered = false;
    if (candidate.remote.state === "DEPRECATED") {
      // The echo of a request from before the peer withdrew the address does not bring it back.
      if (candidate.checkedAt <= candidate.remote.deprecatedAt!) return;
      peer.locators.observe(candidate.remote.endpoint, peer.now);
    }
    candidate.remote.state = "ACTIVE";
    for (const other of fresh) if (peer.isVerified(other) && other.state === "dead") other.forgetProbes();
    if (nominated && this.#nomination?.candidate === candidate) this.#nomination.tries = MAX_CHECKS;
  }

  /** Sends the next check if its turn has come, and returns when it next has work. */
  run(): Millis {
    const { now, ice, initiator, current, paths } = this.#peer;
    if (ice && initiator && current && this.#nomination?.candidate !== current) {
      this.#nomination = { candidate: current, tries: 0, sentAt: NEVER };
    }
    if (now >= this.#nextSlot) {
      const due = paths.all.filter((candidate) => now >= this.#dueAt(candidate));
      // The relay's turn comes second, so that a long list of hopeless direct pairs does not hold up the first packet.
      const directTried = paths.all.some(({ relayed, checks }) => !relayed && checks > 0);
      const [first] = ranked(due, (path) => [!path.triggered, path.checks, !(path.relayed && directTried)]);
      if (now >= this.#nominationDueAt()) this.#nominate();
      else if (first) this.#check(first);
    }
    const next = Math.min(this.#nominationDueAt(), ...paths.all.map((candidate) => this.#dueAt(candidate)));
    return Math.max(next, this.#nextSlot);
  }

  #dueAt(candidate: CandidatePath): Millis {
    const peer = this.#peer;
    const { ice, current, lost } = peer;
    if (ice && !candidate.carriesData) return Infinity;
    if (candidate.triggered) return AT_ONCE;
    if (peer.isVerified(candidate)) return Infinity;
    if (candidate.remote.state === "DEPRECATED" && !lost && candidate !== current) return Infinity;
    // With a direct path there is no call to check worse ones, but for the relay to fall back on.
    const outranked = ice && current?.proven && !current.quality.suspicious && !candidate.relayed && !current.relayed &&
      peer.paths.all.indexOf(candidate) > peer.paths.all.indexOf(current);
    if (outranked && candidate.checks > 0) return Infinity;
    if (candidate.checks < MAX_CHECKS) return candidate.checkedAt + this.#retry(candidate);
    if (!peer.active) return Infinity;
    if (candidate === current) return candidate.checkedAt + ICE_RETRY;
    const wanted = ice ? current?.relayed && !candidate.relayed : candidate.remote.preferred;
    return wanted ? candidate.checkedAt + DIRECT_RETRY : Infinity;
  }

  #retry({ checks }: CandidatePath): Millis {
    const { ice, paths, host } = this.#peer;
    const usual = ice ? Math.max(ICE_RETRY, ice.pacing * paths.all.length) : PLAIN_RETRY * 2 ** Math.max(0, checks - 1);
    return Math.max(usual, 2 * host.lateness.leastWait, host.signaling.roundTrip);
  }

  #nominationDueAt(): Millis {
    const nomination = this.#nomination;
    const open = nomination && nomination.tries < MAX_CHECKS && nomination.candidate === this.#peer.current;
    return open ? nomination.sentAt + ICE_RETRY : Infinity;
  }

  #nominate(): void {
    const nomination = this.#nomination!;
    nomination.tries++;
    nomination.sentAt = this.#peer.now;
    this.#send(nomination.candidate, true);
  }

  #check(candidate: CandidatePath): void {
    candidate.triggered = false;
    candidate.checks++;
    candidate.checkedAt = this.#peer.now;
    this.#send(candidate, false);
  }

  #send({ path }: CandidatePath, nominate: boolean): void {
    const { ice, now, exchangeKey, host: { context, locals, lateness, signaling } } = this.#peer;
    const place = Math.max(0, locals.fit.findIndex(({ address }) => address === path.local));
    const ofIce = ice && { priority: candidatePriority("peer-reflexive", place), nominate };
    context.bus.send(checkPath, { ...exchangeKey, path, ...ofIce, receipt: signaling.wantsReceipt() || undefined });
    context.counters.count("checks");
    this.#nextSlot = now +
      Math.max(ice?.pacing ?? PLAIN_PACING, lateness.leastWait / CHECKS_PER_ANSWER, signaling.delay);
  }
}
