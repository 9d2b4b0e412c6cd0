import dgram from "node:dgram";
import net from "node:net";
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

  constructor(counters: Counters, stateDirectory: string) {
    this.#stateDirectory = stateDirectory;
    this.#counters = counters;
  }

  ask(server: Endpoint, protocol: DnsProtocol, query: Uint8Array, on: Handlers): () => void {
    let open = true;
    const whileOpen: Handlers = { receive: (message) => open && on.receive(message), fail: () => open && on.fail() };
    const close = protocol === "udp" ? this.#askByUdp(server, query, whileOpen) : askByTcp(server, query, whileOpen);
    return () => {
      if (open) close();
      open = false;
    };
  }

  read(file: SystemFile): string {
    if (file === "claimedDomains") return readIfPossible(`${this.#stateDirectory}/${CLAIMED_DOMAINS_FILE}`) ?? "";
    return readHostFile(systemFiles[file]) ?? "";
  }

  #askByUdp({ address, port }: Endpoint, query: Uint8Array, on: Handlers): () => void {
    const socket = dgram.createSocket(ipFamily(address) === 4 ? "udp4" : "udp6");
    socket.on("error", () => queueMicrotask(on.fail));
    socket.on("message", (message, source) => {
      if (parseIp(source.address) === address && source.port === port) on.receive(message);
      else this.#counters.drop("dns-wrong-source");
    });
    socket.send(query, port, address, (error) => error && queueMicrotask(on.fail));
    return () => socket.close();
  }
}

function askByTcp({ address, port }: Endpoint, query: Uint8Array, on: Handlers): () => void {
  const socket = net.connect({ host: address, port, noDelay: true });
  socket.on("error", on.fail).on("close", on.fail).on("data", unframe(on.receive));
  socket.write(frame(query));
  return () => socket.destroy();
}
