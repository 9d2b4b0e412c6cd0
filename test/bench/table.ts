import { HIPNET, mapValues, median, NEBULA, type Row, WIREGUARD } from "./scenario.ts";

function number(value: number): string {
  if (value === Infinity) return "never";
  return value.toLocaleString(
    "en-US",
    Math.abs(value) < 1000 ? { maximumSignificantDigits: 3 } : { maximumFractionDigits: 0 },
  );
}

function cells({ figure, unit, samples, target }: Row, rivals: string[]): string[] {
  const medians = mapValues(samples, median);
  const own = samples[HIPNET];
  const ratio = (rival: string) => medians[HIPNET] / medians[rival];
  const met = target?.met(medians);
  return [
    unit ? `${figure}, ${unit}` : figure,
    number(medians[HIPNET]),
    own.length > 1 ? `${number(Math.min(...own))}–${number(Math.max(...own))}` : "",
    ...rivals.flatMap((rival) => [
      rival in medians ? number(medians[rival]) : "",
      ratio(rival) > 0 && ratio(rival) < Infinity ? ratio(rival).toPrecision(ratio(rival) < 1 ? 2 : 3) : "",
    ]),
    target ? target.text + (met === undefined ? "" : met ? ": met" : ": **missed**") : "",
  ];
}

/** A Markdown table of medians. Each ratio is hipnet's figure over that of the rival to its left. */
export function table(rows: Row[]): string {
  const rivals = [WIREGUARD, NEBULA].filter((rival) => rows.some(({ samples }) => rival in samples));
  const head = ["Figure", HIPNET, "Range", ...rivals.flatMap((rival) => [rival, "Ratio"]), "Target"];
  const body = rows.map((row) => cells(row, rivals));
  const used = head.map((_, i) => i).filter((i) => body.some((line) => line[i]));
  const width = (i: number) => Math.max(...[head, ...body].map((line) => line[i].length));
  return [head, head.map((_, i) => "-".repeat(width(i))), ...body]
    .map((line) => `| ${used.map((i) => line[i].padEnd(width(i))).join(" | ")} |`).join("\n");
}
