/** Asks every service of a node what it knows. One that fails to answer gives what it had given until then. */
import type { BusClient } from "../../shared/bus/client.ts";
import { peersSeen, recentCallers } from "../../shared/bus/contract/callers.ts";
import { forwarderStatus } from "../../shared/bus/contract/forwarder.ts";
import type { Replica } from "../../shared/bus/contract/lifecycle.ts";
import { mobilityStatus } from "../../shared/bus/contract/mobility.ts";
import { type NetworkStatus, networkStatus } from "../../shared/bus/contract/network.ts";
import { LSIS_PER_MESSAGE, resolverStatus } from "../../shared/bus/contract/resolver.ts";
import { signalingStatus } from "../../shared/bus/contract/signaling.ts";
import type { BodyOf, ReplyOf, Request, ServiceName } from "../../shared/bus/declare.ts";
import type { Hit } from "../../shared/net/hit.ts";

const PAGE_WITHIN = 5000;

export type Sighting = ReplyOf<typeof peersSeen>["peers"][number];
export type RecentCaller = ReplyOf<typeof recentCallers.signaling>["callers"][number];

export interface Replies {
  readonly replicas: Replica[];
  readonly signaling: ReplyOf<typeof signalingStatus>[];
  readonly forwarder: ReplyOf<typeof forwarderStatus>[];
  readonly mobility: ReplyOf<typeof mobilityStatus>[];
  readonly resolver: ReplyOf<typeof resolverStatus>[];
  readonly networks: NetworkStatus[];
  readonly sightings: Sighting[];
  readonly callers: RecentCaller[];
}

/** Every page of every replica. */
async function allPages<Reply extends { total: number }>(
  ask: (offset: number) => Promise<Reply[]>,
  itemsOf: (reply: Reply) => readonly unknown[],
): Promise<Reply[]> {
  const pages: Reply[] = [];
  for (let offset = 0;;) {
    const replies = await ask(offset);
    pages.push(...replies);
    const unfinished = replies.filter((reply) => offset + itemsOf(reply).length < reply.total);
    const step = Math.min(...unfinished.map((reply) => itemsOf(reply).length));
    if (unfinished.length === 0 || step === 0) return pages;
    offset += step;
  }
}

/** `listed` are the HITs whose LSIs are wanted beside those of the node and its associations. */
export async function askServices(bus: BusClient, listed: readonly Hit[]): Promise<Replies> {
  const replicas = await bus.replicas();
  const count = (service: ServiceName): number => replicas.filter(({ name }) => name === service).length;
  const ask = async <Asked extends Request>(request: Asked, body: BodyOf<Asked>): Promise<ReplyOf<Asked>[]> => {
    const wanted = request.queue || request.partitionBy ? Math.min(1, count(request.to)) : count(request.to);
    const patience = (replies: unknown[]): number => replies.length < wanted ? PAGE_WITHIN : 0;
    const replies = wanted > 0 && await bus.askAll(request, body, { timeout: PAGE_WITHIN, patience }).catch(() => []);
    return (replies || []) as ReplyOf<Asked>[];
  };
  const [signaling, forwarder, mobility, networks, sightings, callers] = await Promise.all([
    allPages((offset) => ask(signalingStatus, { offset }), (page) => page.associations),
    allPages((offset) => ask(forwarderStatus, { offset }), (page) => page.associations),
    allPages((offset) => ask(mobilityStatus, { offset }), (page) => page.associations),
    ask(networkStatus, {}),
    allPages((offset) => ask(peersSeen, { offset }), ({ peers }) => peers),
    Promise.all(Object.values(recentCallers).map((request) => ask(request, {}))),
  ]);

  const associated = signaling.flatMap(({ associations }) => associations.map(({ peer }) => peer));
  const hits = [...new Set([...signaling[0]?.hits ?? [], ...listed, ...associated])];
  const resolver: Replies["resolver"] = [];
  for (let i = 0; i === 0 || i < hits.length; i += LSIS_PER_MESSAGE) {
    const [reply] = await ask(resolverStatus, { hits: hits.slice(i, i + LSIS_PER_MESSAGE) });
    if (!reply) break;
    resolver.push(reply);
  }
  return {
    replicas,
    signaling,
    forwarder,
    mobility,
    resolver,
    networks: networks.flatMap(({ networks }) => networks),
    sightings: sightings.flatMap(({ peers }) => peers),
    callers: callers.flat().flatMap(({ callers }) => callers),
  };
}
