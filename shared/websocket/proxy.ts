/** The way out through an HTTP proxy (RFC 9110 §9.3.6). No error from here holds a credential or the proxy's own words. */
import { Buffer } from "node:buffer";
import { once } from "node:events";
import { STATUS_CODES } from "node:http";
import type { Socket } from "node:net";
import { unescape } from "node:querystring";
import { hostOf } from "../config/address.ts";
import { parseProxy } from "../config/sections/websocket.ts";

const MAX_ANSWER_BYTES = 16_384;
const AUTHENTICATION_REQUIRED = 407;

type Environment = (name: string) => string | undefined;

/** The proxy for a URL: that of the setting, or else that of HTTPS_PROXY unless NO_PROXY names the host. */
export function proxyFor(url: URL, setting: string | undefined, env: Environment): URL | undefined {
  const either = (name: string): string => (env(name.toLowerCase()) || env(name) || "").trim();
  const host = hostOf(url);
  const isExempt = either("NO_PROXY").toLowerCase().split(/[\s,]+/).some((entry) =>
    entry === "*" || `.${host}`.endsWith(`.${entry.replace(/^\*?\./, "")}`)
  );
  const text = setting ?? (isExempt ? "" : either("HTTPS_PROXY"));
  if (text === "" || text === "off") return undefined;
  const proxy = parseProxy(text);
  if ("problem" in proxy) throw new Error(`HTTPS_PROXY ${proxy.problem}`);
  return proxy;
}

/** Has the proxy at the other end of `socket` join it to `target`, which is HOST:PORT. */
export async function tunnel(socket: Socket, proxy: URL, target: string, signal: AbortSignal): Promise<void> {
  const credentials = proxy.username && Buffer.from(unescape(`${proxy.username}:${proxy.password}`)).toString("base64");
  const authorization = credentials && `Proxy-Authorization: Basic ${credentials}\r\n`;
  socket.write(`CONNECT ${target} HTTP/1.1\r\nHost: ${target}\r\n${authorization}\r\n`);
  // In TLS the client speaks first, so nothing follows the answer.
  let answer = "";
  while (!/\n\r?\n/.test(answer) && answer.length < MAX_ANSWER_BYTES && !socket.readableEnded) {
    await once(socket, "readable", { signal });
    const chunk: Buffer | null = socket.read();
    if (!chunk) break;
    answer += chunk.toString("latin1");
  }
  const problem = refusalIn(answer, Boolean(credentials));
  if (problem) throw new Error(problem);
}

/** Why a proxy's answer to CONNECT is not a yes. */
export function refusalIn(answer: string, hadCredentials: boolean): string | undefined {
  const status = Number(/^HTTP\/1\.[01] (\d{3})\b/.exec(answer)?.[1]);
  if (!status) return "its answer is not HTTP";
  if (status >= 200 && status < 300) return undefined;
  const refusal = `it answers ${status} ${STATUS_CODES[status] ?? ""}`.trim();
  // Tinyproxy answers a wrong password with 401.
  if (status !== AUTHENTICATION_REQUIRED && status !== 401) return refusal;
  return `${refusal}; ${
    hadCredentials ? "check the user and the password" : 'write it as "http://USER:PASSWORD@HOST:PORT"'
  }`;
}
