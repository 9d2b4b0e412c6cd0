/** Networks that let out only TCP 443, or only what their proxy carries. A gateway is a `lab.router` or a `lab.nat`. */
import type { Host } from "../../../cli/sandbox/host.ts";
import type { HipNode } from "../../../cli/sandbox/node.ts";
import type { Process } from "../../../cli/sandbox/process.ts";
import { until } from "../../../cli/sandbox/until.ts";

const PROXY_PORT = 3128;

/** The rules see what passes the gateway, in both directions. */
function passOnly(gateway: Host, rules?: string): Promise<void> {
  const chain = `chain passing { type filter hook forward priority filter - 1; policy drop; ${rules} }`;
  return gateway.nft(
    `add table inet tcp_only\ndelete table inet tcp_only\n${
      rules === undefined ? "" : `table inet tcp_only {\n${chain}\n}`
    }`,
  );
}

/** Drops, without a sign, all that passes the gateway but TCP 443. */
export function onlyHttps(gateway: Host): Promise<void> {
  return passOnly(gateway, "tcp dport 443 accept; tcp sport 443 accept;");
}

/** Undoes `onlyHttps` and `onlyProxy`. A proxy keeps running. */
export function openUp(gateway: Host): Promise<void> {
  return passOnly(gateway);
}

/** Drops all that passes the gateway, so that only a proxy on it leads out. */
export function closeUp(gateway: Host): Promise<void> {
  return passOnly(gateway, "");
}

export interface Proxy {
  /** With the credentials, for `websocket.proxy` or HTTPS_PROXY. */
  readonly url: string;
  readonly process: Process;
}

/** Starts Debian's tinyproxy at the address of the gateway's uplink. It allows CONNECT to port 443 only. */
export async function startProxy(gateway: Host, credentials?: { user: string; password: string }): Promise<Proxy> {
  const lines = [`Port ${PROXY_PORT}`, "Listen 0.0.0.0", "ConnectPort 443", "LogLevel Info", "Timeout 600"];
  if (credentials) lines.push(`BasicAuth ${credentials.user} ${credentials.password}`);
  Deno.writeTextFileSync(gateway.path("tinyproxy.conf"), `${lines.join("\n")}\n`);
  // A NAT of the lab drops its own traffic on its uplink.
  await gateway.nft(`table inet nat {\nchain local {\n}\nchain replying {\n}\n}
    insert rule inet nat local tcp sport 443 accept
    insert rule inet nat replying tcp dport 443 accept`);
  const process = gateway.spawn(["tinyproxy", "-d", "-c", gateway.path("tinyproxy.conf")]);
  await process.waitFor(/Accepting connections/);
  const user = credentials ? `${credentials.user}:${credentials.password}@` : "";
  return { url: `http://${user}${gateway.links[0].v4}:${PROXY_PORT}`, process };
}

/** A network whose only way out is a proxy on its gateway. */
export async function onlyProxy(gateway: Host, credentials?: { user: string; password: string }): Promise<Proxy> {
  await closeUp(gateway);
  return startProxy(gateway, credentials);
}

/** Waits until `status` says that the working path to a peer is of that kind, and returns its remote end. */
export function untilOver(kind: "udp" | "websocket", node: HipNode, peer: HipNode): Promise<string> {
  return until(`${node.name} to reach ${peer.name} over ${kind}`, async () => {
    const paths = (await node.peer(peer))?.paths as {
      remote: string;
      in_use: boolean;
      state: string;
      websocket: boolean;
    }[];
    const path = paths?.find(({ in_use, state }) => in_use && state !== "dead");
    return path?.websocket === (kind === "websocket") && path.remote;
  }, { every: 300, timeout: 60_000 });
}
