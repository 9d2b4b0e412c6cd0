import type { HipVersion } from "../net/hit.ts";

/** A row of an IANA registry that the configuration can name. */
export interface Algorithm {
  readonly name: string;
  readonly versions: readonly HipVersion[];
}

/** An algorithm that is known only so that it can be refused by name. */
export interface Refused {
  readonly name: string;
  readonly refused: true;
}

export type Registry<Row extends Algorithm> = Readonly<Record<number, Row | Refused | undefined>>;

/** The row of an algorithm that hipnet implements. */
export function lookUp<Row extends Algorithm>(registry: Registry<Row>, id: number): Row | undefined {
  const row = registry[id];
  return row && "refused" in row ? undefined : row;
}

/** Names algorithms in a message, such as "aes128-gcm16 (13), 99". */
export function describe(registry: Registry<Algorithm>, ids: readonly number[]): string {
  return ids.map((id) => registry[id] ? `${registry[id].name} (${id})` : `${id}`).join(", ") || "none";
}
