import type { Hit } from "../../../shared/net/hit.ts";
import { type Path, pathId, sameEndpoint } from "../../../shared/net/path.ts";
import { isStandIn } from "../../../shared/net/stand_in.ts";
import { type Millis, seconds, type Timer } from "../../../shared/runtime/clock.ts";
import { buildPacket } from "../../../shared/wire/packet.ts";
import { DH_GROUP_LIST } from "../../../shared/wire/parameters/base.ts";
import { profiles } from "../../../shared/wire/profile.ts";
import type { Identity } from "../core/identities.ts";
import type { Replica } from "../core/replica.ts";

/** RFC 7401 §6.6.1: at most three at once, and after that one at a time. */
const MAX_PARALLEL = 3;
/**
 * The wait before a path that has not been tried yet. It is longer before a second way to one address, so that the
 * first can answer: a simple responder remembers only the last R1 that it sent.
 */
const stagger = { newAddress: 50, sameAddress: 250 };
/** Going through all paths again takes half as long again each time. */
const round = { first: 250, longest: seconds(1) };
/** The other uplinks may be metered, so the first has this long, which is more than a satellite takes. */
const OTHER_EXITS_AFTER: Millis = 750;
/** WebSockets are tried all at once, when the other paths have been silent for a while (RFC 9329 §5.1). */
const webSocketWaits = { first: 400, again: seconds(1) };

/** Sends one I1 along a list of paths until it is stopped. */
export class I1Sender {
  readonly #replica: Replica;
  readonly #packet: Uint8Array;
  readonly #tried = new Map<string, { path: Path; at: Millis }>();
  #paths: readonly Path[] = [];
  #webSockets: readonly Path[] = [];
  #retries = 0;
  #timer?: Timer;
  #webSocketTimer?: Timer;

  constructor(
    replica: Replica,
    { version, hit: sender }: Identity,
    receiver: Hit,
    dhGroups: readonly number[],
    private readonly overdraftFor?: (path: Path) => number | undefined,
  ) {
    this.#replica = replica;
    const groups = profiles[version].negotiatesLists && DH_GROUP_LIST.of(dhGroups);
    this.#packet = buildPacket({ type: "I1", version, sender, receiver }, [groups]);
  }

  get paths(): readonly Path[] {
    return [...this.#paths, ...this.#webSockets];
  }

  /** Starts, or goes on with a longer list. */
  sendTo(paths: readonly Path[]): void {
    this.#paths = paths.filter(({ remote }) => !isStandIn(remote));
    this.#webSockets = paths.filter(({ remote }) => isStandIn(remote));
    if (this.#webSockets.length > 0 && !this.#webSocketTimer) this.#callWebSockets(webSocketWaits.first);
    if (this.#paths.length === 0) return this.#timer?.cancel();
    for (const path of this.#untried()) {
      if (this.#retries === 0 && this.#tried.size < MAX_PARALLEL && !this.#hasTried(path)) this.#send(path);
    }
    this.#schedule();
  }

  /** The longest that an R1 which comes by this path can have taken. */
  elapsed({ remote }: Path): Millis {
    const tried = [...this.#tried.values()];
    const first = tried.find(({ path }) => sameEndpoint(path.remote, remote)) ?? tried.at(0);
    return first ? this.#replica.context.clock.now() - first.at : 0;
  }

  /** Starts over, as after a change of network. */
  restart(): void {
    this.#tried.clear();
    this.#retries = 0;
    this.sendTo(this.paths);
  }

  stop(): void {
    this.#timer?.cancel();
    this.#webSocketTimer?.cancel();
    this.#webSocketTimer = undefined;
  }

  #callWebSockets(wait: Millis): void {
    this.#webSocketTimer = this.#replica.lateness.retryAfter(wait, () => {
      for (const path of this.#webSockets) this.#send(path);
      this.#callWebSockets(webSocketWaits.again);
    });
  }

  #untried(): Path[] {
    return this.#paths.filter((path) => !this.#tried.has(pathId(path)));
  }

  #hasTried({ remote }: Path): boolean {
    return [...this.#tried.values()].some(({ path }) => path.remote.address === remote.address);
  }

  #send(path: Path): void {
    const id = pathId(path);
    if (!this.#tried.has(id)) this.#tried.set(id, { path, at: this.#replica.context.clock.now() });
    this.#replica.send(this.#packet, { carrier: "clear", path }, this.overdraftFor?.(path));
  }

  #schedule(): void {
    this.#timer?.cancel();
    const { length } = this.#paths;
    const untried = this.#untried();
    const elsewhere = untried.find((path) => !this.#hasTried(path));
    const fresh = elsewhere ?? untried.at(0);
    const roundTime: Millis = Math.min(round.first * 1.5 ** Math.floor(this.#retries / length), round.longest);
    const shares = fresh ? new Set(this.#paths.map(({ remote }) => remote.address)).size : length;
    const turn = Math.max((fresh ? stagger.sameAddress : roundTime) / shares, stagger.newAddress);
    const wait = elsewhere ? stagger.newAddress : turn;
    this.#timer = this.#replica.lateness.retryAfter(wait, () => {
      const path = fresh ?? this.#paths[this.#retries++ % length];
      const others = this.elapsed(path) > OTHER_EXITS_AFTER ? this.#replica.otherExits.of(path) : [];
      for (const way of [path, ...others]) this.#send(way);
      this.#schedule();
    });
  }
}
