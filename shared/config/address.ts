import { domainToASCII } from "node:url";
import { z } from "zod";
import { isHit } from "../net/hit.ts";
import { type IpAddress, parseIp } from "../net/ip.ts";

/** An IP address or a host name, with the port if one was written. */
export type Address = ({ address: IpAddress } | { host: string }) & { port?: number };

const MAX_NAME_LENGTH = 253;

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

/** One entry of a peer's `addresses`. It stays text, which `parseAddress` is then sure to accept. */
export const AddressSetting = z.string().trim().superRefine((text, context) => {
  const problem = problemOfLocator(text);
  if (problem) context.addIssue(problem);
});
