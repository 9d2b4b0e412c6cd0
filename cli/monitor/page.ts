import { createHash } from "node:crypto";
import { peerMap, plot, roundTrip, throughput, timeline } from "./figures.ts";
import { type Markup, markup } from "./markup.ts";
import type { NodePicture, Picture } from "./picture.ts";
import { dropTable, handoverTable, peerTable, replicaTable, type Table } from "./tables.ts";

const LISTED_HANDOVERS = 12;

const STYLE = markup`
:root { color-scheme: light dark; --ink: #1d2733; --faint: #66727f; --line: #dde2e8; --card: #fff; --page: #f3f5f8 }
@media (prefers-color-scheme: dark) {
  :root { --ink: #e3e8ee; --faint: #93a0ae; --line: #323c48; --card: #1a212a; --page: #11161c }
}
body { margin: 0 auto; padding: 12px 24px; max-width: 1400px; font: 14px system-ui, sans-serif; color: var(--ink);
  background: var(--page) }
main { display: grid; gap: 12px; grid-template-columns: repeat(2, minmax(0, 1fr)) }
@media (max-width: 900px) { main { grid-template-columns: minmax(0, 1fr) } }
h1 { font-size: 20px; margin: 8px 0 0 } h1 small { font: 14px ui-monospace, monospace; color: var(--faint) }
h2 { font-size: 14px; margin: 0 0 8px } h2 small { font-weight: 400; color: var(--faint) }
table + h2, p + h2 { margin-top: 14px } .wide svg { max-width: 640px; margin-bottom: 8px }
h1, .wide, .problem { grid-column: 1 / -1 }
section { background: var(--card); border: 1px solid var(--line); border-radius: 8px; padding: 12px 16px; overflow: auto }
.problem { background: #c62f3e; color: #fff; padding: 10px 16px; border-radius: 8px }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums }
th { text-align: left; font-weight: 400; color: var(--faint); border-bottom: 1px solid var(--line) }
th, td { padding: 3px 14px 3px 0 } p { color: var(--faint); margin: 0 }
svg { display: block; width: 100% } text { fill: var(--ink); font-size: 13px } .small { fill: var(--faint); font-size: 10.5px }
circle { fill: currentColor } .absent { fill: none; stroke: var(--faint) }
path, polyline { fill: none; stroke: currentColor; stroke-width: 1.8; stroke-linejoin: round }
.grid { stroke: var(--line); stroke-width: 1 } .way { stroke-width: 1; stroke-dasharray: 5 3 }
.used { stroke-width: 3; stroke-dasharray: none } .untested { stroke: var(--faint); stroke-dasharray: 1 3 }
.dead, .path-failed { color: #c62f3e } .local-change, .peer-moved { color: #2f74d0 } .better-path { color: #1d9a6c }
.c0 { color: #2f74d0 } .c1 { color: #e08a1e } .c2 { color: #1d9a6c } .c3 { color: #9257cf }
.c4 { color: #1aa3b8 } .c5 { color: #d1569b } .c6 { color: #8a9a1d } .c7 { color: #96694a }`;

/** The monitor draws everything; the page only fetches itself again. */
const SCRIPT = markup`
(async () => {
  for (;;) {
    await new Promise((resolve) => setTimeout(resolve, 1000));
    if (document.hidden || !getSelection().isCollapsed) continue;
    const page = await fetch(location.href).then((response) => response.text()).catch(() => "");
    const main = new DOMParser().parseFromString(page, "text/html").querySelector("main");
    document.querySelector("#gone").hidden = Boolean(main);
    if (main) document.querySelector("main").replaceWith(main);
  }
})();`;

const hash = ({ source }: Markup): string => `'sha256-${createHash("sha256").update(source).digest("base64")}'`;

/** Nothing runs or loads but the page's own script and style. */
export const CONTENT_SECURITY_POLICY = `default-src 'none'; connect-src 'self'; img-src data:; script-src ${
  hash(SCRIPT)
}; style-src ${hash(STYLE)}`;

function table([head, ...rows]: Table, otherwise: string): Markup {
  if (rows.length === 0) return markup`<p>${otherwise}</p>`;
  const body = rows.map((row) => markup`<tr>${row.map((cell) => markup`<td>${cell}</td>`)}</tr>`);
  return markup`<table><tr>${head.map((cell) => markup`<th>${cell}</th>`)}</tr>${body}</table>`;
}

function nodeSections(node: NodePicture, { now }: Picture): Markup {
  return markup`<h1>${node.node} <small>${node.hit ?? ""}</small></h1>
    ${node.problems.map((problem) => markup`<p class="problem wide">${problem}</p>`)}
    <section><h2>Paths <small>solid: in use, dashed: spare, red: dead</small></h2>${peerMap(node)}</section>
    <section><h2>Services</h2>${table(replicaTable(node), "None answers.")}
      <h2>Drops</h2>${table(dropTable(node), "Nothing has been dropped.")}</section>
    <section><h2>Throughput <small>both directions</small></h2>${plot(node, throughput, now)}</section>
    <section><h2>Round trip</h2>${plot(node, roundTrip, now)}</section>
    <section class="wide"><h2>Peers</h2>${table(peerTable(node), "None yet.")}</section>`;
}

/** One document that needs nothing from anywhere else. */
export function renderPage(picture: Picture): string {
  return markup`<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<title>hipnet monitor</title><link rel="icon" href="data:,"><style>${STYLE}</style>
<p id="gone" class="problem" hidden>The monitor does not answer. This is the last that it showed.</p>
<main>${picture.problem ? markup`<p class="problem">${picture.problem}</p>` : ""}
  ${picture.nodes.map((node) => nodeSections(node, picture))}
  <section class="wide"><h2>Handovers</h2>${timeline(picture)}
    ${table(handoverTable(picture, LISTED_HANDOVERS), "None since the monitor started.")}</section>
</main>
<script>${SCRIPT}</script></html>`.source;
}
