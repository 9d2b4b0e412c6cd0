import type { BusClient } from "../../shared/bus/client.ts";
import type { Hit } from "../../shared/net/hit.ts";
import type { ListedMember } from "../../shared/network/letters.ts";
import { type Millis, seconds } from "../../shared/runtime/clock.ts";
import { causeOf } from "../../shared/runtime/user_error.ts";
import { allMembers } from "../network/member_list.ts";
import type { Status } from "../status/report.ts";

/** A long list is asked for less often, so that it takes a small share of what a hub lets one member ask. */
const pause = { least: seconds(5), perMember: 3 as Millis };

/** The members of one node's networks as the hubs last listed them. No look at the node waits for a hub. */
export class MemberCache {
  readonly lists: Map<Hit, readonly ListedMember[]> = new Map();
  readonly #problems = new Map<Hit, string>();
  readonly #dueAt = new Map<Hit, Millis>();

  /** Why a list is older than it should be. */
  get problem(): string | undefined {
    return this.#problems.values().next().value;
  }

  /** Asks for each list that is due. */
  refresh(bus: BusClient, { networks }: Status): void {
    for (const table of [this.lists, this.#problems, this.#dueAt]) {
      for (const network of table.keys()) if (!networks.some(({ id }) => id === network)) table.delete(network);
    }
    for (const { id } of networks) if ((this.#dueAt.get(id) ?? 0) <= performance.now()) this.#ask(bus, id);
  }

  async #ask(bus: BusClient, network: Hit): Promise<void> {
    this.#dueAt.set(network, Infinity);
    try {
      this.lists.set(network, await allMembers(bus, network));
      this.#problems.delete(network);
    } catch (error) {
      this.#problems.set(network, causeOf(error));
    }
    const members = this.lists.get(network)?.length ?? 0;
    this.#dueAt.set(network, performance.now() + Math.max(pause.least, pause.perMember * members));
  }
}
