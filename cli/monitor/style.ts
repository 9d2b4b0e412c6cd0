import { type Markup, markup } from "./markup.ts";

export const STYLE: Markup = markup`
:root { color-scheme: light dark; --ink: #1d2733; --faint: #5d6875; --line: #dde2e8; --card: #fff; --page: #f3f5f8 }
@media (prefers-color-scheme: dark) {
  :root { --ink: #e3e8ee; --faint: #93a0ae; --line: #323c48; --card: #1a212a; --page: #11161c }
}
* { box-sizing: border-box }
body { margin: 0 auto; padding: 12px 24px; max-width: 1400px; font: 14px system-ui, sans-serif; color: var(--ink);
  background: var(--page); overflow-wrap: anywhere }
main { display: grid; gap: 12px; grid-template-columns: repeat(2, minmax(0, 1fr)) }
header, form, .wide, .problem { grid-column: 1 / -1 }
h1 { font-size: 24px; margin: 8px 0 2px } header p { display: flex; flex-wrap: wrap; gap: 0 14px; align-items: baseline }
h2 { font-size: 14px; margin: 0 0 8px } h2 small { font-weight: 400; color: var(--faint) }
table + h2, p + h2 { margin-top: 14px } .wide svg { max-width: 640px; margin-bottom: 8px }
section { background: var(--card); border: 1px solid var(--line); border-radius: 8px; padding: 12px 16px }
.problem { background: #c62f3e; color: #fff; padding: 10px 16px; border-radius: 8px }
input { width: 100%; font: inherit; font-size: 16px; padding: 8px 12px; color: inherit; background: var(--card);
  border: 1px solid var(--line); border-radius: 8px }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums }
th { text-align: left; font-weight: 400; color: var(--faint); border-bottom: 1px solid var(--line) }
th, td { padding: 3px 14px 3px 0; vertical-align: baseline } th, td + td button { white-space: nowrap }
td small { display: block }
p, td small { color: var(--faint); margin: 0 } nav { display: flex; gap: 16px; margin-top: 8px } a { color: #2f74d0 }
button { all: unset; cursor: copy; user-select: text; font: 13px ui-monospace, monospace; position: relative; padding: 2px 0 }
button:hover, button:focus-visible { text-decoration: underline } td:first-child button { font: 600 14px system-ui, sans-serif }
.copied::after { content: "copied"; position: absolute; left: 0; bottom: 100%; padding: 2px 6px; border-radius: 4px;
  font: 12px system-ui, sans-serif; white-space: nowrap; background: var(--ink); color: var(--card) }
.dot::before { content: ""; display: inline-block; width: 8px; height: 8px; margin-right: 6px; border-radius: 50%;
  background: #aab3bd }
.online::before { background: #1d9a6c } .idle::before, .connecting::before { background: #e08a1e }
.unreachable::before { background: #c62f3e }
svg { display: block; width: 100% } text { fill: var(--ink); font-size: 13px } .small { fill: var(--faint); font-size: 10.5px }
circle { fill: currentColor } .absent { fill: none; stroke: var(--faint) }
path, polyline { fill: none; stroke: currentColor; stroke-width: 1.8; stroke-linejoin: round }
.grid { stroke: var(--line); stroke-width: 1 } .way { stroke-width: 1; stroke-dasharray: 5 3 }
.used { stroke-width: 3; stroke-dasharray: none } .untested { stroke: var(--faint); stroke-dasharray: 1 3 }
.dead, .path-failed { color: #c62f3e } .local-change, .peer-moved { color: #2f74d0 } .better-path { color: #1d9a6c }
.path-degraded { color: #e08a1e } .key { color: var(--ink); margin-right: 12px; font-size: 12px; white-space: nowrap }
.c0 { color: #2f74d0 } .c1 { color: #e08a1e } .c2 { color: #1d9a6c } .c3 { color: #9257cf }
.c4 { color: #1aa3b8 } .c5 { color: #d1569b } .c6 { color: #8a9a1d } .c7 { color: #96694a }
@media (max-width: 900px) {
  main { grid-template-columns: minmax(0, 1fr) }
  table, tbody { display: block } tr:first-child, td:empty { display: none }
  tr { display: flex; flex-wrap: wrap; gap: 0 12px; padding: 6px 0; border-top: 1px solid var(--line); align-items: baseline }
  tr:has(> td:first-child:empty) { border: 0; padding-top: 0 }
  td { padding: 1px 0; min-width: 0 } td + td button { white-space: normal } td:first-child { font-weight: 600 }
  td[data-label]::before { content: attr(data-label) " "; color: var(--faint) }
}
@media (max-width: 600px) {
  body { padding: 8px } section { padding: 10px 12px } .map { display: none } .small { font-size: 17px }
  button { padding: 4px 0 }
}`;
