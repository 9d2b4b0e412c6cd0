import dgram from "node:dgram";
import { once } from "node:events";
import net from "node:net";
import { frame, unframe } from "../../shared/dns/stream.ts";
import { ipFamily } from "../../shared/net/ip.ts";
import { type Endpoint, formatEndpoint, sameEndpoint } from "../../shared/net/path.ts";
import { type Millis, seconds, type Timer } from "../../shared/runtime/clock.ts";
import type { Context } from "../../shared/runtime/context.ts";
import { causeOf } from "../../shared/runtime/user_error.ts";
import type { LocalServer } from "./local_server.ts";

const MAX_CONNECTIONS = 64;
/** What a TCP client may leave unread. */
const MAX_UNSENT_BYTES = 256 * 1024;
const IDLE_TIMEOUT = seconds(10);
const FIRST_RETRY: Millis = 5;
const LONGEST_RETRY = seconds(5);

const bindFailures: Readonly<Record<string, string | undefined>> = {
  EADDRINUSE: "another program has that port; stop it, or set dns.listen to another address or port",
  EACCES: "ports below 1024 need CAP_NET_BIND_SERVICE; grant it, or set dns.listen to another port",
  EADDRNOTAVAIL: "this host does not have that address; bring the loopback device up, or change dns.listen",
};

/** Where a listener should be, and whom it serves there. */
export interface Place {
  endpoint(): Endpoint | undefined;
  admits(client: string): boolean;
  /** The forwarder is about to add the address, so its absence is a problem only if it lasts. */
  readonly onDevice: boolean;
}

/**
 * The local DNS server's sockets on one address. While they cannot be bound, it keeps trying. Replicas share TCP by
 * SO_REUSEPORT. For UDP Deno offers only SO_REUSEADDR, so the newest replica gets the datagrams, and the next newest
 * when that one ends.
 */
export class Listener {
  listening?: Endpoint;
  problem?: string;
  readonly #context: Context;
  readonly #server: LocalServer;
  readonly #place: Place;
  readonly #onListening: () => void;
  readonly #connections = new Set<net.Socket>();
  #close?: () => void;
  #retry?: Timer;
  #retryDelay = FIRST_RETRY;
  #applying = Promise.resolve();

  constructor(context: Context, server: LocalServer, place: Place, onListening: () => void = () => {}) {
    this.#context = context;
    this.#server = server;
    this.#place = place;
    this.#onListening = onListening;
  }

  /** Listens where its place now says. */
  apply(): Promise<void> {
    return this.#applying = this.#applying.then(() => this.#rebind());
  }

  async #rebind(): Promise<void> {
    const endpoint = this.#place.endpoint();
    if (endpoint && this.listening && sameEndpoint(endpoint, this.listening)) return;
    this.#retry?.cancel();
    this.#close?.();
    const earlier = this.problem;
    this.#close = this.listening = this.problem = undefined;
    if (!endpoint) return;
    try {
      this.#close = await this.#bind(endpoint);
      this.listening = endpoint;
      this.#retryDelay = FIRST_RETRY;
      this.#onListening();
    } catch (error) {
      const code = (error as NodeJS.ErrnoException).code ?? "";
      const awaited = this.#place.onDevice && code === "EADDRNOTAVAIL";
      const cause = awaited
        ? "the TUN device does not have that address; see that the forwarder runs"
        : bindFailures[code] ?? causeOf(error);
      this.#retryDelay = awaited ? Math.min(1.5 * this.#retryDelay, LONGEST_RETRY) : LONGEST_RETRY;
      this.#retry = this.#context.clock.after(this.#retryDelay, () => this.apply());
      if (this.#retryDelay < LONGEST_RETRY) return;
      this.problem = `the local DNS server cannot listen on ${formatEndpoint(endpoint)}: ${cause}`;
      if (this.problem !== earlier) this.#context.log.warn(this.problem);
    }
  }

  async #bind({ address, port }: Endpoint): Promise<() => void> {
    const udp = dgram.createSocket({ type: ipFamily(address) === 4 ? "udp4" : "udp6", reuseAddr: true });
    const tcp = net.createServer({ allowHalfOpen: true, noDelay: true }, (socket) => this.#serveConnection(socket));
    let open = true;
    const close = (): void => {
      open = false;
      udp.close();
      tcp.close();
    };
    try {
      await once(udp.bind(port, address), "listening");
      await once(tcp.listen({ host: address, port, reusePort: true }), "listening");
    } catch (error) {
      close();
      throw error;
    }
    const failed = (error: Error | null): void => void (error && this.#context.counters.drop("dns-socket-error"));
    tcp.on("error", failed);
    udp.on("error", failed).on("message", (query, client) => {
      if (!this.#place.admits(client.address)) return this.#context.counters.drop("dns-foreign-query");
      if (client.port === 0) return this.#context.counters.drop("dns-bad-query");
      this.#server.receive(
        query,
        "udp",
        (answer) => open && answer && udp.send(answer, client.port, client.address, failed),
      );
    });
    return close;
  }

  #serveConnection(socket: net.Socket): void {
    if (!this.#place.admits(socket.remoteAddress ?? "")) {
      this.#context.counters.drop("dns-foreign-query");
      return void socket.destroy();
    }
    if (this.#connections.size === MAX_CONNECTIONS) {
      const [oldest] = this.#connections;
      this.#context.counters.drop("dns-too-many-connections");
      this.#connections.delete(oldest);
      oldest.destroy();
    }
    this.#connections.add(socket);
    let unanswered = 0;
    const endIfDone = (): void => void (unanswered === 0 && socket.readableEnded && socket.end());
    socket.setTimeout(IDLE_TIMEOUT, () => socket.destroy());
    socket.on("error", () => socket.destroy()).on("close", () => this.#connections.delete(socket)).on("end", endIfDone);
    socket.on(
      "data",
      unframe((query) => {
        unanswered++;
        this.#server.receive(query, "tcp", (answer) => {
          unanswered--;
          if (!answer || socket.writableLength > MAX_UNSENT_BYTES) return socket.destroy();
          if (socket.writable) socket.write(frame(answer));
          endIfDone();
        });
      }),
    );
  }
}
