import { randomInt } from "node:crypto";
import dgram from "node:dgram";
import net from "node:net";
import { DNS_PORT } from "../net/device_dns.ts";
import { OWN_QUERY_PORTS } from "../net/exit_dns.ts";
import { ipFamily, parseIp } from "../net/ip.ts";
import type { Endpoint } from "../net/path.ts";
import type { Counters } from "../runtime/counters.ts";
import type { DnsHost, DnsProtocol } from "./dns_host.ts";
import { readHostFile, readIfPossible } from "./host_files.ts";
import { frame, unframe } from "./stream.ts";
import { CLAIMED_DOMAINS_FILE, type SystemFile, systemFiles } from "./system_files.ts";

type Handlers = Parameters<DnsHost["ask"]>[3];

/** Real sockets and files. Each query has its own socket, so a forger must guess the port as well as the ID. */
export class SystemDnsHost implements DnsHost {
  readonly #counters: Counters;
  readonly #stateDirectory: string;
  readonly #avoidsExit: () => boolean;

  /** While `avoidsExit` holds, queries stay outside the host's exit, so that they can find the way to it. */
  constructor(counters: Counters, stateDirectory: string, avoidsExit: () => boolean = () => false) {
    this.#avoidsExit = avoidsExit;
    this.#stateDirectory = stateDirectory;
    this.#counters = counters;
  }

  ask(server: Endpoint, protocol: DnsProtocol, query: Uint8Array, on: Handlers): () => void {
    let open = true;
    const whileOpen: Handlers = { receive: (message) => open && on.receive(message), fail: () => open && on.fail() };
    const [first, last] = OWN_QUERY_PORTS;
    const from = this.#avoidsExit() && server.port === DNS_PORT ? randomInt(first, last + 1) : undefined;
    const close = protocol === "udp"
      ? this.#askByUdp(server, query, whileOpen, from)
      : askByTcp(server, query, whileOpen, from);
    return () => {
      if (open) close();
      open = false;
    };
  }

  read(file: SystemFile): string {
    if (file !== "claimedDomains") return readHostFile(systemFiles[file]) ?? "";
    // systemd-resolved would ask through the exit. With every name claimed, the servers behind it are asked instead.
    const claim = readIfPossible(`${this.#stateDirectory}/${CLAIMED_DOMAINS_FILE}`) ?? "";
    return this.#avoidsExit() ? `search .\n${claim}` : claim;
  }

  #askByUdp(server: Endpoint, query: Uint8Array, on: Handlers, from?: number): () => void {
    const { address, port } = server;
    const socket = dgram.createSocket(ipFamily(address) === 4 ? "udp4" : "udp6");
    let [closed, closeRetry] = [false, (): void => {}];
    socket.on("error", ({ syscall }: NodeJS.ErrnoException) => {
      // A service that may not have such a port is kept out of the exit by its user.
      if (syscall === "bind" && from && !closed) closeRetry = this.#askByUdp(server, query, on);
      else queueMicrotask(on.fail);
    });
    socket.on("message", (message, source) => {
      if (parseIp(source.address) === address && source.port === port) on.receive(message);
      else this.#counters.drop("dns-wrong-source");
    });
    if (from) socket.bind(from);
    socket.send(query, port, address, (error) => error && queueMicrotask(on.fail));
    return () => {
      closed = true;
      socket.close();
      closeRetry();
    };
  }
}

function askByTcp({ address, port }: Endpoint, query: Uint8Array, on: Handlers, localPort?: number): () => void {
  const socket = net.connect({ host: address, port, localPort, noDelay: true });
  socket.on("error", on.fail).on("close", on.fail).on("data", unframe(on.receive));
  socket.write(frame(query));
  return () => socket.destroy();
}
