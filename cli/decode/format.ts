import { bytesToHex } from "@noble/hashes/utils.js";
import { formatEndpoint } from "../../shared/net/path.ts";
import type { Member } from "../../shared/network/member.ts";
import { notifyTypes } from "../../shared/registry/notifications.ts";
import {
  ACK,
  ESP_INFO,
  type EspInfo,
  NOTIFICATION,
  type Notification,
  SEQ,
} from "../../shared/wire/parameters/base.ts";
import { LOCATOR_SET, type LocatorSet } from "../../shared/wire/parameters/locator_set.ts";
import { CERT } from "../../shared/wire/parameters/network.ts";
import { formatSpi } from "./esp_decoder.ts";
import type { ParameterReport, Report } from "./report.ts";

/** One line. Bytes are hex, 64-bit numbers are decimal strings, and every name is in snake case. */
export function formatJson({ frame, type, verified, ...rest }: Report): string {
  return JSON.stringify({ frame, type, verified, ...rest }, (_key, value: unknown) => {
    if (value instanceof Uint8Array) return bytesToHex(value);
    if (typeof value === "bigint") return String(value);
    if (typeof value !== "object" || value === null || Array.isArray(value)) return value;
    const snake = (name: string): string => name.replace(/[A-Z]/g, (capital) => `_${capital.toLowerCase()}`);
    return Object.fromEntries(Object.entries(value).map(([name, member]) => [snake(name), member]));
  });
}

const protocolNames: Readonly<Record<number, string | undefined>> = {
  1: "ICMP",
  6: "TCP",
  17: "UDP",
  58: "ICMPv6",
  59: "no payload",
  139: "HIP",
};

/** The parameters whose values belong in a one-line summary. */
const summaries: Readonly<Record<number, ((value: never) => string) | undefined>> = {
  [SEQ.type]: String,
  [ACK.type]: String,
  [ESP_INFO.type]: ({ oldSpi, newSpi }: EspInfo) => `${formatSpi(oldSpi)}>${formatSpi(newSpi)}`,
  [LOCATOR_SET.type]: ({ locators }: LocatorSet) =>
    locators.map(({ address, candidate }) => formatEndpoint({ address, port: candidate?.port ?? 0 })).join(),
  [CERT.type]: ({ member }: { member?: Member }) =>
    member ? [member.name, member.ipv4, ...member.groups.map((group) => `group:${group}`)].join() : "not a member's",
  [NOTIFICATION.type]: ({ type }: Notification) =>
    Object.entries(notifyTypes).find(([, id]) => id === type)?.[0] ?? String(type),
};

function formatParameter({ type, name, value, malformed, encrypted, annex }: ParameterReport): string {
  const detail = malformed ? "malformed" : name === "UNKNOWN" ? String(type) : summaries[type]?.(value as never);
  const text = detail === undefined ? name : `${name}(${detail})`;
  return (annex ? "+" : "") + (encrypted ? `{${text}}` : text);
}

/** A letter's kind. Its other fields are for `--json`. */
function formatLetter(letter: { question?: { kind: string }; answer?: { kind: string } }): string {
  const { question, answer } = letter;
  return question ? `question: ${question.kind}` : answer ? `answer: ${answer.kind}` : "news";
}

function formatVerdict({ verified, checks, problem }: Report): string {
  const named = (verdict: boolean | null): string[] =>
    Object.entries(checks).filter(([, passed]) => passed === verdict).map(([name]) => name);
  if (verified) return "verified";
  if (verified === false) return `FAILED ${named(false).join(", ")}${problem ? `: ${problem}` : ""}`;
  return problem ?? (named(null).length > 0 ? `no key for ${named(null).join(", ")}` : "nothing to check");
}

export function formatText(report: Report): string {
  const { frame, source, destination, type, carrier, spi, sequence, next_header: next, payload } = report;
  const details = [
    ...carrier.startsWith("esp") ? [`in ${carrier.toUpperCase()}`] : [],
    ...spi ? [`spi ${spi} seq ${sequence}`] : [],
    ...payload ? [`${protocolNames[next!] ?? `protocol ${next}`} ${payload.length} bytes`] : [],
    ...report.parameters?.map(formatParameter) ?? [],
    ...report.letter ? [formatLetter(report.letter)] : [],
  ];
  const head = `${String(frame).padStart(5)}  ${source} > ${destination}  ${type.padEnd(9)}`;
  return `${head} [${formatVerdict(report)}] ${details.join(" ")}`.trimEnd();
}
