import dgram from "node:dgram";
import { once } from "node:events";
import net from "node:net";
import { dnsEndpoint } from "../../shared/config/sections/dns.ts";
import { frame, unframe } from "../../shared/dns/stream.ts";
import { ipFamily } from "../../shared/net/ip.ts";
import { type Endpoint, formatEndpoint } from "../../shared/net/path.ts";
import { seconds, type Timer } from "../../shared/runtime/clock.ts";
import type { Context } from "../../shared/runtime/context.ts";
import { causeOf } from "../../shared/runtime/user_error.ts";
import type { LocalServer } from "./local_server.ts";

const MAX_CONNECTIONS = 64;
/** What a TCP client may leave unread. */
const MAX_UNSENT_BYTES = 256 * 1024;
const IDLE_TIMEOUT = seconds(10);
const REBIND_INTERVAL = seconds(5);

const bindFailures: Readonly<Record<string, string | undefined>> = {
  EADDRINUSE: "another program has that port; stop it, or set dns.listen to another address or port",
  EACCES: "ports below 1024 need CAP_NET_BIND_SERVICE; grant it, or set dns.listen to another port",
  EADDRNOTAVAIL: "this host does not have that address; bring the loopback device up, or change dns.listen",
};

/**
 * The local DNS server's sockets. While they cannot be bound, it tries on. Replicas share TCP by SO_REUSEPORT. For UDP
 * Deno offers only SO_REUSEADDR, so the newest replica gets the datagrams, and the next newest when that one ends.
 */
export class Listener {
  listening?: Endpoint;
  problem?: string;
  readonly #context: Context;
  readonly #server: LocalServer;
  readonly #changed: () => void;
  readonly #connections = new Set<net.Socket>();
  #bound?: { setting: string; close(): void };
  #retry?: Timer;
  #applying = Promise.resolve();

  constructor(context: Context, server: LocalServer, changed: () => void) {
    this.#context = context;
    this.#server = server;
    this.#changed = changed;
  }

  /** Listens where the settings say. */
  apply(): Promise<void> {
    return this.#applying = this.#applying.then(() => this.#rebind());
  }

  async #rebind(): Promise<void> {
    const setting = this.#context.settings.dns.listen;
    if (this.#bound?.setting === setting) return;
    this.#retry?.cancel();
    this.#bound?.close();
    const earlier = this.problem;
    this.#bound = this.listening = this.problem = undefined;
    const endpoint = dnsEndpoint(setting);
    if (!endpoint) return this.#changed();
    try {
      this.#bound = { setting, close: await this.#bind(endpoint) };
      this.listening = endpoint;
    } catch (error) {
      const cause = bindFailures[(error as NodeJS.ErrnoException).code ?? ""] ?? causeOf(error);
      this.problem = `the local DNS server cannot listen on ${formatEndpoint(endpoint)}: ${cause}`;
      if (this.problem !== earlier) this.#context.log.warn(this.problem);
      this.#retry = this.#context.clock.after(REBIND_INTERVAL, () => this.apply());
    }
    this.#changed();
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
