import { createRequire } from "node:module";
import type * as Toml from "toml-eslint-parser";

/** Keys and array indices from the root of the document. */
export type SettingPath = readonly PropertyKey[];

/** Where a table's header, or a value, stands in the text. */
export interface Place {
  readonly path: SettingPath;
  readonly kind: "header" | "value";
  readonly start: number;
  /** For a header, the end of its key. */
  readonly end: number;
}

/** Only errors and edits need positions, so a service with a valid file never loads this parser. */
function syntaxTree(text: string): Toml.AST.TOMLTopLevelTable {
  const { parseTOML }: typeof Toml = createRequire(import.meta.url)("toml-eslint-parser");
  // A carriage return alone is accepted as a line end, though not by TOML. The offsets stay as they are.
  return parseTOML(text.replace(/\r(?!\n)/g, "\n"), { tomlVersion: "1.1" }).body[0];
}

function placesOfPair({ key, value }: Toml.AST.TOMLKeyValue, table: SettingPath): Place[] {
  return placesOfValue(value, [...table, ...key.keys.map((part) => part.type === "TOMLBare" ? part.name : part.value)]);
}

function placesOfValue(node: Toml.AST.TOMLContentNode, path: SettingPath): Place[] {
  const own: Place = { path, kind: "value", start: node.range[0], end: node.range[1] };
  if (node.type === "TOMLValue") return [own];
  if (node.type === "TOMLArray") return [own, ...node.elements.flatMap((item, i) => placesOfValue(item, [...path, i]))];
  return [own, ...node.body.flatMap((pair) => placesOfPair(pair, path))];
}

/** The places of everything in a valid TOML text, in order. */
export function outline(text: string): Place[] {
  return syntaxTree(text).body.flatMap((node): Place[] => {
    if (node.type === "TOMLKeyValue") return placesOfPair(node, []);
    const { resolvedKey: path, range: [start], key, body } = node;
    return [{ path, kind: "header", start, end: key.range[1] }, ...body.flatMap((pair) => placesOfPair(pair, path))];
  });
}

export function isWithin(path: SettingPath, outer: SettingPath): boolean {
  return outer.every((part, i) => path[i] === part);
}

/** The line of a setting or, if it is absent, of the table that lacks it. */
export function lineOf(text: string, path: SettingPath): number {
  const places = outline(text);
  for (let length = path.length; length > 0; length--) {
    const place = places.find((place) => isWithin(place.path, path.slice(0, length)));
    if (place) return text.slice(0, place.start).split("\n").length;
  }
  return 1;
}
