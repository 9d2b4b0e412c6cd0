import { Counter, Gauge, Registry } from "prom-client";
import { printable } from "../../shared/runtime/printable.ts";
import type { NodePicture, PeerPicture, Picture } from "./picture.ts";

type Series = [labels: Record<string, string>, value: number];

interface Metric {
  readonly help: string;
  series(node: NodePicture): Series[];
}

const peerLabels = (peer: PeerPicture): Series[0] => ({
  peer: peer.label,
  hit: peer.hit,
  local_hit: peer.local_hit ?? "",
});

function perAssociation(value: (peer: PeerPicture) => number): Metric["series"] {
  return ({ peers }) => peers.filter(({ esp_suite }) => esp_suite).map((peer) => [peerLabels(peer), value(peer)]);
}

function perPath(value: (path: PeerPicture["paths"][number]) => number | null): Metric["series"] {
  return ({ peers }) =>
    peers.flatMap((peer) =>
      peer.paths.flatMap((path): Series[] => {
        const [labels, known] = [{ ...peerLabels(peer), local: path.local ?? "", remote: path.remote }, value(path)];
        return known === null ? [] : [[labels, known]];
      })
    );
}

function perService(totals: NodePicture["drops"], label: string): Series[] {
  return Object.entries(totals).flatMap(([service, counts]) =>
    Object.entries(counts).map(([name, count]): Series => [{ service, [label]: name }, count])
  );
}

function tally(label: string, values: string[]): Series[] {
  return [...Map.groupBy(values, (value) => value)].map(([value, all]) => [{ [label]: value }, all.length]);
}

/** Each name gets the prefix hipnet_, and each series the label `node`. A name that ends in _total is a counter. */
const metrics: Record<string, Metric> = {
  service_replicas: {
    help: "Replicas of a service that are ready.",
    series: ({ services, missing }) =>
      [...new Set([...services.map(({ name }) => name), ...missing])]
        .map((service) => [{ service }, services.filter(({ name, ready }) => name === service && ready).length]),
  },
  problems: {
    help: "Problems of the host that hipnet status lists.",
    series: ({ problems }) => [[{}, problems.length]],
  },
  peers: {
    help: "Peers by the state of their association.",
    series: ({ peers }) => tally("state", peers.map((p) => p.state)),
  },
  registered: {
    help: "1 while this host is registered with a rendezvous server.",
    series: ({ registrations }) => registrations.map(({ server, types }) => [{ server }, Number(types.length > 0)]),
  },
  drops_total: { help: "Dropped packets and messages, by reason.", series: ({ drops }) => perService(drops, "reason") },
  events_total: { help: "What the services have done, by kind.", series: ({ events }) => perService(events, "event") },
  peer_sent_bytes_total: { help: "ESP bytes sent to a peer.", series: perAssociation((peer) => peer.sent_bytes) },
  peer_received_bytes_total: {
    help: "ESP bytes received from a peer.",
    series: perAssociation((peer) => peer.received_bytes),
  },
  peer_rekeys_total: { help: "Rekeys of an association.", series: perAssociation((peer) => peer.rekeys) },
  peer_handovers_total: { help: "Changes of an association's path.", series: perAssociation((peer) => peer.handovers) },
  peer_relayed: {
    help: "1 while a peer's traffic goes through a relay.",
    series: perAssociation((peer) => Number(peer.relayed)),
  },
  path_in_use: { help: "1 for a path that carries traffic.", series: perPath((path) => Number(path.in_use)) },
  path_loss_ratio: {
    help: "The share of a path's latest probes that got no answer.",
    series: perPath(({ loss }) => loss),
  },
  path_round_trip_seconds: {
    help: "A path's smoothed round-trip time.",
    series: perPath(({ round_trip_ms }) => round_trip_ms === null ? null : round_trip_ms / 1000),
  },
};

/** Makes label values printable. Prometheus's format lets control characters through, which a terminal obeys. */
function asText(labels: Series[0]): Series[0] {
  return Object.fromEntries(Object.entries(labels).map(([name, value]) => [name, printable(value)]));
}

export const METRICS_TYPE: string = Registry.PROMETHEUS_CONTENT_TYPE;

/** The picture in Prometheus's text format. */
export function renderMetrics({ nodes, problem }: Picture): Promise<string> {
  const registers = [new Registry()];
  new Gauge({ name: "hipnet_bus_up", help: "1 while the monitor reaches the bus.", registers }).set(problem ? 0 : 1);
  for (const [name, { help, series }] of Object.entries(metrics)) {
    const all = nodes.flatMap((node) =>
      series(node).map(([labels, value]): Series => [asText({ node: node.node, ...labels }), value])
    );
    if (all.length === 0) continue;
    const declaration = { name: `hipnet_${name}`, help, labelNames: Object.keys(all[0][0]), registers };
    if (name.endsWith("_total")) {
      const counter = new Counter(declaration);
      for (const [labels, value] of all) counter.inc(labels, value);
    } else {
      const gauge = new Gauge(declaration);
      for (const [labels, value] of all) gauge.set(labels, value);
    }
  }
  return registers[0].metrics();
}
