/** The callers that this host has turned away, each with what would let it in. One that could get in now is left out. */
import type { NetworkStatus } from "../../shared/bus/contract/network.ts";
import { PeerList } from "../../shared/config/peer_list.ts";
import { parsePortRule } from "../../shared/config/sections/forwarder.ts";
import type { Settings } from "../../shared/config/settings.ts";
import type { Hit } from "../../shared/net/hit.ts";
import { allowsPort, rulesBetween } from "../../shared/network/policy.ts";
import type { PeerStatus } from "./peer.ts";
import { howToAllow } from "./policy.ts";
import type { RecentCaller } from "./replies.ts";

const MAX_PORTS_NAMED = 4;

export interface CallerStatus {
  hit: Hit;
  name: string | null;
  address: string | null;
  reason: RecentCaller["reason"];
  seconds_ago: number;
  text: string;
  fix: string;
}

export interface Scene {
  readonly settings: Settings;
  readonly own?: Hit;
  readonly peers: ReadonlyMap<Hit, PeerStatus>;
  readonly networks: readonly NetworkStatus[];
}

/** `text` follows the caller's name. */
type Explanation = { text: string; fix: string } | undefined;

/** `calls` are those of one caller for one reason, the latest first. */
type Explain = (calls: readonly RecentCaller[], scene: Scene, who: string) => Explanation;

const isConnected = ({ peers }: Scene, hit: Hit): boolean => peers.get(hit)?.state === "ESTABLISHED";

const unlisted: Explain = ([{ hit, address }], scene) => {
  const { settings, networks } = scene;
  if (PeerList.of(settings).admits(hit) || isConnected(scene, hit)) return undefined;
  const text = `was refused, since it is ${networks.length > 0 ? "neither listed nor a member" : "not listed"}`;
  const there = address && settings.peers.find(({ addresses }) => addresses.includes(address));
  if (there && !isConnected(scene, there.hit)) {
    return { text, fix: `if it is ${there.name} with a new key, run: hipnet add ${there.name} ${hit}` };
  }
  const invite = networks.length > 0 ? `run "hipnet invite" on ${networks[0].charter.hubs[0].name}, or here` : "run";
  return { text, fix: `if you know it, ${invite}: hipnet add NAME ${hit}` };
};

const refused: Explain = ([{ hit, detail = "" }], scene, who) => {
  if (isConnected(scene, hit)) return undefined;
  const [cause, advice] = detail.replace(/^at \S+ /, "").split(/\. To |; /);
  const fix = cause.includes("revoked")
    ? 'to take it back, run "hipnet invite" on the authority'
    : advice?.replace(/^accept/, "to accept") ?? `"hipnet doctor" on ${who} says more`;
  return { text: `was refused: it ${cause}`, fix };
};

const wrongHit: Explain = ([{ hit, detail }], scene, who) => {
  const { settings, own, peers } = scene;
  const { serve, relay } = settings.rendezvous;
  const [wanted, serves] = [peers.get(detail as Hit), serve || relay];
  // Members look for each other at every hub, and wherever they last met.
  if (peers.get(hit)?.memberships.length) return undefined;
  if (wanted && !serves) {
    return {
      text: `called ${wanted.name ?? detail} through this host, which does not serve`,
      fix: 'set serve = true and relay = true under [rendezvous], and run "hipnet reload"',
    };
  }
  if (wanted) {
    return isConnected(scene, wanted.hit) ? undefined : {
      text: `called ${wanted.name ?? detail}, which is not registered here`,
      fix: `on ${wanted.name ?? detail}, name this host in register_with under [rendezvous]`,
    };
  }
  if (isConnected(scene, hit) && !serves) return undefined;
  return {
    text: `called ${detail}, which is not this host's HIT${serves ? " or a registered client's" : ""}`,
    fix: `if it means this host, run on ${who}, with its name for this host: hipnet add NAME ${own}`,
  };
};

const closedPort: Explain = (calls, { settings, peers, networks }) => {
  const [{ hit }] = calls;
  const listed = PeerList.of(settings).byHit(hit);
  if (!listed?.ports && PeerList.of(settings).admits(hit)) return undefined;
  const places = (listed ? [] : peers.get(hit)?.memberships ?? []).flatMap((member) =>
    networks.filter(({ network }) => network === member.network_id).map((network) => ({ network, member }))
  );
  const rules = listed
    ? [{ from: [], to: [], ports: listed.ports }]
    : places.flatMap(({ network, member }) => rulesBetween(network.charter.policy, member, network.member));
  const closed = calls.flatMap(({ detail = "" }) => {
    const port = parsePortRule(detail);
    return port && !allowsPort(rules, port) ? detail : [];
  });
  if (closed.length === 0) return undefined;
  const ports = closed.slice(0, MAX_PORTS_NAMED);
  const tried = `tried ${ports.join(", ")}${closed.length > ports.length ? " and more" : ""}`;
  if (places.length > 0) {
    const [{ network, member }] = places;
    const text = `${tried}, which no rule of ${network.name}'s policy lets it reach`;
    return { text, fix: howToAllow(network, member, network.member, ports) };
  }
  const options = [...listed?.ports ?? [], ...ports].map((port) => `--ports ${port}`).join(" ");
  return {
    text: listed ? `${tried}, which its ports do not include` : `${tried}, but is not listed, and so may only answer`,
    fix: `to let it, run: hipnet add ${listed?.name ?? "NAME"} ${hit} ${options}`,
  };
};

const explainers: Record<RecentCaller["reason"], Explain> = {
  "unlisted": unlisted,
  "refused": refused,
  "wrong-hit": wrongHit,
  "closed-port": closedPort,
};

/** The latest first. */
export function explainCallers(recent: readonly RecentCaller[], scene: Scene): CallerStatus[] {
  const ordered = recent.toSorted((a, b) => a.secondsAgo - b.secondsAgo);
  const subjectOf = ({ hit, reason, detail }: RecentCaller): string =>
    `${hit} ${reason} ${reason === "wrong-hit" ? detail : ""}`;
  return [...Map.groupBy(ordered, subjectOf).values()].flatMap((calls) => {
    const [{ hit, reason, address = null, secondsAgo }] = calls;
    const name = scene.peers.get(hit)?.name ?? null;
    const explained = explainers[reason](calls, scene, name ?? "that host");
    if (!explained) return [];
    const text = `${name ?? hit}${address ? ` at ${address}` : ""} ${explained.text}`;
    return { hit, name, address, reason, seconds_ago: Math.round(secondsAgo), text, fix: explained.fix };
  });
}
