/** Keys and array indices from the root of the document. */
export type SettingPath = readonly PropertyKey[];

/** Where a table's header, or a value, stands in the text. */
export interface Place {
  readonly path: SettingPath;
  readonly kind: "header" | "value";
  readonly start: number;
  end: number;
}

const TOKEN = new RegExp(
  [
    /#[^\r\n]*/,
    /"""(?:\\[^]|[^\\])*?"{3,5}/,
    /'''[^]*?'{3,5}/,
    /"(?:\\.|[^"\\])*"/,
    /'[^']*'/,
    /[\[\]{},=.\r\n]/,
    /[^\s\[\]{},=.#"']+/,
  ].map(({ source }) => source).join("|"),
  "g",
);

/** The places of everything in a valid TOML text, in order. The parser gives values, but not where they were. */
export function outline(text: string): Place[] {
  const tokens = [...text.matchAll(TOKEN)].filter(([token]) => token[0] !== "#");
  const places: Place[] = [];
  const tableCounts = new Map<string, number>();
  let at = 0;
  const peek = (): string => tokens[at]?.[0].replace("\r", "\n") ?? "";
  const skip = (...which: string[]): void => {
    while (which.includes(peek())) at++;
  };
  const lastEnd = (): number => tokens[at - 1].index + tokens[at - 1][0].length;

  const readKey = (): string[] => {
    const parts: string[] = [];
    do parts.push(tokens[at++][0].replace(/^["']|["']$/g, "")); while (peek() === "." && ++at);
    return parts;
  };

  const readPair = (table: SettingPath): void => {
    const key = readKey();
    skip("=");
    readValue([...table, ...key]);
  };

  const readValue = (path: SettingPath): void => {
    const place: Place = { path, kind: "value", start: tokens[at].index, end: 0 };
    places.push(place);
    const closer = { "[": "]", "{": "}" }[tokens[at++][0]];
    if (closer) {
      for (let index = 0; skip("\n", ","), peek() !== closer; index++) {
        if (closer === "]") readValue([...path, index]);
        else readPair(path);
      }
      at++;
    } else {
      while (!["", "\n", ",", "]", "}"].includes(peek())) at++;
    }
    place.end = lastEnd();
  };

  const readHeader = (): SettingPath => {
    const start = tokens[at++].index;
    const repeated = peek() === "[";
    skip("[");
    const path: PropertyKey[] = [];
    for (const [index, part, { length }] of readKey().map((part, index, all) => [index, part, all] as const)) {
      const id = JSON.stringify([...path, part]);
      if (repeated && index === length - 1) tableCounts.set(id, (tableCounts.get(id) ?? 0) + 1);
      path.push(part, ...tableCounts.has(id) ? [tableCounts.get(id)! - 1] : []);
    }
    skip("]");
    places.push({ path, kind: "header", start, end: lastEnd() });
    return path;
  };

  for (let table: SettingPath = []; skip("\n"), at < tokens.length;) {
    if (peek() === "[") table = readHeader();
    else readPair(table);
  }
  return places;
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
