import { createHash } from "node:crypto";
import { copyable, deviceList, type Search } from "./device_list.ts";
import { legend, peerMap, plot, roundTrip, throughput, timeline } from "./figures.ts";
import { type Markup, markup } from "./markup.ts";
import type { NodePicture, Picture } from "./picture.ts";
import { SCRIPT } from "./script.ts";
import { STYLE } from "./style.ts";
import {
  callerTable,
  dropTable,
  handoverTable,
  hubTable,
  peerTable,
  replicaTable,
  routeTable,
  type Table,
} from "./tables.ts";

const LISTED_HANDOVERS = 12;
const LISTED_CONNECTIONS = 20;

/** On a narrow screen a table has no heading, so a cell that would be a riddle without it carries it. */
const LABELLED = ["Sending", "Receiving", "Round trip", "Process", "Up for", "Gateway", "Standby", "From", "To"];

const hash = ({ source }: Markup): string => `'sha256-${createHash("sha256").update(source).digest("base64")}'`;

/** Nothing runs or loads but the page's own script and style. */
export const CONTENT_SECURITY_POLICY = `default-src 'none'; connect-src 'self'; img-src data:; script-src ${
  hash(SCRIPT)
}; style-src ${hash(STYLE)}`;

function table([head, ...rows]: Table, otherwise = ""): Markup {
  if (rows.length === 0) return markup`<p>${otherwise}</p>`;
  const cell = (text: string, i: number): Markup =>
    LABELLED.includes(head[i])
      ? markup`<td data-label="${head[i].toLowerCase()}">${text}</td>`
      : markup`<td>${text}</td>`;
  const body = rows.map((row) => markup`<tr>${row.map(cell)}</tr>`);
  return markup`<table><tr>${head.map((title) => markup`<th>${title}</th>`)}</tr>${body}</table>`;
}

function identity({ networks, lsi, hit }: NodePicture): Markup[] {
  if (networks.length === 0) return [markup`<p>${copyable(lsi)}${copyable(hit)}</p>`];
  return networks.map(({ membership: { dns_name, ipv4, groups } }, i) =>
    markup`<p>${copyable(dns_name)}${copyable(ipv4)}${i === 0 ? copyable(hit) : ""}${
      groups.map((group) => markup`<span>group:${group}</span>`)
    }</p>`
  );
}

/** Each part has an id, by which the page's script finds the one that it replaces. */
function nodeHead(node: NodePicture): Markup {
  return markup`<header id="head-${node.node}"><h1>${node.name}</h1>${identity(node)}</header>
    ${node.problems.map((problem, i) => markup`<p id="problem-${i}-${node.node}" class="problem">${problem}</p>`)}`;
}

function nodeSections(node: NodePicture, { now }: Picture, search: Search): Markup {
  const section = (id: string, kind: string, content: Markup): Markup =>
    markup`<section id="${id}-${node.node}" class="${kind}">${content}</section>`;
  const ifAny = (id: string, kind: string, title: string, rows: Table): Markup | "" =>
    rows.length > 1 ? section(id, kind, markup`<h2>${title}</h2>${table(rows)}`) : "";
  const [hubs, routes] = [hubTable(node), routeTable(node)];
  const half = hubs.length > 1 && routes.length > 1 ? "" : "wide";
  const connections = peerTable(
    { ...node, peers: node.peers.filter(({ esp_suite }) => esp_suite) },
    LISTED_CONNECTIONS,
  );
  return markup`${[
    section("devices", "wide", deviceList(node, search)),
    ifAny("callers", "wide", "Turned away", callerTable(node)),
    ifAny("hubs", half, "Hubs", hubs),
    ifAny("routes", half, "Routes", routes),
    ifAny("connections", "wide", "Connections", connections),
    section(
      "throughput",
      "",
      markup`<h2>Throughput <small>both directions</small></h2>${plot(node, throughput, now)}${legend(node)}`,
    ),
    section("round-trip", "", markup`<h2>Round trip</h2>${plot(node, roundTrip, now)}`),
    section(
      "map",
      "map",
      markup`<h2>Paths <small>solid: in use, dashed: spare, red: dead</small></h2>${peerMap(node)}`,
    ),
    section(
      "services",
      "",
      markup`<h2>Services</h2>${table(replicaTable(node), "None answers.")}
      <h2>Drops</h2>${table(dropTable(node), "Nothing has been dropped.")}`,
    ),
  ]}`;
}

/** One document that needs nothing from anywhere else. */
export function renderPage(picture: Picture, search: Search = { text: "", page: 1 }): string {
  const [first, ...others] = picture.nodes;
  return markup`<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<title>${first ? `${first.name} - ` : ""}hipnet monitor</title><link rel="icon" href="data:,"><style>${STYLE}</style>
<p id="gone" class="problem" hidden>The monitor does not answer. This is the last that it showed.</p>
<main>${picture.problem ? markup`<p id="lost" class="problem">${picture.problem}</p>` : ""}
  ${first ? nodeHead(first) : ""}
  <form id="search" role="search"><input name="q" type="search" value="${search.text}" autocomplete="off"
    autocapitalize="none" aria-label="Search devices" placeholder="Search by name, address, group or state"></form>
  ${first ? nodeSections(first, picture, search) : ""}
  ${others.map((node) => [nodeHead(node), nodeSections(node, picture, search)])}
  <section id="handovers" class="wide"><h2>Handovers</h2>${timeline(picture)}
    ${table(handoverTable(picture, LISTED_HANDOVERS), "None since the monitor started.")}</section>
</main>
<script>${SCRIPT}</script></html>`.source;
}
