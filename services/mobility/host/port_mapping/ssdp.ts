/** UPnP's search for an Internet Gateway Device. It is sent to the gateway alone, not to the whole link. */
import type { IpAddress } from "../../../../shared/net/ip.ts";
import { askGateway } from "./datagrams.ts";
import type { MappingTarget } from "./gateway.ts";

const SSDP_PORT = 1900;

/** A device of a later version answers to the first as well. */
function searchRequest(gateway: IpAddress): Uint8Array {
  const target = "urn:schemas-upnp-org:device:InternetGatewayDevice:1";
  const lines = [
    "M-SEARCH * HTTP/1.1",
    `HOST: ${gateway}:${SSDP_PORT}`,
    'MAN: "ssdp:discover"',
    "MX: 1",
    `ST: ${target}`,
  ];
  return new TextEncoder().encode(`${lines.join("\r\n")}\r\n\r\n`);
}

/** Every URL that the gateway names passes through here, so that it cannot point this host at another. */
export function urlOn(gateway: IpAddress, text: string, base?: URL): URL {
  const url = URL.parse(text, base);
  if (url?.protocol !== "http:" || url.hostname !== gateway) throw new Error("it names a URL that is not its own");
  return url;
}

/** The URL of the description, if the datagram answers a search. */
export function readSearchResponse(datagram: Uint8Array, gateway: IpAddress): URL | undefined {
  const text = new TextDecoder().decode(datagram);
  const location = /^HTTP\/1\.[01] 200\b/.test(text) ? /^location:[ \t]*(\S+)/im.exec(text)?.[1] : undefined;
  return location === undefined ? undefined : urlOn(gateway, location);
}

export function findDescription(target: MappingTarget, signal: AbortSignal): Promise<URL> {
  const read = (datagram: Uint8Array): URL | undefined => readSearchResponse(datagram, target.gateway);
  return askGateway(target, { port: SSDP_PORT, anyPort: true, request: searchRequest(target.gateway), read }, signal);
}
