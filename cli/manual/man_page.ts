import { firstSteps, tasks } from "../command_table.ts";
import type { CommandOutline, OptionOutline } from "./outline.ts";

/** Text that roff prints as it is. */
function plain(text: string): string {
  return text.replaceAll("\\", "\\e").replaceAll("-", "\\-").replace(/\s+/g, " ").replace(/^[.']/, "\\&$&")
    .replace(
      /[^ -~]/gu,
      (character) => `\\[u${character.codePointAt(0)!.toString(16).toUpperCase().padStart(4, "0")}]`,
    );
}

const sentence = (text: string): string =>
  plain(text.replace(/^./, (first) => first.toUpperCase()).replace(/\.?$/, "."));

const entry = (term: string, text: string): string[] => [".TP", term, sentence(text)];

function optionEntry({ flags, value, description }: OptionOutline): string[] {
  const term = flags.map((flag) => `\\fB${plain(flag)}\\fR`).join(", ");
  return entry(value ? `${term} \\fI${plain(value)}\\fR` : term, description);
}

function verbatim(lines: readonly string[]): string[] {
  return lines.length > 0 ? [".PP", ".RS", ".EX", ...lines.map(plain), ".EE", ".RE"] : [];
}

function section({ words, description, arguments: all, options }: CommandOutline): string[] {
  return [
    `.SS ${plain(["hipnet", ...words, ...all.map(({ usage }) => usage)].join(" "))}`,
    sentence(description),
    ...all.flatMap(({ usage, description }) => description ? entry(`\\fI${plain(usage)}\\fR`, description) : []),
    ...options.filter(({ flags }) => !flags.includes("--help")).flatMap(optionEntry),
  ];
}

function taskSections(commands: CommandOutline[]): string[] {
  return Object.entries(tasks).flatMap(([title, entries]) => [
    `.SH ${plain(title.toUpperCase())}`,
    ...Object.entries(entries).flatMap(([name, { examples = [] }]) => [
      ...commands.filter(({ words }) => words[0] === name).flatMap(section),
      ...verbatim(examples.map((example) => `hipnet ${example}`)),
    ]),
  ]);
}

/** hipnet(1), in the macros of man(7). */
export function manPage([program, ...commands]: CommandOutline[], version: string): string {
  return [
    `.TH HIPNET 1 "" "hipnet ${version}"`,
    ".ad l",
    ".nh",
    ".SH NAME",
    `hipnet \\- ${plain(program.description)}`,
    ".SH SYNOPSIS",
    "\\fBhipnet\\fR \\fICOMMAND\\fR [\\fIOPTION\\fR]... [\\fIARGUMENT\\fR]...",
    ".SH DESCRIPTION",
    "hipnet gives a host a permanent address that is the hash of its public key.",
    "Unmodified programs connect to it, or to \\fINAME\\fR.hip.internal.",
    "Their traffic is encrypted, and their connections outlive any change of the IP addresses underneath.",
    ...verbatim(firstSteps.map(([host, line]) => `${host}$ ${line}`)),
    ".PP",
    "Commands that concern a node need root.",
    "Results go to standard output, and everything else to standard error.",
    ".SH OPTIONS",
    ...program.options.flatMap(optionEntry),
    ...taskSections(commands),
    ".SH EXIT STATUS",
    ...["success", "failure", "wrong usage or configuration"].flatMap((text, status) => entry(`${status}`, text)),
    ".SH FILES",
    ...entry("/etc/hipnet/hipnet.toml", "the configuration"),
    ...entry("/etc/hipnet/host.pem", "the private key, which is this host's identity"),
    ...entry("/etc/default/hipnet", "environment variables for the systemd service"),
    ...entry("/var/lib/hipnet", "the node's state"),
    ...entry("/var/cache/hipnet", "compiled code, which can be deleted while no node runs"),
    ".SH SEE ALSO",
    "The guides in /usr/share/doc/hipnet/docs, or in the docs directory of the npm package.",
    "",
  ].join("\n");
}
