import type { AssociationKey } from "../../../shared/bus/contract/association_key.ts";
import type { RouteStatus } from "../../../shared/bus/contract/forwarder.ts";
import type { Millis, Timer } from "../../../shared/runtime/clock.ts";
import type { Context } from "../../../shared/runtime/context.ts";
import { Ability } from "../packet/echo.ts";
import { GATEWAY_REPORT_INTERVAL } from "../plane/outbound/routed_send.ts";
import { type GatewayWatch, WATCH_INTERVAL } from "./gateway_watch.ts";

/** Routes count as in use for this long after the packet threads have last said so. */
const IN_USE: Millis = 2 * GATEWAY_REPORT_INTERVAL + 500;
/** Their gateway is watched for this long after that, so that `status` can say why a program has just failed. */
const AFTERWARDS: Millis = 30_000;
/** The most other gateways that are called when one falls silent. */
const MAX_STANDBYS = 8;

/** The gateways that some routes share. */
export interface GatewayGroup {
  /** In the order of preference. */
  readonly keys: readonly AssociationKey[];
  readonly isExit: boolean;
  chosen: AssociationKey | undefined;
  usedAt: Millis;
}

/**
 * Moves routes from a gateway that has failed to one that answers. They stay there when the first returns, since a change
 * of gateway ends every masqueraded connection.
 */
export class Failover {
  #groups: readonly GatewayGroup[] = [];
  #timer: Timer | undefined;

  constructor(
    private readonly context: Context,
    private readonly watch: GatewayWatch,
    private readonly moved: () => void,
  ) {}

  get groups(): readonly GatewayGroup[] {
    return this.#groups;
  }

  set groups(groups: readonly GatewayGroup[]) {
    this.#groups = groups;
    this.#timer ??= this.context.clock.after(0, () => this.#review());
  }

  used(index: number): void {
    const group = this.#groups[index];
    if (!group) return;
    group.usedAt = this.context.clock.now();
    if (!this.#timer) this.#review();
  }

  state({ chosen, isExit }: GatewayGroup): RouteStatus["state"] {
    return chosen ? this.watch.state(chosen, neededFor(isExit)) : "no-gateway";
  }

  /** The exit is always watched, since everything depends on it. */
  #review(): void {
    const { clock } = this.context;
    const now = clock.now();
    const watched = this.#groups.filter(({ chosen, isExit, usedAt }) =>
      chosen && (isExit || now - usedAt < IN_USE + AFTERWARDS)
    );
    this.#timer = watched.length > 0 ? clock.after(WATCH_INTERVAL, () => this.#review()) : undefined;
    this.watch.tidy();
    if (watched.filter((group) => this.#moves(group, now - group.usedAt < IN_USE)).length > 0) this.moved();
  }

  #moves(group: GatewayGroup, inUse: boolean): boolean {
    const { watch } = this;
    const chosen = group.chosen!;
    const needed = neededFor(group.isExit);
    watch.watch(chosen, { inUse });
    const refuses = watch.state(chosen, needed) === "refused";
    if (!inUse) return false;
    // One standby is kept connected, so that a change waits for no base exchange. The first doubt calls all.
    const isDoubted = refuses || watch.silence(chosen) >= WATCH_INTERVAL;
    const standbys = group.keys.filter((key) => key !== chosen).slice(0, isDoubted ? MAX_STANDBYS : 1);
    for (const key of standbys) watch.watch(key, { inUse: isDoubted });
    const isDown = watch.isDown(chosen);
    const first = (state: RouteStatus["state"]): AssociationKey | undefined =>
      standbys.find((key) => watch.state(key, needed) === state && watch.silence(key) < WATCH_INTERVAL);
    // One that routes nothing for this host still takes the answers to its own site.
    const next = (isDown || refuses ? first("up") : undefined) ?? (isDown ? first("refused") : undefined);
    if (!next) return false;
    this.context.log.info(`a gateway ${isDown ? "is silent" : "refuses"}, so its routes go through another`, {
      from: chosen.peer,
      to: next.peer,
    });
    this.context.counters.count("gateway-changed");
    group.chosen = next;
    return true;
  }
}

function neededFor(isExit: boolean): number {
  return isExit ? Ability.INTERNET : Ability.SUBNETS | Ability.INTERNET;
}
