import { domainToASCII } from "node:url";
import { z } from "zod";
import { isHit } from "../net/hit.ts";
import { type IpAddress, parseIp } from "../net/ip.ts";

/** An IP address or a host name, with the port if one was written. */
export type Address = ({ address: IpAddress } | { host: string }) & { port?: number };

export const HTTPS_PORT = 443;
const HTTP_PORT = 80;

const MAX_NAME_LENGTH = 253;
const MAX_URL_LENGTH = 300;

/** A domain name in lower-case ASCII without the final dot, or undefined if the text is not a host's name. */
export function parseHostName(text: string): string | undefined {
  if (/[\s/\\:@#?%]/.test(text)) return undefined;
  const name = (/^[\w.-]*$/.test(text) ? text.toLowerCase() : domainToASCII(text)).replace(/\.$/, "");
  const labels = name.split(".");
  const wellFormed = name.length <= MAX_NAME_LENGTH && labels.every((label) => /^\w[\w-]{0,62}$/.test(label));
  return wellFormed && !/^\d+$/.test(labels[labels.length - 1]) ? name : undefined;
}

/** Reads "192.0.2.7", "2001:db8::7", "[2001:db8::7]:10500" or "bob.example.net:10500"; else says what is wrong. */
export function parseAddress(written: string): Address | { problem: string } {
  const text = written.trim();
  const refuse = (cause: string): { problem: string } => ({ problem: `${JSON.stringify(written)} ${cause}` });
  const parts = /^\[(.*:.*)\](?::(.*))?$/.exec(text) ?? /^([^:]*):([^:]*)$/.exec(text);
  const [where, portText]: (string | undefined)[] = parts ? parts.slice(1) : [text];
  if (portText !== undefined && !(/^\d+$/.test(portText) && Number(portText) >= 1 && Number(portText) <= 0xffff)) {
    return refuse("needs a port from 1 to 65535 after the colon");
  }
  const port = portText === undefined ? {} : { port: Number(portText) };
  const address = parseIp(where ?? "");
  if (address) return { address, ...port };
  const host = parseHostName(where ?? "");
  if (host) return { host, ...port };
  return refuse('is not an address or a host name; write "192.0.2.7", "[2001:db8::7]:10500" or "bob.example.net"');
}

function problemOfLocator(text: string): string | undefined {
  const parsed = parseAddress(text);
  if ("problem" in parsed) return parsed.problem;
  if ("host" in parsed) return undefined;
  if (isHit(parsed.address)) return `${JSON.stringify(text)} is a HIT; give the IP address or host name where it is`;
  if (!isUnicast(parsed.address)) return `${JSON.stringify(text)} is not the address of one host`;
}

/** Neither unspecified, multicast nor broadcast. */
export function isUnicast(address: IpAddress): boolean {
  return !/^(0\.|::$|ff[0-9a-f]{2}:|2(2[4-9]|3\d)\.|255\.255\.255\.255$)/.test(address);
}

function problemOfUrl(text: string): string | undefined {
  if (text.includes("@")) return "a wss:// address takes no user or password";
  const url = text.length <= MAX_URL_LENGTH && !/[\s?#]/.test(text) && isWebSocketUrl(text) && URL.parse(text);
  if (!url || url.href.length > MAX_URL_LENGTH) {
    return `${JSON.stringify(text.slice(0, MAX_URL_LENGTH))} is not of the form "wss://HOST[:PORT][/PATH]"`;
  }
  return problemOfLocator(url.host);
}

/** Without the brackets of an IPv6 address. */
export function hostOf(url: URL): string {
  return url.hostname.replace(/^\[|\]$/g, "");
}

/** The port of a wss:// or an http:// URL. */
export function portOf(url: URL): number {
  return Number(url.port || (url.protocol === "wss:" ? HTTPS_PORT : HTTP_PORT));
}

export function isWebSocketUrl(address: string): boolean {
  return /^wss:\/\//i.test(address);
}

/** The entries of a peer's `addresses` that are WebSockets, each in its shortest spelling. */
export function webSocketUrls(addresses: readonly string[]): string[] {
  return addresses.filter(isWebSocketUrl).flatMap((text) =>
    URL.parse(text)?.href.replace(/^(wss:..[^/]*)\/$/, "$1") ?? []
  );
}

function checkedBy(problemOf: (text: string) => string | undefined): z.ZodString {
  return z.string().trim().superRefine((text, context) => {
    const problem = problemOf(text);
    if (problem) context.addIssue(problem);
  });
}

/** An address or a host name. It stays text, which `parseAddress` is then sure to accept. */
export const LocatorSetting = checkedBy(problemOfLocator);

/** One entry of a peer's `addresses`: a `LocatorSetting`, or the URL of a WebSocket, which `parseAddress` refuses. */
export const AddressSetting = checkedBy((text) => text.includes("://") ? problemOfUrl(text) : problemOfLocator(text));

/** An internationalised host name goes into the file as ASCII, which every encoding of the file can hold. */
export function inAscii(address: string): string {
  return /^[ -~]*$/.test(address) ? address : address.replace(/^[^:]+/, domainToASCII);
}
