import { type Markup, markup } from "./markup.ts";

/** The monitor draws everything and does the searching. The page only fetches itself again, and copies. */
export const SCRIPT: Markup = markup`
const main = document.querySelector("main"), search = document.querySelector("input");
let latest = 0, stillUntil = 0;

async function refresh() {
  const turn = ++latest;
  const page = await fetch(location.href).then((response) => response.text()).catch(() => "");
  if (turn !== latest) return;
  const fresh = new DOMParser().parseFromString(page, "text/html");
  const parts = [...fresh.querySelector("main")?.children ?? []];
  document.querySelector("#gone").hidden = parts.length > 0;
  if (parts.length === 0) return;
  document.title = fresh.title;
  // The search field, and each part that has not changed, keep their place and so their focus.
  const kept = new Set();
  let previous;
  for (const part of parts) {
    const old = document.getElementById(part.id);
    const shown = old && (part.id === "search" || old.isEqualNode(part)) ? old : part;
    if (shown === part) old ? old.replaceWith(part) : previous ? previous.after(part) : main.prepend(part);
    kept.add(previous = shown);
  }
  for (const child of [...main.children]) if (!kept.has(child)) child.remove();
}

search.addEventListener("input", () => {
  history.replaceState(null, "", "?" + new URLSearchParams({ q: search.value }));
  refresh();
});

// The clipboard's own interface is missing on a page that comes over plain HTTP from another host.
main.addEventListener("click", ({ target }) => {
  if (target.tagName !== "BUTTON") return;
  getSelection().selectAllChildren(target);
  if (!document.execCommand("copy")) return;
  getSelection().removeAllRanges();
  target.classList.add("copied");
  stillUntil = Date.now() + 1000;
  setTimeout(() => target.removeAttribute("class"), 1000);
});
main.addEventListener("pointerdown", () => stillUntil = Date.now() + 1000);

(async () => {
  for (;;) {
    await new Promise((resolve) => setTimeout(resolve, 1000));
    const isInUse = Date.now() < stillUntil || main.querySelector(":is(button, a):focus-visible") ||
      (document.activeElement !== search && !getSelection().isCollapsed);
    if (!document.hidden && !isInUse) await refresh();
  }
})();`;
