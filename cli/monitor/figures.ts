import type { Millis } from "../../shared/runtime/clock.ts";
import { duration } from "../console/output.ts";
import { type Markup, markup } from "./markup.ts";
import { HISTORY, type NodePicture, type PeerPicture, type Picture, type Sample } from "./picture.ts";
import { bitRate, describePath } from "./tables.ts";

/** Each drawn peer needs a colour of its own, and the style sheet has this many. */
const MAX_DRAWN_PEERS = 8;
const MAX_DRAWN_PATHS = 4;

/** The busiest peers, in an order that keeps each one's colour while the traffic changes. */
function drawn({ peers }: NodePicture): PeerPicture[] {
  return peers.slice(0, MAX_DRAWN_PEERS).sort((a, b) => a.label.localeCompare(b.label));
}

function shorten(text: string, most: number): string {
  return text.length > most ? `${text.slice(0, most - 1)}…` : text;
}

/** The node on the left, its peers on the right, and a line for each path between them. */
export function peerMap(node: NodePicture): Markup {
  const [LANE, PADDING, LEFT, BEND, RIGHT, WIDTH] = [22, 14, 60, 170, 440, 600];
  let height = 0;
  const rows = drawn(node).map((peer) => {
    const paths = peer.paths.slice(0, MAX_DRAWN_PATHS);
    const top = height + LANE;
    height += LANE * Math.max(1, paths.length) + PADDING;
    return { peer, paths, top, middle: top + LANE * Math.max(0, paths.length - 1) / 2 };
  });
  const own = (height + LANE - PADDING) / 2;
  const shapes = rows.map(({ peer, paths, top, middle }, i) => {
    const lines = paths.map((path, lane) => {
      const y = top + lane * LANE;
      const curve = markup`M${LEFT} ${own} C${BEND - 50} ${own} ${BEND - 60} ${y} ${BEND} ${y} H${RIGHT - 40} C${
        RIGHT - 20
      } ${y} ${RIGHT - 20} ${middle} ${RIGHT} ${middle}`;
      return markup`<path class="way ${path.in_use ? "used" : path.state}" d="${curve}"/>
        <text x="${BEND}" y="${y - 5}" class="small">${shorten(describePath(path), 42)}</text>`;
    });
    return markup`<g class="c${i}">${lines}<circle cx="${RIGHT}" cy="${middle}" r="7" class="${
      peer.esp_suite ? "" : "absent"
    }"/>
      <text x="${RIGHT + 14}" y="${middle + 4}"><title>${peer.hit}</title>${shorten(peer.label, 20)}</text></g>`;
  });
  return markup`<svg role="img" aria-label="Map of peers and paths" viewBox="0 0 ${WIDTH} ${
    Math.max(height + 10, 60)
  }">${shapes}
    <circle cx="${LEFT}" cy="${Math.max(own, 20)}" r="10"/>
    <text x="${LEFT}" y="${Math.max(own, 20) + 26}" text-anchor="middle">${shorten(node.name, 14)}</text></svg>`;
}

const PLOT = { left: 104, right: 586, top: 14, bottom: 130 };

const across = (at: Millis, now: Millis): number =>
  PLOT.right - (PLOT.right - PLOT.left) * Math.max(0, now - at) / HISTORY;

function timeAxis(y: number): Markup[] {
  return [1, 0.75, 0.5, 0.25, 0].map((share) => {
    const label = share ? `−${share * HISTORY / 1000} s` : "now";
    return markup`<text class="small" text-anchor="middle" x="${across(0, share * HISTORY)}" y="${y}">${label}</text>`;
  });
}

/** The least of 1, 2, 5, 10, 20, ... that holds the value. */
function ceiling(value: number): number {
  const decade = 10 ** Math.floor(Math.log10(value));
  return decade * ([1, 2, 5].find((step) => step * decade >= value) ?? 10);
}

interface Quantity {
  readonly name: string;
  /** The top of the vertical axis is at least this value, so that noise on an idle link looks small. */
  readonly least: number;
  of(sample: Sample): number | null;
  format(value: number): string;
}

export const throughput: Quantity = {
  name: "Throughput",
  least: 1000,
  of: (s) => s.sent + s.received,
  format: bitRate,
};
export const roundTrip: Quantity = { name: "Round trip", least: 0.1, of: (s) => s.roundTrip, format: duration };

/** One line for each drawn peer. */
export function plot(node: NodePicture, quantity: Quantity, now: Millis): Markup {
  const peers = drawn(node);
  const most = ceiling(
    Math.max(quantity.least, ...peers.flatMap(({ samples }) => samples.map((s) => quantity.of(s) ?? 0))),
  );
  const up = (value: number): number => PLOT.bottom - (PLOT.bottom - PLOT.top) * value / most;
  const grid = [0, most / 2, most].map((value) =>
    markup`<path class="grid" d="M${PLOT.left} ${up(value)} H${PLOT.right}"/>
      <text class="small" text-anchor="end" x="${PLOT.left - 6}" y="${up(value) + 4}">${quantity.format(value)}</text>`
  );
  const lines = peers.map(({ samples, label, esp_suite }, i) => {
    const points = samples.flatMap((sample) => {
      const value = quantity.of(sample);
      return value === null || !esp_suite ? [] : markup`${across(sample.at, now)},${up(value)} `;
    });
    return markup`<polyline class="c${i}" points="${points}"><title>${label}</title></polyline>`;
  });
  return markup`<svg role="img" aria-label="${quantity.name}" viewBox="0 0 610 160">${grid}${
    timeAxis(154)
  }${lines}</svg>`;
}

/** Says whose each colour is, where the map is not shown. */
export function legend(node: NodePicture): Markup[] {
  return drawn(node).map(({ label, esp_suite }, i) =>
    esp_suite ? markup`<span class="key"><b class="c${i}">●</b> ${shorten(label, 20)}</span> ` : markup``
  );
}

export function timeline({ handovers, now }: Picture): Markup {
  const marks = handovers.filter(({ at }) => at >= now - HISTORY).map(({ at, peer, reason }) =>
    markup`<circle class="${reason}" cx="${across(at, now)}" cy="14" r="5"><title>${peer}: ${reason}</title></circle>`
  );
  return markup`<svg role="img" aria-label="Timeline of handovers" viewBox="0 0 610 42">
    <path class="grid" d="M${PLOT.left} 14 H${PLOT.right}"/>${timeAxis(36)}${marks}</svg>`;
}
