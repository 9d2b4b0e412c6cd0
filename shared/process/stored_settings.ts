import type { Settings } from "../config/settings.ts";

/** The ESP suites of a file that lists none. */
const DEFAULT_SUITES = "13,9,8";

/**
 * Gives stored settings the defaults of those that were added after their release. Services read an earlier release's
 * when it is upgraded while it runs, or while the configuration has a mistake. This keeps zod out of the supervisor.
 */
export function withLaterSettings(stored: Settings): Settings {
  // The order of the keys stays, since settings are compared as JSON.
  const filled = <Table>(table: Table | undefined, defaults: Partial<Table>): Table =>
    ({ ...table, ...defaults, ...table }) as Table;
  const { crypto, dns, mobility, peers, rendezvous, routing, websocket } = stored;
  return {
    ...stored,
    crypto: filled(crypto, { post_quantum: "prefer", chacha20_poly1305: String(crypto.esp_suites) === DEFAULT_SUITES }),
    dns: filled(dns, { bare_names: true }),
    mobility: filled(mobility, { port_mapping: true }),
    peers: peers.map((peer) => peer.routes ? peer : { ...peer, routes: [] }),
    rendezvous: filled(rendezvous, { directory: false }),
    routing: filled(routing, { offer: [], masquerade: true, decline: [] }),
    websocket: filled(websocket, { listen: "off" }),
  };
}
