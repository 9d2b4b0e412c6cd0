/** The page's list of peers and members. The monitor searches it, so that a page is as small with 10,000 as with 50. */
import { type Device, presenceText, routeText } from "../status/devices.ts";
import { type Markup, markup } from "./markup.ts";
import type { NodePicture } from "./picture.ts";

export const DEVICES_PER_PAGE = 50;
const MAX_WORDS = 8;
const MAX_ROUTES_NAMED = 4;

export interface Search {
  readonly text: string;
  /** From 1. */
  readonly page: number;
}

export function parseSearch(parameters: URLSearchParams): Search {
  const page = Math.floor(Number(parameters.get("page")));
  return { text: (parameters.get("q") ?? "").slice(0, 200), page: page >= 1 ? page : 1 };
}

export function copyable(text: string | null): Markup | "" {
  return text ? markup`<button type="button" title="Copy">${text}</button>` : "";
}

function row(device: Device, routes: readonly string[]): Markup {
  const { name, ipv4, hit, groups, isHub, presence, peer } = device;
  const more = routes.length > MAX_ROUTES_NAMED ? [`${routes.length - MAX_ROUTES_NAMED} more`] : [];
  const roles = [...isHub ? ["hub"] : [], ...routes.slice(0, MAX_ROUTES_NAMED), ...more];
  const problem = presence === "unreachable" && peer?.problem ? markup`<small>${peer.problem}</small>` : "";
  const state = [presenceText(device), routeText(device)].filter(Boolean).join(", ");
  return markup`<tr><td>${copyable(name)}</td><td><span class="dot ${presence}">${state}</span>${problem}</td><td>${
    copyable(ipv4)
  }</td><td>${copyable(hit)}</td><td data-label="groups">${groups.join(", ")}</td><td data-label="offers">${
    roles.join(", ")
  }</td></tr>`;
}

export function deviceList({ devices, routes, membersProblem }: NodePicture, { text, page }: Search): Markup {
  const routed = Map.groupBy(routes, ({ gateway_hit }) => gateway_hit);
  const routesOf = ({ hit }: Device): string[] => routed.get(hit)?.map(({ subnet }) => subnet) ?? [];
  const words = text.toLowerCase().split(/\s+/).filter(Boolean).slice(0, MAX_WORDS);
  const found = words.length === 0 ? devices : devices.filter((device) => {
    const { name, hit, ipv4, groups, presence, isHub } = device;
    const facts = [
      name,
      hit,
      ipv4,
      presence,
      isHub ? "hub" : "",
      ...groups.map((g) => `group:${g}`),
      ...routesOf(device),
    ];
    const all = facts.join(" ").toLowerCase();
    return words.every((word) => all.includes(word));
  });

  const last = Math.max(1, Math.ceil(found.length / DEVICES_PER_PAGE));
  const current = Math.min(page, last);
  const link = (to: number, label: string): Markup | "" =>
    to < 1 || to > last ? "" : markup`<a href="?${`${new URLSearchParams({ q: text, page: `${to}` })}`}">${label}</a>`;
  const shown = found.slice((current - 1) * DEVICES_PER_PAGE, current * DEVICES_PER_PAGE);
  const [all, online, matching] = [devices, devices.filter(({ presence }) => presence === "online"), found]
    .map(({ length }) => length.toLocaleString("en"));
  const head = ["Name", "State", "IPv4", "HIT", "Groups", "Offers"].map((title) => markup`<th>${title}</th>`);
  return markup`<h2>Devices <small>${online} of ${all} online${
    words.length > 0 ? `, ${matching} found` : ""
  }</small></h2>
    ${membersProblem ? markup`<p>The list of members may be out of date: ${membersProblem}</p>` : ""}
    ${
    shown.length > 0
      ? markup`<table><tr>${head}</tr>${shown.map((device) => row(device, routesOf(device)))}</table>`
      : markup`<p>${devices.length > 0 ? "None matches." : "None yet."}</p>`
  }
    ${
    last > 1
      ? markup`<nav><p>Page ${current} of ${last}</p>${link(current - 1, "Previous")}${link(current + 1, "Next")}</nav>`
      : ""
  }`;
}
