import { associationId, type AssociationKey } from "../../../shared/bus/contract/association_key.ts";
import type { AssociationView } from "../../../shared/bus/contract/signaling.ts";
import { PeerList } from "../../../shared/config/peer_list.ts";
import type { IpAddress } from "../../../shared/net/ip.ts";
import { HIP_UDP_PORT, PLAIN_IP } from "../../../shared/net/path.ts";
import { type Dialect, dialects } from "../../../shared/registry/dialects.ts";
import { type Millis, seconds } from "../../../shared/runtime/clock.ts";
import { FadingPeak } from "../../../shared/runtime/fading_peak.ts";
import { type CandidatePath, MAX_CHECKS, NEVER } from "./candidate_path.ts";
import { PathTable } from "./path_table.ts";
import { PeerLocators } from "./peer_locators.ts";
import type { HostView } from "../host/host_view.ts";

export type SessionView = NonNullable<AssociationView["session"]>;

/** Traffic is reported each second; an association without any for this long is idle, and is not probed. */
const IDLE_AFTER = seconds(2.5);

/** For this long after a move or a loss, unanswered data is put down to the path and not to congestion. */
const UNSETTLED_FOR = seconds(15);

/** A path that is chosen this soon after the base exchange is no move. */
const FIRST_CHOICE = seconds(1);

const PATIENCE_HALF_LIFE = seconds(5);

const retries = { tries: 2, firstPause: seconds(1), longestPause: seconds(16) };

/**
 * What mobility knows of one association's peer, from one base exchange to the next. It sends nothing and sets no timer:
 * the prober, the checker and the other parts act on it.
 */
export class TrackedPeer {
  readonly host: HostView;
  readonly id: string;
  readonly key: AssociationKey;
  readonly exchangeKey: AssociationKey & { exchange: string };
  /** With ICE, the initiator is the controlling host (RFC 9028 §4.6). */
  readonly initiator: boolean;
  /** Present if ICE-HIP-UDP was negotiated. */
  readonly ice?: { readonly pacing: Millis };
  readonly udp: boolean;
  /** This host's address in the base exchange, which is preferred by default (RFC 8047 §4.2.3). */
  readonly exchangeAddress?: IpAddress;
  readonly startedAt: Millis;
  readonly locators: PeerLocators;
  readonly paths: PathTable;
  pairs: SessionView["pairs"];
  /** When `current` last changed. */
  chosenAt = NEVER;
  /** The base exchange worked on a path that the routes do not explain. The forwarder keeps it until there is another. */
  unmanaged = false;
  /** The paths of the other SA pairs, by pair. */
  balanced: [number, CandidatePath][] = [];
  /** The path that the controlling host has nominated. */
  nominated?: CandidatePath;
  /** When data was last sent or received. */
  trafficAt = NEVER;
  /** The earliest time at which the peer's latest data can have arrived. */
  receivedAt = NEVER;
  /** How often data has gone unanswered since any last arrived. */
  silences = 0;
  /** In the latest second with traffic, data was sent and none arrived. */
  unanswered = false;
  /** When the peer last announced other locators. A path through its relay may then have changed unseen. */
  movedAt = NEVER;
  /** When anything last showed that the peer still has the association. */
  heardAt = NEVER;
  #inbound?: CandidatePath;
  readonly #lateAnswers = new FadingPeak(PATIENCE_HALF_LIFE);
  #retriedAt = NEVER;
  #retryPause = retries.firstPause;

  constructor(host: HostView, key: AssociationKey, view: SessionView) {
    this.host = host;
    this.id = associationId(key);
    this.key = key;
    this.exchangeKey = { ...key, exchange: view.exchange };
    this.initiator = view.initiator;
    this.ice = view.icePacing === undefined ? undefined : { pacing: view.icePacing };
    this.udp = view.path?.remote.port !== PLAIN_IP;
    this.exchangeAddress = view.path?.local;
    this.startedAt = this.now;
    this.pairs = view.pairs;
    this.locators = new PeerLocators(view.path?.remote.port ?? HIP_UDP_PORT);
    this.paths = new PathTable({
      locators: this.locators,
      locals: host.locals,
      servers: host.servers,
      iceRole: this.ice && (view.initiator ? "controlling" : "controlled"),
      exchangeAddress: this.exchangeAddress,
    });
  }

  get now(): Millis {
    return this.host.context.clock.now();
  }

  /** The path of the first SA pair. */
  get current(): CandidatePath | undefined {
    return this.paths.current;
  }

