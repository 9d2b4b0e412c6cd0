import { listMembers } from "../../shared/bus/contract/network.ts";
import type { BusClient } from "../../shared/bus/client.ts";
import type { Hit } from "../../shared/net/hit.ts";
import type { ListedMember } from "../../shared/network/letters.ts";
import { UserError } from "../../shared/runtime/user_error.ts";

/** Each of a member's two hubs has 3 s to answer. */
const PAGE_WITHIN = 10_000;
/** Enough for a million members. */
const MAX_PAGES = 5000;

/** All that a hub shows to this host, by name. */
export async function allMembers(bus: BusClient, network: Hit): Promise<ListedMember[]> {
  const all: ListedMember[] = [];
  let pages = 0;
  for (let after: string | undefined = ""; after !== undefined;) {
    const page: { members: ListedMember[]; next?: string } = await bus.ask(
      listMembers,
      { network, after },
      PAGE_WITHIN,
    );
    all.push(...page.members);
    if (++pages > MAX_PAGES) throw new UserError("the hub's list of members does not end");
    after = page.next;
  }
  return all;
}
