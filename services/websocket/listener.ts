/** From a TCP connection to a WebSocket: TLS if the caller speaks it, then HTTP, then the upgrade. */
import type { Buffer } from "node:buffer";
import { once } from "node:events";
import { createServer as createHttpServer, type IncomingMessage } from "node:http";
import { createServer, type Server, type Socket } from "node:net";
import { createSecureContext, type SecureContext, TLSSocket } from "node:tls";
import { WebSocketServer } from "ws";
import { listenEndpoint } from "../../shared/config/sections/websocket.ts";
import { type IpAddress, parseIp } from "../../shared/net/ip.ts";
import { type Endpoint, formatEndpoint } from "../../shared/net/path.ts";
import type { Context } from "../../shared/runtime/context.ts";
import { causeOf } from "../../shared/runtime/user_error.ts";
import { RESUME_HEADER, socketOptions, SUBPROTOCOL } from "../../shared/websocket/protocol.ts";
import { type Callers, sourceOf } from "./callers.ts";
import { throwAwayCertificate } from "./certificate.ts";
import { shortenKernelQueues } from "./send_queue.ts";

/** The first byte of a ClientHello (RFC 8446 §5.1). */
const TLS_HANDSHAKE = 22;

const NOT_FOUND = "HTTP/1.1 404 Not Found\r\nConnection: close\r\nContent-Length: 0\r\n\r\n";

const isLoopback = (address: IpAddress): boolean => address.startsWith("127.") || address === "::1";

/** Where a request is from. Only a reverse proxy on this host is believed, and only in the entry that it has added. */
export function callerOf(peer: Endpoint, forwardedFor: string | string[] | undefined): Endpoint {
  const address = isLoopback(peer.address) && parseIp(String(forwardedFor).split(",").at(-1)!.trim());
  return address ? { address, port: 0 } : peer;
}

/** Listens where `websocket.listen` says. */
export class Listener {
  readonly #http = createHttpServer((_, response) => response.writeHead(404, { connection: "close" }).end());
  readonly #upgrades = new WebSocketServer({
    ...socketOptions,
    noServer: true,
    clientTracking: false,
    handleProtocols: () => SUBPROTOCOL,
  });
  /** The TCP connection under each stream that HTTP reads. */
  readonly #origins = new WeakMap<object, { tcp: Socket; peer: Endpoint }>();
  #secureContext?: SecureContext;
  #server?: Server;
  #setting = "off";
  #problem?: string;

  constructor(private readonly context: Context, private readonly callers: Callers) {
    this.#http.on("upgrade", (request, stream: Socket, head) => this.#upgrade(request, stream, head));
  }

  /** Follows the setting, and tries again for a port that was taken. */
  async reconcile(): Promise<void> {
    const { settings: { websocket: { listen } }, log } = this.context;
    if (listen === this.#setting && this.#server) return;
    this.#setting = listen;
    this.#server?.close();
    this.#server = undefined;
    const endpoint = listenEndpoint(listen);
    if (!endpoint) {
      this.#problem = undefined;
      return this.callers.closeAll();
    }
    const server = this.#server = createServer({ noDelay: true }, (tcp) => this.#accept(tcp));
    try {
      // Without a host it listens on both families, or on IPv4 where the kernel has no other.
      await once(server.listen(endpoint.port, endpoint.address === "::" ? undefined : endpoint.address), "listening");
      server.on("error", (error) => log.warn("cannot accept a connection", { cause: causeOf(error) }));
      shortenKernelQueues();
      this.#problem = undefined;
    } catch (error) {
      if (this.#server === server) this.#server = undefined;
      const cause = (error as { code?: string }).code === "EADDRINUSE"
        ? "another program has the port"
        : causeOf(error);
      const problem = `cannot listen for WebSockets on ${formatEndpoint(endpoint)}: ${cause}; change websocket.listen`;
      if (problem !== this.#problem) log.warn(problem);
      this.#problem = problem;
    }
  }

  view(): { listening?: Endpoint; problem?: string } {
    return { listening: this.#server?.listening ? listenEndpoint(this.#setting) : undefined, problem: this.#problem };
  }

  #accept(tcp: Socket): void {
    const { newcomers } = this.callers;
    const address = parseIp(tcp.remoteAddress?.replace(/%.*/, "") ?? "");
    tcp.on("error", () => tcp.destroy()).on("close", () => newcomers.remove(tcp));
    if (!address) return void tcp.destroy();
    if (!newcomers.add(tcp, isLoopback(address) ? undefined : sourceOf(address))) return;
    const peer = { address, port: tcp.remotePort ?? 0 };
    tcp.once("readable", () => {
      const first: Buffer | null = tcp.read();
      if (!first) return tcp.destroy();
      tcp.unshift(first);
      // A reverse proxy has ended TLS already.
      const stream = first[0] === TLS_HANDSHAKE ? this.#secure(tcp) : tcp;
      this.#origins.set(stream, { tcp, peer });
      this.#http.emit("connection", stream);
    });
  }

  #secure(tcp: Socket): TLSSocket {
    const secureContext = this.#secureContext ??= createSecureContext(throwAwayCertificate());
    return new TLSSocket(tcp, { isServer: true, secureContext }).on("error", () => tcp.destroy());
  }

  #upgrade(request: IncomingMessage, stream: Socket, head: Buffer): void {
    const { tcp, peer } = this.#origins.get(stream)!;
    const { headers } = request;
    if (!headers["sec-websocket-protocol"]?.split(/, */).includes(SUBPROTOCOL)) {
      // Deno's TLS goes on reading into memory while nobody takes the data, so the connection must not linger.
      return void stream.resume().end(NOT_FOUND, () => tcp.destroy());
    }
    const caller = callerOf(peer, headers["x-forwarded-for"]);
    if (!this.callers.newcomers.add(tcp, sourceOf(caller.address))) return;
    const [token] = /^[0-9a-f]{32}$/.exec(String(headers[RESUME_HEADER])) ?? [];
    this.#upgrades.handleUpgrade(request, stream, head, (opened) => this.callers.accept(opened, tcp, caller, token));
  }
}