  /** The path that the peer's data last arrived on. ESP does not say which of the paths through one relay it took. */
  get inbound(): CandidatePath | undefined {
    const [current, last] = [this.current, this.#inbound];
    return last?.relayed && current?.passesRelay(last.path.remote) ? current : last;
  }

  set inbound(path: CandidatePath | undefined) {
    this.#inbound = path;
  }

  /** The association has lately carried traffic. */
  get active(): boolean {
    return this.now - this.trafficAt < IDLE_AFTER;
  }

  /** No path is known to work. */
  get lost(): boolean {
    return !this.current || this.current.state === "dead";
  }

  /** Until when the path counts as the reason why no data comes back. */
  get stalledUntil(): Millis {
    const { unanswered, current, startedAt, movedAt } = this;
    if (!unanswered || !current) return NEVER;
    const changedAt = Math.max(movedAt, this.chosenAt);
    const lossAt = current.quality.suspicious ? current.quality.lossSeenAt : NEVER;
    return Math.max(changedAt > startedAt + FIRST_CHOICE ? changedAt : NEVER, lossAt, current.failedAt) + UNSETTLED_FOR;
  }

  /** Traffic could go to another path at once. */
  get hasStandby(): boolean {
    return this.paths.all.some((path) => path !== this.current && this.isUsable(path));
  }

  /** This host spreads flows over all good paths. */
  get balances(): boolean {
    return this.host.context.settings.mobility.load_balancing && !this.ice;
  }

  /** Since when no path has worked and no data has arrived, if that is so now. */
  get unreachableSince(): Millis | undefined {
    const { current, chosenAt, receivedAt } = this;
    if (!this.lost || this.unmanaged || chosenAt === NEVER) return undefined;
    const since = current ? current.failedAt : chosenAt;
    return receivedAt > since ? undefined : since;
  }

  get firstPair(): number {
    return this.pairs.length > 0 ? Math.min(...this.pairs.map(({ pair }) => pair)) : 0;
  }

  get dialect(): Dialect {
    return PeerList.of(this.host.context.settings).dialect(this.key.peer);
  }

  /** The peer's implementation knows one locator at a time, and is slow to change it. */
  get singleHomedOnly(): boolean {
    return this.dialect !== dialects.rfc;
  }

  /** Where signaling goes, if not along the path in use (RFC 8046 §4.1, RFC 9028 §4.5). */
  get signalingPath(): CandidatePath | undefined {
    const { current, ice, paths } = this;
    if (ice) return current ? undefined : paths.all.find(({ relayed }) => relayed);
    const open = paths.all.filter(({ remote, state }) => remote.state === "ACTIVE" && state !== "dead");
    return open.find(({ remote }) => remote.traffic === "signaling" && remote.preferred) ??
      (current?.remote.traffic === "data" ? open.find(({ remote }) => remote.traffic !== "data") : undefined);
  }

  /** Whether data on a path needs no credit. Behind NATs an address is only as good as the pair that it was checked in. */
  isVerified(candidate: CandidatePath): boolean {
    return this.ice ? candidate.echoedAt !== NEVER : candidate.remote.state === "ACTIVE";
  }

  /** Nothing is known against sending data on a path. */
  isUsable(candidate: CandidatePath): boolean {
    return candidate.carriesData && candidate.state !== "dead" && this.isVerified(candidate);
  }

  /** The SA pair that is sent on a path, or undefined if the path is not in use. */
  pairOn(candidate: CandidatePath): number | undefined {
    return candidate === this.current ? this.firstPair : this.balanced.find(([, path]) => path === candidate)?.[0];
  }

  /** The least time to wait for an answer, since one has lately come late or this host is short of CPU time. */
  get patience(): Millis {
    return Math.max(this.#lateAnswers.at(this.now), this.host.lateness.leastWait);
  }

  /** Lengthens the timeouts for a while. A busy host looks like a dead path, and the search for another would only make it busier. */
  answeredLate(roundTrip: Millis): void {
    this.#lateAnswers.raise(Math.max(this.host.lateness.leastWait, 2 * roundTrip), this.now);
  }

  /** Has every path probed, and verified if it is not. */
  retestAllPaths(): void {
    for (const candidate of this.paths.all) candidate.suspect = true;
    this.retryChecks();
  }

  /** Gives the checks that have failed some more tries. They cost signatures, so the pause between such rounds grows. */
  retryChecks(): void {
    const since = this.now - this.#retriedAt;
    if (since < this.#retryPause) return;
    this.#retryPause = since > 2 * retries.longestPause
      ? retries.firstPause
      : Math.min(2 * this.#retryPause, retries.longestPause);
    this.#retriedAt = this.now;
    for (const candidate of this.paths.all) candidate.checks = Math.min(candidate.checks, MAX_CHECKS - retries.tries);
  }
}
