/** Opens a WebSocket: TCP, directly or through a proxy, then TLS, then the upgrade. */
import { once } from "node:events";
import { connect, isIP, type Socket } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import { connect as connectTls } from "node:tls";
import { WebSocket } from "ws";
import { hostOf, portOf } from "../config/address.ts";
import { type Millis, seconds } from "../runtime/clock.ts";
import { causeOf } from "../runtime/user_error.ts";
import { RESUME_HEADER, socketOptions, SUBPROTOCOL } from "./protocol.ts";
import { proxyFor, tunnel } from "./proxy.ts";

/** Each way is tried this long after the one before it, so a host that has left its proxy's network still gets out. */
const STAGGER: Millis = 250;

export interface DialOptions {
  /** The `websocket.proxy` setting. */
  readonly proxy?: string;
  /** Further addresses at which a host may be reached, as through a NAT64. */
  alsoAt?(host: string): readonly string[] | Promise<readonly string[]>;
  readonly resumeToken?: string;
  /** The time allowed for TCP, and again for the rest. */
  readonly timeout?: Millis;
  readonly signal?: AbortSignal;
}

export interface Dialled {
  readonly webSocket: WebSocket;
  /** This host's address in the TCP connection. */
  readonly source: string;
  /** The host and port of the proxy, if it goes through one. */
  readonly proxy?: string;
}

interface Way {
  readonly host: string;
  readonly port: number;
  readonly proxy?: URL;
}

/** Throws an error whose message is for the user. */
export async function dial(address: string, options: DialOptions = {}): Promise<Dialled> {
  const url = new URL(address);
  const proxy = proxyFor(url, options.proxy, (name) => Deno.env.get(name));
  const port = portOf(url);
  const usual: Way[] = [
    ...proxy ? [{ host: hostOf(proxy), port: portOf(proxy), proxy }] : [],
    { host: hostOf(url), port },
  ];
  const others = await Promise.all(usual.map(({ host }) => options.alsoAt?.(host) ?? []));
  const ways = usual.flatMap((way, i) => [way, ...others[i].map((host) => ({ ...way, host }))]);
  const inTime = (): AbortSignal =>
    AbortSignal.any([AbortSignal.timeout(options.timeout ?? seconds(4)), ...options.signal ? [options.signal] : []]);
  const { tcp, way } = await firstToConnect(ways, `${url.hostname}:${port}`, inTime());
  const source = tcp.localAddress ?? "";
  try {
    return { webSocket: await upgrade(tcp, url, options.resumeToken, inTime()), source, proxy: way.proxy?.host };
  } catch (error) {
    tcp.destroy();
    throw new Error(`TCP connects, but no WebSocket opens: ${explain(error)}`);
  }
}

async function firstToConnect(ways: Way[], target: string, deadline: AbortSignal): Promise<{ tcp: Socket; way: Way }> {
  const decided = new AbortController();
  const signal = AbortSignal.any([deadline, decided.signal]);
  const attempt = async (way: Way, place: number): Promise<{ tcp: Socket; way: Way }> => {
    let tcp: Socket | undefined;
    try {
      if (place > 0) await sleep(place * STAGGER, undefined, { signal });
      tcp = connect({ host: way.host, port: way.port, noDelay: true, autoSelectFamily: true }).on("error", () => {});
      await once(tcp, "connect", { signal });
      if (way.proxy) await tunnel(tcp, way.proxy, target, signal);
      signal.throwIfAborted();
      decided.abort();
      return { tcp, way };
    } catch (error) {
      tcp?.destroy();
      throw `${way.proxy ? `through the proxy ${way.proxy.host}` : "directly"}: ${explain(error)}`;
    }
  };
  return await Promise.any(ways.map(attempt)).catch(({ errors }: AggregateError) => {
    throw new Error([...new Set(errors)].join("; "));
  });
}

/** Any certificate will do. HIP authenticates the ends and ESP hides the data, so TLS is only there to be let through. */
async function upgrade(
  tcp: Socket,
  url: URL,
  resumeToken: string | undefined,
  signal: AbortSignal,
): Promise<WebSocket> {
  const servername = isIP(hostOf(url)) ? undefined : url.hostname;
  const webSocket = new WebSocket(url, SUBPROTOCOL, {
    ...socketOptions,
    headers: resumeToken ? { [RESUME_HEADER]: resumeToken } : {},
    createConnection: () =>
      connectTls({
        socket: tcp,
        host: hostOf(url),
        servername,
        rejectUnauthorized: false,
        ALPNProtocols: ["http/1.1"],
      }),
  });
  // Every error is followed by "close", which is what the caller listens for.
  webSocket.on("error", () => {});
  await once(webSocket, "open", { signal });
  return webSocket;
}

const meanings: Record<string, string> = {
  ABORT_ERR: "no answer",
  ECONNREFUSED: "the connection is refused",
  ECONNRESET: "the connection was cut",
  EAI_AGAIN: "the name does not resolve",
  ENOTFOUND: "the name does not resolve",
  EHOSTUNREACH: "no route",
  ENETUNREACH: "no route",
};

function explain(error: unknown): string {
  return meanings[(error as { code?: string }).code ?? ""] ?? causeOf(error).slice(0, 200);
}
