/** How two sets of settings differ, in words. */
import type { PeerSettings } from "../../shared/config/sections/peers.ts";
import type { Settings } from "../../shared/config/settings.ts";
import { INTERNAL_DOMAIN } from "../../shared/net/device_dns.ts";

const MAX_LINES = 20;
const MAX_VALUE_LENGTH = 120;

type Table = Record<string, unknown>;

const isTable = (value: unknown): value is Table => value instanceof Object && !Array.isArray(value);

/** The order of a table's keys makes no difference, and neither does one whose value is undefined. */
export function changedKeys(before: object, after: object): string[] {
  return Object.keys({ ...before, ...after }).filter((key) => {
    const [old, current] = [(before as Table)[key], (after as Table)[key]];
    return old instanceof Object && current instanceof Object ? changedKeys(old, current).length > 0 : old !== current;
  });
}

/** What a peer with this `ports` may reach. */
export function portsText(ports: readonly string[] | null | undefined): string {
  return !ports ? "every port" : ports.length === 0 ? "no port" : `only ${ports.join(", ")}`;
}

/** One line that says where a listed peer is looked for, and what it may reach. */
export function describePeer({ name, hit, addresses, via, ports }: PeerSettings): string {
  const ways = [addresses.length > 0 && `at ${addresses.join(", ")}`, via.length > 0 && `via ${via.join(", ")}`];
  const where = ways.filter(Boolean).join(" or ") || "with no address";
  return `${name}.${INTERNAL_DOMAIN} (${hit}), ${where}, which may reach ${portsText(ports)} here`;
}

function changesIn(before: object, after: object, prefix: string): string[] {
  return changedKeys(before, after).flatMap((key) => {
    const values = [(before as Table)[key], (after as Table)[key]];
    if (values.every(isTable)) return changesIn(values[0], values[1], `${prefix}${key}.`);
    const [old, current] = values.map((value) => JSON.stringify(value) ?? "not set");
    // A URL may hold a password.
    const isShown = [old, current].every((text) => text.length <= MAX_VALUE_LENGTH && !text.includes("@"));
    return `Changed ${prefix}${key}${isShown ? ` from ${old} to ${current}` : ""}.`;
  });
}

function changesOfPeers(before: readonly PeerSettings[], after: readonly PeerSettings[]): string[] {
  const [old, current] = [before, after].map((peers) => new Map(peers.map((peer) => [peer.name, peer])));
  return [
    ...before.filter(({ name }) => !current.has(name)).map(({ name, hit }) => `Removed ${name} (${hit}).`),
    ...after.flatMap((peer) => {
      const former = old.get(peer.name);
      return former ? changesIn(former, peer, `${peer.name}'s `) : `Added ${describePeer(peer)}.`;
    }),
  ];
}

/** A sentence for each change. */
export function describeChanges({ peers: old, ...before }: Settings, { peers, ...after }: Settings): string[] {
  const lines = [...changesIn(before, after, ""), ...changesOfPeers(old, peers)];
  return lines.length > MAX_LINES ? [...lines.slice(0, MAX_LINES), `And ${lines.length - MAX_LINES} more.`] : lines;
}
