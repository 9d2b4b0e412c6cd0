import type { Hit } from "../../../shared/net/hit.ts";
import { type Path, pathId, PLAIN_IP } from "../../../shared/net/path.ts";
import { type Millis, seconds, type Timer } from "../../../shared/runtime/clock.ts";
import { buildPacket } from "../../../shared/wire/packet.ts";
import { DH_GROUP_LIST } from "../../../shared/wire/parameters/base.ts";
import { profiles } from "../../../shared/wire/profile.ts";
import type { Host } from "../host.ts";
import type { Identity } from "../identities.ts";

/** RFC 7401 §6.6.1: at most three at once, and after that one at a time. */
const MAX_PARALLEL = 3;
/** The wait before a path that has not been tried yet. Plain IP waits longer, to let UDP answer first. */
const stagger = { udp: 50, plain: 250 };
/** Going through all paths again takes half as long again each time. */
const round = { first: 250, longest: seconds(1) };

/** Sends one I1 along a list of paths until it is stopped. */
export class I1Sender {
  readonly #host: Host;
  readonly #packet: Uint8Array;
  readonly #tried = new Set<string>();
  #paths: readonly Path[] = [];
  #retries = 0;
  #timer?: Timer;

  constructor(host: Host, { version, hit: sender }: Identity, receiver: Hit, dhGroups: readonly number[]) {
    this.#host = host;
    const groups = profiles[version].negotiatesLists && DH_GROUP_LIST.of(dhGroups);
    this.#packet = buildPacket({ type: "I1", version, sender, receiver }, [groups]);
  }

  get paths(): readonly Path[] {
    return this.#paths;
  }

  /** Starts, or goes on with a longer list. */
  sendTo(paths: readonly Path[]): void {
    this.#paths = paths;
    if (paths.length === 0) return this.stop();
    const isPlain = ({ remote }: Path): boolean => remote.port === PLAIN_IP;
    const atOnce = this.#untried().filter((path) => isPlain(path) === isPlain(paths[0]));
    if (this.#retries === 0) atOnce.slice(0, Math.max(0, MAX_PARALLEL - this.#tried.size)).forEach(this.#send);
    this.#schedule();
  }

  /** Starts over, as after a change of network. */
  restart(): void {
    this.#tried.clear();
    this.#retries = 0;
    this.sendTo(this.#paths);
  }

  stop(): void {
    this.#timer?.cancel();
  }

  #untried(): Path[] {
    return this.#paths.filter((path) => !this.#tried.has(pathId(path)));
  }

  readonly #send = (path: Path): void => {
    this.#tried.add(pathId(path));
    this.#host.send(this.#packet, { carrier: "clear", path });
  };

  #schedule(): void {
    this.stop();
    const { length } = this.#paths;
    const fresh = this.#untried().at(0);
    const firstPlain = fresh?.remote.port === PLAIN_IP && this.#paths.find((p) => p.remote.port === PLAIN_IP) === fresh;
    const roundTime: Millis = Math.min(round.first * 1.5 ** Math.floor(this.#retries / length), round.longest);
    const wait = fresh ? (firstPlain ? stagger.plain : stagger.udp) : Math.max(roundTime / length, stagger.udp);
    this.#timer = this.#host.context.clock.after(wait, () => {
      this.#send(fresh ?? this.#paths[this.#retries++ % length]);
      this.#schedule();
    });
  }
}
