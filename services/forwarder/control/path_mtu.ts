import { associationId, type AssociationKey } from "../../../shared/bus/contract/association_key.ts";
import { formatEndpoint, type Path, pathId } from "../../../shared/net/path.ts";
import type { Millis, Timer } from "../../../shared/runtime/clock.ts";
import type { Context } from "../../../shared/runtime/context.ts";
import type { Planes } from "./machine.ts";
import type { RouteSpec } from "../plane/orders.ts";
import { ECHO_BYTES, EchoPurpose } from "../packet/echo.ts";
import { type EspFormat, outerBytes, payloadLimit, sealedLength } from "../packet/esp_format.ts";
import { IPV6_HEADER_BYTES } from "../packet/headers.ts";
import { MIN_PATH_MTU } from "../plane/outbound/sealer.ts";
import type { AssociationRecord, AssociationRecords } from "./associations.ts";
import { sendEcho } from "./echoes.ts";

/** MTUs that links and tunnels commonly have. */
const LADDER = [4096, 1500, 1492, 1480, 1460, 1440, 1420, 1400, 1360, 1280, 1200, 1100, 1024, 800, MIN_PATH_MTU];
/** The size that stands for the small echo, whose answer shows that the others were lost for their size. */
const SMALL = 0;
/** A size is only given up when it has failed in this many rounds in which the small echo came through. */
const ROUNDS = 4;
const MAX_UNANSWERED_ROUNDS = 3;
const ROUND_TIMEOUT: Millis = 1000;
/** How long the large echoes may lag behind the small one. */
const LAG: Millis = 40;
const MAX_SEARCHES = 1024;

interface Search {
  readonly id: number;
  readonly name: string;
  readonly key: AssociationKey;
  readonly path: Path;
  /** The largest datagram that the link and the TUN device allow. */
  readonly ceiling: number;
  /** The ceiling comes from the link, not from the TUN device. */
  readonly narrowLink: boolean;
  /** The size of the largest echo that has been answered. */
  best: number;
  failedRounds: number;
  unansweredRounds: number;
  smallAnswered: boolean;
  timer?: Timer;
}

const nameOf = (key: AssociationKey, path: Path): string => `${associationId(key)} ${pathId(path)}`;

/**
 * Finds what a path carries, also where no ICMP says so (in the manner of RFC 8899). A path is trusted with its link's
 * MTU from the start, and only checked while it carries large packets.
 */
export class PathMtu {
  readonly #searches = new Map<string, Search>();
  readonly #byId = new Map<number, Search>();
  #lastId = 0;

  constructor(
    private readonly context: Context,
    private readonly planes: Planes,
    private readonly associations: AssociationRecords,
  ) {}

  check(key: AssociationKey, path: Path, linkMtu: number): void {
    const name = nameOf(key, path);
    const found = this.#find(key, path);
    if (!found || this.#searches.has(name) || this.#searches.size >= MAX_SEARCHES) return;
    const fullPayload = this.context.settings.forwarder.mtu - IPV6_HEADER_BYTES;
    const needed = outerBytes(path) + sealedLength(found.format, fullPayload);
    const [ceiling, narrowLink] = [Math.min(linkMtu, needed), linkMtu < needed];
    if (ceiling <= MIN_PATH_MTU) return;
    const rounds = { best: 0, failedRounds: 0, unansweredRounds: 0, smallAnswered: false };
    const id = this.#lastId = (this.#lastId + 1) & 0xffff;
    const search = { id, name, key, path, ceiling, narrowLink, ...rounds };
    this.#searches.set(name, search);
    this.#byId.set(id, search);
    this.#round(search);
  }

  /** An echo's identifier is its search's number, then its size. */
  answered(key: AssociationKey, echoId: number): void {
    const [id, size] = [echoId >>> 16, echoId & 0xffff];
    const search = this.#byId.get(id);
    if (!search || associationId(search.key) !== associationId(key) || size > search.ceiling) return;
    search.best = Math.max(search.best, size);
    if (size === search.ceiling) return this.#conclude(search, search.narrowLink ? size : undefined);
    if (size !== SMALL || search.smallAnswered) return;
    search.smallAnswered = true;
    search.timer?.cancel();
    search.timer = this.context.clock.after(LAG, () => this.#judge(search));
  }

  /** An ICMP error has named a smaller MTU. */
  lower(entry: AssociationRecord, route: RouteSpec, mtu: number): void {
    // The kernel has learnt it too and now fragments larger echoes, so their answers would prove nothing.
    const search = this.#searches.get(nameOf(entry.key, route.path));
    if (search) this.#end(search);
    if (mtu < (route.mtu ?? Infinity)) this.#set(entry, route, Math.max(mtu, MIN_PATH_MTU));
  }

  /** The largest IPv6 packet that all of an association's paths carry whole. */
  innerMtu({ routes, outbound }: AssociationRecord): number {
    const limits = routes.flatMap(({ mtu, path }) =>
      mtu && outbound[0] ? payloadLimit(outbound[0].profile.format, mtu - outerBytes(path)) + IPV6_HEADER_BYTES : []
    );
    return Math.min(this.context.settings.forwarder.mtu, ...limits);
  }

  #round(search: Search): void {
    const found = this.#find(search.key, search.path);
    if (!found) return this.#end(search);
    const { route, format } = found;
    const others = new Set([route.mtu ?? SMALL, ...search.failedRounds === 0 ? [] : LADDER]);
    const sizes = [...others].filter((size) => size > search.best && size < search.ceiling);
    for (const size of [search.ceiling, ...sizes, SMALL]) {
      const length = size === SMALL ? ECHO_BYTES : payloadLimit(format, size - outerBytes(route.path));
      sendEcho(this.planes, search.key, {
        ...route,
        purpose: EchoPurpose.MTU,
        id: (search.id << 16 | size) >>> 0,
        length,
      });
    }
    search.smallAnswered = false;
    search.timer = this.context.clock.after(ROUND_TIMEOUT, () => this.#judge(search));
  }

  #judge(search: Search): void {
    const current = this.#find(search.key, search.path)?.route.mtu;
    if (current !== undefined && search.best === current && search.failedRounds === 0) return this.#end(search);
    if (!search.smallAnswered && ++search.unansweredRounds === MAX_UNANSWERED_ROUNDS) return this.#end(search);
    if (search.smallAnswered && ++search.failedRounds === ROUNDS) {
      return search.best > 0 ? this.#conclude(search, search.best) : this.#end(search);
    }
    this.#round(search);
  }

  #conclude(search: Search, mtu: number | undefined): void {
    this.#end(search);
    const found = this.#find(search.key, search.path);
    if (found && found.route.mtu !== mtu) this.#set(found.entry, found.route, mtu);
  }

  #end(search: Search): void {
    search.timer?.cancel();
    this.#searches.delete(search.name);
    this.#byId.delete(search.id);
  }

  #set(entry: AssociationRecord, route: RouteSpec, mtu: number | undefined): void {
    route.mtu = mtu;
    this.context.counters.count("path-mtu-changed");
    this.context.log.debug("a path's MTU has changed", { to: formatEndpoint(route.path.remote), mtu: mtu ?? "link" });
    this.associations.push(entry);
  }

  #find(
    key: AssociationKey,
    path: Path,
  ): { entry: AssociationRecord; route: RouteSpec; format: EspFormat } | undefined {
    const entry = this.associations.get(key);
    const route = entry?.routes.find((route) => route.verified && pathId(route.path) === pathId(path));
    return entry && route && entry.outbound.length > 0
      ? { entry, route, format: entry.outbound[0].profile.format }
      : undefined;
  }
}
