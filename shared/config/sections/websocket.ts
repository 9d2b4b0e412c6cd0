import { z } from "zod";
import type { Endpoint } from "../../net/path.ts";
import { HTTPS_PORT, parseAddress } from "../address.ts";

/** Where `listen` says to listen, unless that is "off". */
export function listenEndpoint(text: string): Endpoint | undefined {
  const parsed = parseAddress(text);
  return "address" in parsed ? { address: parsed.address, port: parsed.port ?? HTTPS_PORT } : undefined;
}

/** Reads a proxy as curl does, where the scheme may be left out. A problem never quotes it, since it may hold a password. */
export function parseProxy(text: string): URL | { problem: string } {
  const url = URL.parse(text.includes("://") ? text : `http://${text}`);
  if (url?.protocol === "http:" && url.pathname === "/" && !url.search && !url.hash) return url;
  return {
    problem: 'must be like "http://HOST:PORT" or "http://USER:PASSWORD@HOST:PORT", with / ? and # as %2F %3F and %23',
  };
}

/** The value of `proxy` as it may be shown. */
export function withoutCredentials(proxy: string): string {
  return proxy.replace(/^(http:\/\/)?.*@/is, "$1***@");
}

export const WebSocketSection = z.strictObject({
  listen: z.string().trim().refine((text) => text === "off" || listenEndpoint(text), {
    error: ({ input }) => `${JSON.stringify(input)} is not an IP address and a port; write "[::]:443" or "off"`,
  }).default("off"),
  /** An HTTP proxy, or "off". Without it, HTTPS_PROXY decides. */
  proxy: z.string().trim().superRefine((text, context) => {
    const parsed = parseProxy(text);
    if ("problem" in parsed) context.addIssue(parsed.problem);
  }).optional(),
});
