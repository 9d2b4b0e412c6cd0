import { parse } from "smol-toml";
import { HTTPS_PORT, parseAddress, portOf, webSocketUrls } from "../../shared/config/address.ts";
import { listenEndpoint } from "../../shared/config/sections/websocket.ts";
import type { Settings } from "../../shared/config/settings.ts";
import { readConfigurationText } from "../../shared/config/text_file.ts";
import { MAX_HUB_ADDRESSES } from "../../shared/network/charter.ts";

export interface HubWebSocket {
  /** The new value of `websocket.listen`, if it is to change. */
  readonly listen?: string;
  /** The hub's addresses, with its WebSockets among them. */
  readonly addresses: string[];
}

function isFree(port: number): boolean {
  try {
    for (const hostname of ["0.0.0.0", "::"]) Deno.listen({ hostname, port }).close();
  } catch (error) {
    // Any other failure is that of a kernel without IPv6.
    return !(error instanceof Deno.errors.AddrInUse || error instanceof Deno.errors.PermissionDenied);
  }
  return true;
}

function urlAt(address: string, port: number): string[] {
  const parsed = parseAddress(address);
  if ("problem" in parsed) return [];
  const host = "host" in parsed ? parsed.host : parsed.address;
  return webSocketUrls([`wss://${host.includes(":") ? `[${host}]` : host}:${port}`]);
}

/** A new hub listens for WebSockets where the port is free, unless its file says otherwise, and tells members so. */
export function hubWebSocket(settings: Settings, file: string, addresses: readonly string[]): HubWebSocket {
  const given = webSocketUrls(addresses).at(0);
  const wantedPort = given ? portOf(new URL(given)) : HTTPS_PORT;
  const { websocket } = parse(readConfigurationText(file)) as { websocket?: { listen?: string } };
  const listen = websocket?.listen === undefined && isFree(wantedPort) ? `[::]:${wantedPort}` : undefined;
  const endpoint = listenEndpoint(listen ?? settings.websocket.listen);
  // Only the user knows the URL of a reverse proxy.
  const isPublic = endpoint && !/^(127\.|::1$)/.test(endpoint.address);
  const urls = isPublic && !given ? addresses.flatMap((address) => urlAt(address, endpoint.port)) : [];
  return { listen, addresses: [...new Set([...addresses, ...urls])].slice(0, MAX_HUB_ADDRESSES) };
}

export function describeWebSockets(addresses: readonly string[]): string {
  const urls = webSocketUrls(addresses);
  if (urls.length > 0) return `Members without UDP use ${urls.join(" or ")}, so open that TCP port too.`;
  return 'Members need UDP, since it has no wss:// address; set websocket.listen, and add one with "hipnet amend".';
}
