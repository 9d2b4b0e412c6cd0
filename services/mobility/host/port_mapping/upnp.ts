/** Port mapping by a UPnP Internet Gateway Device, of version 1 or 2. */
import { Buffer } from "node:buffer";
import http from "node:http";
import net from "node:net";
import { type IpAddress, parseIp } from "../../../../shared/net/ip.ts";
import type { Endpoint } from "../../../../shared/net/path.ts";
import { seconds } from "../../../../shared/runtime/clock.ts";
import { type Lease, LEASE_SECONDS } from "./gateway.ts";
import {
  type ConnectionService,
  readDescription,
  readSoapResponse,
  soapRequest,
  UpnpRefusal,
} from "./upnp_messages.ts";

const HTTP_PORT = 80;
const MAX_BODY_BYTES = 64 * 1024;
const HTTP_TIMEOUT = seconds(3);

const Refusal = { PORT_TAKEN: 718, ONLY_PERMANENT_LEASES: 725 } as const;
/** The gateway chooses no port itself, so one that is taken is followed by others from the dynamic range. */
const OTHER_PORTS = { first: 49_152, count: 16_384 };
const MAX_ATTEMPTS = 4;

interface HttpAnswer {
  readonly status: number;
  readonly text: string;
}

/** One request, without a proxy and without following a redirection. With a `body` it is a POST. */
function exchange(url: URL, options: http.RequestOptions, body?: string): Promise<HttpAnswer> {
  return new Promise((resolve, reject) => {
    const { hostname, port, pathname, search } = url;
    const where = { hostname, port, path: pathname + search, method: body ? "POST" : "GET" };
    // An agent would take a proxy from the environment.
    const createConnection = (): net.Socket =>
      net.connect({ host: hostname, port: Number(port || HTTP_PORT), localAddress: options.localAddress });
    const request = http.request({ ...where, ...options, createConnection }, (response) => {
      const chunks: Buffer[] = [];
      let length = 0;
      response.on("error", fail).on("data", (chunk: Buffer) => {
        if ((length += chunk.length) > MAX_BODY_BYTES) fail(new Error("its answer is too long"));
        else chunks.push(chunk);
      });
      response.on("end", () => {
        clearTimeout(timer);
        resolve({ status: response.statusCode ?? 0, text: Buffer.concat(chunks).toString() });
      });
    });
    const timer = setTimeout(() => fail(new Error("its answer takes too long")), HTTP_TIMEOUT);
    function fail(error: Error): void {
      clearTimeout(timer);
      reject(error);
      request.destroy();
    }
    request.on("error", fail).end(body);
  });
}

/** The device whose description is at `location`. */
export class UpnpDevice {
  /** The service that holds the mapping. */
  #service?: ConnectionService;

  constructor(private readonly inner: Endpoint, private readonly location: URL) {}

  async map(suggested: Endpoint | undefined, signal: AbortSignal): Promise<Lease> {
    let failure: unknown = new Error("it offers no port mapping");
    for (const service of await this.#services(signal)) {
      try {
        const address = await this.#outerAddress(service, signal);
        const port = await this.#add(service, (suggested ?? this.inner).port, signal);
        this.#service = service;
        return { outer: { address, port }, seconds: LEASE_SECONDS };
      } catch (error) {
        failure = error;
      }
    }
    throw failure;
  }

  async release({ port }: Endpoint, signal: AbortSignal): Promise<void> {
    if (this.#service) await this.#call(this.#service, "DeletePortMapping", mappingKey(port), signal);
  }

  async #services(signal: AbortSignal): Promise<ConnectionService[]> {
    const { inner, location } = this;
    const { status, text } = await exchange(location, { localAddress: inner.address, signal });
    if (status !== 200) throw new Error(`refused with HTTP status ${status}`);
    return readDescription(text, location);
  }

  async #outerAddress(service: ConnectionService, signal: AbortSignal): Promise<IpAddress> {
    const field = await this.#call(service, "GetExternalIPAddress", {}, signal);
    const address = parseIp(field("NewExternalIPAddress") ?? "");
    if (!address || address === "0.0.0.0") throw new Error("it has no public address");
    return address;
  }

  /** Returns the outer port. */
  async #add(service: ConnectionService, port: number, signal: AbortSignal): Promise<number> {
    const { inner } = this;
    for (let attempt = 1, duration = LEASE_SECONDS;; attempt++) {
      try {
        await this.#call(service, "AddPortMapping", {
          ...mappingKey(port),
          NewInternalPort: inner.port,
          NewInternalClient: inner.address,
          NewEnabled: 1,
          NewPortMappingDescription: "hipnet",
          NewLeaseDuration: duration,
        }, signal);
        return port;
      } catch (error) {
        const code = error instanceof UpnpRefusal && attempt < MAX_ATTEMPTS && error.code;
        if (code === Refusal.ONLY_PERMANENT_LEASES) duration = 0;
        else if (code === Refusal.PORT_TAKEN) port = OTHER_PORTS.first + Math.floor(Math.random() * OTHER_PORTS.count);
        else throw error;
      }
    }
  }

  async #call(
    { type, control }: ConnectionService,
    action: string,
    values: Record<string, string | number>,
    signal: AbortSignal,
  ): Promise<ReturnType<typeof readSoapResponse>> {
    const body = soapRequest(type, action, values);
    const headers = {
      "Content-Type": 'text/xml; charset="utf-8"',
      "Content-Length": body.length,
      "SOAPAction": `"${type}#${action}"`,
    };
    const { status, text } = await exchange(control, { headers, localAddress: this.inner.address, signal }, body);
    return readSoapResponse(status, text);
  }
}

function mappingKey(port: number): Record<string, string | number> {
  return { NewRemoteHost: "", NewExternalPort: port, NewProtocol: "UDP" };
}
