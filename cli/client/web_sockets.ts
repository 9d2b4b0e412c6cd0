import type { BusClient } from "../../shared/bus/client.ts";
import { webSocketStatus } from "../../shared/bus/contract/websocket.ts";
import type { ReplyOf } from "../../shared/bus/declare.ts";
import { hostOf, portOf } from "../../shared/config/address.ts";
import type { IpAddress } from "../../shared/net/ip.ts";
import { type Endpoint, formatEndpoint } from "../../shared/net/path.ts";
import { isStandIn, STAND_IN_PORT } from "../../shared/net/stand_in.ts";

/** The `websocket` field of `hipnet status --json`. */
export interface WebSocketStatus {
  listening: string | null;
  problem: string | null;
  accepted: number;
  dialled: { url: string; open: boolean; proxy: string | null; problem: string | null }[];
}

const CLOSED = "a closed WebSocket";

/** What is behind the stand-ins that the other services speak of. */
export class WebSocketEnds {
  readonly #reply?: ReplyOf<typeof webSocketStatus>;
  /** A URL, or where a caller is. */
  readonly #ends: Map<IpAddress, string | Endpoint>;

  constructor(reply?: ReplyOf<typeof webSocketStatus>) {
    this.#reply = reply;
    this.#ends = new Map<IpAddress, string | Endpoint>([
      ...reply?.dialled.map(({ standIn, url }) => [standIn.address, url] as const) ?? [],
      ...reply?.accepted.map(({ standIn, caller }) => [standIn.address, caller] as const) ?? [],
    ]);
  }

  /** Knows of none if the service is not running. */
  static async ask(bus: BusClient): Promise<WebSocketEnds> {
    return new WebSocketEnds(await bus.ask(webSocketStatus, {}).catch(() => undefined));
  }

  /** As `formatEndpoint`, with the real end in place of a stand-in. */
  format(endpoint: Endpoint): string {
    const end = this.#endOf(endpoint);
    return typeof end === "string" ? end : formatEndpoint(end);
  }

  /** A report with the real ends in place of the stand-ins, both where they are text and where they are endpoints. */
  reveal<Report>(report: Report): Report {
    if (!this.#reply) return report;
    const real = (_: string, address: IpAddress): string => this.format({ address, port: STAND_IN_PORT });
    return JSON.parse(JSON.stringify(report), (_, value) => {
      if (typeof value === "string") return value.replace(/(?:127\.0\.0\.1 > )?websocket\/(127(?:\.\d+){3})/g, real);
      return typeof value?.address === "string" && isStandIn(value) ? { ...value, ...this.#locate(value) } : value;
    });
  }

  get status(): WebSocketStatus | null {
    if (!this.#reply) return null;
    const { listening, problem, accepted, dialled } = this.#reply;
    return {
      listening: listening ? formatEndpoint(listening) : null,
      problem: problem ?? null,
      accepted: accepted.length,
      dialled: dialled.map(({ url, open, proxy, problem }) => ({
        url,
        open,
        proxy: proxy ?? null,
        problem: problem ?? null,
      })),
    };
  }

  /** The real address or host name, and the port. */
  #locate(endpoint: Endpoint): { address: string; port: number } {
    const end = this.#endOf(endpoint);
    if (typeof end !== "string") return { address: end.address, port: end.port };
    const url = URL.parse(end);
    return { address: url ? hostOf(url) : end, port: url ? portOf(url) : 0 };
  }

  #endOf(endpoint: Endpoint): string | Endpoint {
    return isStandIn(endpoint) ? this.#ends.get(endpoint.address) ?? CLOSED : endpoint;
  }
}

export function webSocketLines(status: WebSocketStatus | null): string[] {
  const dialled = status?.dialled.map(({ url, open, proxy, problem }) =>
    `${url}: ${open ? `open${proxy ? `, through the proxy ${proxy}` : ""}` : problem ?? "opening"}`
  );
  return [
    ...status?.listening ? [`listening on ${status.listening}, ${status.accepted} accepted`] : [],
    ...dialled ?? [],
  ];
}
