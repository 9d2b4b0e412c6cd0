import { isWithin, outline, type Place, type SettingPath } from "../../shared/config/outline.ts";

/** The values that these edits write are ASCII names and addresses, which JSON and TOML spell alike. */
export type Value = string | string[] | boolean;
export type Entry = Record<string, Value>;

function spelt(value: Value): string {
  return Array.isArray(value) ? `[${value.map(spelt).join(", ")}]` : JSON.stringify(value);
}

function lineEndOf(text: string): string {
  return /\r\n|\r|\n/.exec(text)?.[0] ?? "\n";
}

function placeOf(places: Place[], path: SettingPath): Place | undefined {
  return places.find((place) => place.path.length === path.length && isWithin(place.path, path));
}

function splice(text: string, start: number, end: number, replacement = ""): string {
  return text.slice(0, start) + replacement + text.slice(end);
}

function startOfLine(text: string, offset: number): number {
  return Math.max(text.lastIndexOf("\n", offset), text.lastIndexOf("\r", offset)) + 1;
}

/** The offset after what the pattern matches at this offset. */
function after(text: string, offset: number, pattern: RegExp): number {
  return offset + (pattern.exec(text.slice(offset))?.[0].length ?? 0);
}

function appendLines(text: string, lines: readonly string[]): string {
  const end = lineEndOf(text);
  const gap = text === "" || text.endsWith(end + end) ? "" : text.endsWith(end) ? end : end + end;
  return text + gap + [...lines, ""].join(end);
}

/** Adds a table to a top-level array of tables, in the form that the file uses for it. */
export function appendTable(text: string, name: string, entry: Entry): string {
  const pairs = Object.entries(entry).map(([key, value]) => `${key} = ${spelt(value)}`);
  const places = outline(text);
  const inline = placeOf(places, [name]);
  if (inline) {
    const last = places.findLast(({ path }) => path.length === 2 && path[0] === name);
    const at = last?.end ?? inline.start + 1;
    return splice(text, at, at, `${last ? ", " : ""}{ ${pairs.join(", ")} }`);
  }
  return appendLines(text, [`[[${name}]]`, ...pairs]);
}

/** Replaces a value, or adds it to its table, which must exist and have another. */
export function setValue(text: string, table: SettingPath, key: string, value: Value): string {
  const places = outline(text);
  const present = placeOf(places, [...table, key]);
  if (present) return splice(text, present.start, present.end, spelt(value));
  const { end } = places.findLast(({ path }) => path.length === table.length + 1 && isWithin(path, table))!;
  if (placeOf(places, table)?.kind === "value") return splice(text, end, end, `, ${key} = ${spelt(value)}`);
  const at = after(text, end, /^[^\r\n]*/);
  return splice(text, at, at, `${lineEndOf(text)}${key} = ${spelt(value)}`);
}

/** Sets a key of a top-level table, in whatever form the file has that table or lacks it; without `table`, at the top. */
export function setInTable(text: string, table: string | undefined, key: string, value: Value): string {
  const [places, path, pair] = [outline(text), table ? [table] : [], `${key} = ${spelt(value)}`];
  if (placeOf(places, [...path, key])) return setValue(text, path, key, value);
  const top = after(text, 0, /^([ \t]*#[^\r\n]*(\r\n|\r|\n))*/);
  const atTop = (line: string): string => splice(text, top, top, line + lineEndOf(text));
  if (!table) return atTop(pair);
  const [own, hasKeys] = [
    placeOf(places, path),
    places.some((place) => place.path[0] === table && place.path.length > 1),
  ];
  if (!own) return hasKeys ? atTop(`${table}.${pair}`) : appendLines(text, [`[${table}]`, pair]);
  if (hasKeys) return setValue(text, path, key, value);
  if (own.kind === "value") return splice(text, own.start, own.end, `{ ${pair} }`);
  const at = after(text, own.end, /^[^\r\n]*/);
  return splice(text, at, at, lineEndOf(text) + pair);
}

/** Adds values to a list in a top-level table, and keeps the comments in it. */
export function appendElements(text: string, table: string, key: string, values: string[]): string {
  const last = outline(text).findLast(({ path }) => path.length === 3 && isWithin(path, [table, key]));
  if (!last) return setInTable(text, table, key, values);
  return splice(text, last.end, last.end, values.map((value) => `, ${spelt(value)}`).join(""));
}

/** Removes a key of a top-level table whose value has one line, and the table's header if nothing else is under it. */
export function removeKey(text: string, table: string, key: string): string {
  const places = outline(text);
  const [place, own] = [placeOf(places, [table, key]), placeOf(places, [table])];
  if (!place) return text;
  if (own?.kind === "value") {
    const start = text.slice(0, place.start).search(/[^\s{,]+\s*=\s*$/);
    const end = after(text, place.end, /^\s*,\s*/);
    return splice(text, end > place.end ? start : text.slice(0, start).replace(/,\s*$/, "").length, end);
  }
  const [start, end] = [startOfLine(text, place.start), after(text, place.end, /^[^\r\n]*(\r\n|\r|\n)?/)];
  const header = `${lineEndOf(text)}[${table}]${lineEndOf(text)}`;
  const isAlone = end === text.length && text.slice(0, start).endsWith(lineEndOf(text) + header);
  return splice(text, isAlone ? start - header.length : start, end);
}

/** Removes an element of an array. Comments on lines of their own stay. */
export function removeElement(text: string, path: SettingPath): string {
  const places = outline(text);
  const place = placeOf(places, path)!;
  if (place.kind === "value") {
    const end = after(text, place.end, /^(\s|#[^\r\n]*)*,[ \t]*/);
    const comments = text.slice(place.end, end).replace(/,[ \t]*$/, "").replace(/^[ \t]+$/, "");
    return splice(
      text,
      end > place.end ? place.start : text.slice(0, place.start).replace(/,[ \t]*$/, "").length,
      end,
      comments,
    );
  }
  const own = places.filter((inner) => inner.path.length <= path.length + 1 && isWithin(inner.path, path));
  return own.reduceRight(
    (text, { start, end }) => splice(text, startOfLine(text, start), after(text, end, /^[^\r\n]*(\r\n|\r|\n)?/)),
    text,
  );
}

/** Removes a key and its value, if it is there, from a table that has other keys too. A comment beside it stays. */
export function removeValue(text: string, path: SettingPath): string {
  const places = outline(text);
  const place = placeOf(places, path);
  if (!place) return text;
  const line = startOfLine(text, place.start);
  const keyStart = line + /["']?[\w-]+["']?[ \t]*=[ \t]*$/.exec(text.slice(line, place.start))!.index;
  if (placeOf(places, path.slice(0, -1))?.kind === "value") {
    const end = after(text, place.end, /^[ \t]*,[ \t]*/);
    return splice(text, end > place.end ? keyStart : text.slice(0, keyStart).replace(/,\s*$/, "").length, end);
  }
  const lineEnd = after(text, place.end, /^[ \t]*(\r\n|\r|\n|$)/);
  if (lineEnd > place.end) return splice(text, line, lineEnd);
  return splice(text, keyStart, after(text, place.end, /^[ \t]*/));
}
