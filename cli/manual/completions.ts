/** Each script finds the command from the words typed so far, and offers what can follow there. */
import type { Candidates, CommandOutline } from "./outline.ts";

/** In single quotes, as bash, zsh and fish all read them. */
const quoted = (text: string): string => `'${text.replace(/['\\]/g, "'\\$&'")}'`;

const keyOf = ({ words }: CommandOutline): string => ["hipnet", ...words].join(" ");

/** Shell code, for bash and zsh, that takes `word` into `command` if the two name a command together. */
function descend(commands: CommandOutline[]): string {
  return `case "$command $word" in ${commands.map(keyOf).map(quoted).join("|")}) command="$command $word" ;; esac`;
}

/** The arms of a `case` on "COMMAND:PREVIOUS WORD:CURRENT WORD". */
function arms(commands: CommandOutline[], offer: (candidates: Candidates, about?: string[]) => string): string {
  return commands.flatMap((command) => {
    const { options, subcommands, candidates } = command;
    const key = keyOf(command);
    const flags = options.flatMap(({ flags, description }) => flags.map((name) => ({ name, description })));
    const described = (list: readonly { name: string; description: string }[]): string =>
      offer(list.map(({ name }) => name), list.map(({ description }) => description));
    return [
      ...options.filter(({ value }) => value).map(({ flags, candidates }) =>
        `${flags.map((flag) => `${quoted(`${key}:${flag}:`)}*`).join("|")}) ${offer(candidates)}`
      ),
      `${quoted(`${key}:`)}*:-*) ${described(flags)}`,
      `${quoted(`${key}:`)}*) ${subcommands.length > 0 ? described(subcommands) : offer(candidates)}`,
    ];
  }).map((arm) => `    ${arm} ;;`).join("\n");
}

export function bashCompletion(commands: CommandOutline[]): string {
  const offer = (candidates: Candidates): string =>
    candidates === "files" ? "compopt -o default" : `words=${quoted(candidates.join(" "))}`;
  return `_hipnet() {
  local command=hipnet word words=
  for word in "\${COMP_WORDS[@]:1:COMP_CWORD-1}"; do
    ${descend(commands)}
  done
  case "$command:$3:$2" in
${arms(commands, offer)}
  esac
  mapfile -t COMPREPLY < <(compgen -W "$words" -- "$2")
}
complete -F _hipnet hipnet
`;
}

export function zshCompletion(commands: CommandOutline[]): string {
  const offer = (candidates: Candidates, about?: string[]): string => {
    if (candidates === "files") return "_files; return";
    return `offers=(${candidates.map((word, i) => quoted(about ? `${word}:${about[i]}` : word)).join(" ")})`;
  };
  return `#compdef hipnet
local command=hipnet word
local -a offers
for word in $words[2,CURRENT-1]; do
  ${descend(commands)}
done
case "$command:$words[CURRENT-1]:$words[CURRENT]" in
${arms(commands, offer)}
esac
_describe hipnet offers
`;
}

export function fishCompletion(commands: CommandOutline[]): string {
  const offer = (candidates: Candidates): string =>
    candidates === "files" ? " -F" : candidates.length > 0 ? ` -f -a ${quoted(candidates.join(" "))}` : " -f";
  const lines = commands.flatMap((command) => {
    const start = `complete -c hipnet -n ${quoted(`__hipnet_is "${keyOf(command)}"`)}`;
    return [
      start + offer(command.candidates),
      ...command.subcommands.map(({ name, description }) => `${start} -a ${name} -d ${quoted(description)}`),
      ...command.options.map(({ flags, value, description, candidates }) => {
        const names = flags.map((flag) => flag.replace(/^--?/, (dashes) => dashes === "--" ? "-l " : "-s ")).join(" ");
        return `${start} ${names}${value ? ` -r${offer(candidates)}` : ""} -d ${quoted(description)}`;
      }),
    ];
  });
  return `function __hipnet_is
    set -l command hipnet
    for word in (commandline -opc)[2..]
        contains -- "$command $word" ${commands.map(keyOf).map(quoted).join(" ")}; and set command "$command $word"
    end
    test "$command" = "$argv[1]"
end
${lines.join("\n")}
`;
}
