import { listMembers } from "../../shared/bus/contract/network.ts";
import type { BusClient } from "../../shared/bus/client.ts";
import type { Hit } from "../../shared/net/hit.ts";
import type { ListedMember } from "../../shared/network/letters.ts";

/** Each of a member's two hubs has 3 s to answer. */
const PAGE_WITHIN = 10_000;

/** All that a hub shows to this host, by name. */
export async function allMembers(bus: BusClient, network: Hit): Promise<ListedMember[]> {
  const all: ListedMember[] = [];
  for (let after: string | undefined = ""; after !== undefined;) {
    const page: { members: ListedMember[]; next?: string } = await bus.ask(
      listMembers,
      { network, after },
      PAGE_WITHIN,
    );
    all.push(...page.members);
    after = page.next;
  }
  return all;
}
