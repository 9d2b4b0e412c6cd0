import { printable } from "../../shared/runtime/printable.ts";

/** HTML or SVG that is safe to send. Only `markup` makes one, so a string can never be taken for it. */
class Markup {
  constructor(readonly source: string) {}
}
export type { Markup };

type Part = string | number | Markup | readonly Part[];

function render(part: Part): string {
  if (part instanceof Markup) return part.source;
  if (typeof part === "number") return String(Math.round(10 * part) / 10);
  if (typeof part === "string") return printable(part).replace(/[&<>"']/g, (sign) => `&#${sign.charCodeAt(0)};`);
  return part.map(render).join("");
}

/** A template whose strings stay text, in an element as in a quoted attribute. */
export function markup(literals: TemplateStringsArray, ...parts: Part[]): Markup {
  return new Markup(literals.reduce((source, literal, i) => source + render(parts[i - 1]) + literal));
}
