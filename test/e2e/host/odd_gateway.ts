/**
 * Asks gateways that behave oddly for a mapping, and prints what came of each as JSON. It runs on a lab host, where
 * 127.0.0.2 plays the gateway and 127.0.0.3 another machine.
 */
import dgram from "node:dgram";
import { once } from "node:events";
import { SystemGateway } from "../../../services/mobility/host/port_mapping/system_gateway.ts";
import { ip } from "../../sim/rig/datagram.ts";

const [GATEWAY, OTHER] = [ip("127.0.0.2"), ip("127.0.0.3")];
const ELSEWHERE = `http://${OTHER}:5000/`;

interface Oddity {
  location?: string;
  /** Who answers the search. */
  answerer?: string;
  description?(): Response;
  outer?: string;
  /** The error code for a request to add a mapping, if any. */
  refusal?(body: string): number | false;
}

const described = (control = "/control", base = "") =>
  new Response(`<root xmlns="urn:schemas-upnp-org:device-1-0">${base}<device><serviceList><service>
    <serviceType>urn:schemas-upnp-org:service:WANPPPConnection:1</serviceType><controlURL>${control}</controlURL>
  </service></serviceList></device></root>`);
const stream = (pull: (to: ReadableStreamDefaultController) => unknown) =>
  new Response(new ReadableStream({ pull } as UnderlyingDefaultSource));

const oddities: Record<string, Oddity> = {
  "port taken": { refusal: (body) => body.includes("<NewExternalPort>10500<") && 718 },
  "permanent leases": { refusal: (body) => !body.includes("<NewLeaseDuration>0<") && 725 },
  "all ports taken": { refusal: () => 718 },
  "second NAT": { outer: "100.64.0.9" },
  "loopback outside": { outer: "127.0.0.1" },
  "foreign location": { location: ELSEWHERE },
  "disguised location": { location: `http://${GATEWAY}@${OTHER}:5000/` },
  "foreign control": { description: () => described(ELSEWHERE) },
  "foreign base": { description: () => described("/control", `<URLBase>${ELSEWHERE}</URLBase>`) },
  "redirection": { description: () => Response.redirect(ELSEWHERE) },
  "foreign answerer": { answerer: OTHER },
  "endless": { description: () => stream((to) => to.enqueue(new Uint8Array(4096))) },
  "stalled": { description: () => stream(() => new Promise(() => {})) },
  "not XML": { description: () => new Response("<<") },
};

let oddity: Oddity;
let actions: string[];
let strayRequests = 0;

async function listen(address: string, port: number) {
  const socket = dgram.createSocket("udp4").bind(port, address);
  await once(socket, "listening");
  return socket;
}
const [pcp, ssdp, foreign] = [await listen(GATEWAY, 5351), await listen(GATEWAY, 1900), await listen(OTHER, 1900)];
pcp.on("message", (_, from) => pcp.send(Uint8Array.of(0, 0, 0, 1, 0, 0, 0, 0), from.port, from.address));
ssdp.on("message", (_, from) => {
  const answer = `HTTP/1.1 200 OK\r\nLocation: ${oddity.location ?? `http://${GATEWAY}:5000/`}\r\n\r\n`;
  (oddity.answerer ? foreign : ssdp).send(answer, from.port, from.address);
});
Deno.serve({ hostname: OTHER, port: 5000, onListen() {} }, () => new Response(`${++strayRequests}`));
Deno.serve({ hostname: GATEWAY, port: 5000, onListen() {} }, async (request) => {
  if (request.method === "GET") return (oddity.description ?? described)();
  actions.push(/#(\w+)/.exec(request.headers.get("SOAPAction")!)![1]);
  const code = actions.at(-1) === "AddPortMapping" && oddity.refusal?.(await request.text());
  if (code) return new Response(`<UPnPError><errorCode>${code}</errorCode></UPnPError>`, { status: 500 });
  return new Response(`<r><NewExternalIPAddress>${oddity.outer ?? "203.0.113.5"}</NewExternalIPAddress></r>`);
});

const results: Record<string, string> = {};
for (const name in oddities) {
  [oddity, actions] = [oddities[name], []];
  const inner = { address: ip("127.0.0.1"), port: 10500 };
  const gateway = new SystemGateway({ gateway: GATEWAY, inner }, new Uint8Array(32), () => {});
  const outcome = await gateway.map();
  const text = "problem" in outcome ? outcome.problem.split("UPnP: ")[1] : `mapped to ${outcome.outer.port}`;
  results[name] = `${text} [${actions.slice(1).join(" ").replaceAll("PortMapping", "")}]`;
  await gateway.release();
}
console.log(JSON.stringify({ results, strayRequests }));
Deno.exit();
