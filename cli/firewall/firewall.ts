/** Lists this host's firewall with the programs that are installed, and words the commands that open it. */
import { causeOf } from "../../shared/runtime/user_error.ts";
import { findProgram, hasCapability } from "../node/privileges.ts";
import { parseIptables } from "./iptables.ts";
import { parseNftables } from "./nftables.ts";
import type { Blocker, Table, TestPacket } from "./ruleset.ts";

const IPTABLES_PROGRAMS = ["iptables-nft", "ip6tables-nft", "iptables-legacy", "ip6tables-legacy"];
/** The chain that Docker keeps for the administrator, and passes ahead of its own. */
const DOCKER_USER = "DOCKER-USER";
const LIST_WITHIN = 10_000;

export interface Firewall {
  readonly tables: Table[];
  /** Why a part of the firewall could not be listed, as "cause; fix". */
  readonly unread?: string;
}

async function list(program: string, ...args: string[]): Promise<string> {
  const path = findProgram(program, program === "nft" ? "nftables" : "iptables");
  // The iptables programs are links to two files, which take the name of the one to run as their first argument.
  if (path.endsWith("-multi")) args.unshift(program);
  const signal = AbortSignal.timeout(LIST_WITHIN);
  const { success, stdout, stderr } = await new Deno.Command(path, { args, signal }).output();
  const text = new TextDecoder().decode(success ? stdout : stderr);
  if (!success) throw new Error(`${program} failed with "${text.split("\n")[0]}"; run it to see more`);
  return text;
}

/** The kernel names the legacy tables that are in use, whether or not a program to list them is installed. */
function usesLegacyTables(program: string): boolean {
  try {
    return Deno.readTextFileSync(`/proc/net/${program.replace(/tables.*/, "")}_tables_names`) !== "";
  } catch {
    return false;
  }
}

export async function readFirewall(): Promise<Firewall> {
  if (!hasCapability("net_admin")) return { tables: [], unread: "listing it needs CAP_NET_ADMIN; run this as root" };
  let unread: string | undefined;
  const missed = (error: unknown): Table[] => (unread ??= causeOf(error), []);
  const [nftables, ...listed] = await Promise.all([
    list("nft", "--json", "list", "ruleset").then(parseNftables).catch(missed),
    ...IPTABLES_PROGRAMS.map((program) => {
      const isLegacy = program.endsWith("legacy");
      if (isLegacy && !usesLegacyTables(program)) return [];
      return list(`${program}-save`).then((text) => parseIptables(program, text)).catch(isLegacy ? missed : () => []);
    }),
  ]);
  // nft shows the tables of iptables-nft too, but not what their extensions match.
  const iptables = listed.flat();
  const isListed = ({ family, name }: Table): boolean =>
    iptables.some((other) => other.program.endsWith("-nft") && other.family === family && other.name === name);
  return { tables: [...nftables.filter((table) => !isListed(table)), ...iptables], unread };
}

function describeChain({ table, chain }: Blocker): string {
  const where = table.program === "nft" ? `${table.family} ${table.name}` : `${table.name} of ${table.program}`;
  const isDockers = chain.hook === "forward" && chain.dropsByDefault && table.chains.has(DOCKER_USER);
  return `chain ${chain.name} in table ${where}${isDockers ? " (Docker's forward policy)" : ""}`;
}

const shellWord = (word: string): string => /^[\w./-]+$/.test(word) ? word : `'${word.replaceAll("'", "'\\''")}'`;

/** The packets to let pass: all of a device, or those for a UDP port. */
export type Opening = Pick<TestPacket, "direction"> & ({ device: string } | { udpPort: number });

function openingCommand({ table, chain }: Blocker, what: Opening): string {
  const { direction } = what;
  const byDevice = "device" in what;
  const chains = [...table.chains.keys()];
  if (table.name === "firewalld" || chains.includes("INPUT_ZONES")) {
    const change = byDevice ? `--zone=trusted --add-interface=${what.device}` : `--add-port=${what.udpPort}/udp`;
    return `firewall-cmd --permanent ${change} && firewall-cmd --reload`;
  }
  const isForwarded = direction === "through";
  const forEachSide = (command: (side: "in" | "out") => string): string =>
    (isForwarded ? ["in", "out"] as const : [direction]).map(command).join(" && ");
  if (chains.some((name) => /^ufw6?-before-input$/.test(name))) {
    const match = byDevice ? `on ${what.device}` : `${what.udpPort}/udp`;
    return forEachSide((side) => `ufw ${isForwarded ? "route " : ""}allow ${side} ${match}`);
  }
  const name = isForwarded && chains.includes(DOCKER_USER) ? DOCKER_USER : chain.name;
  return forEachSide(([side]) => {
    if (table.program === "nft") {
      const match = byDevice ? `${side}ifname ${what.device}` : `udp dport ${what.udpPort}`;
      return `nft insert rule ${table.family} ${shellWord(table.name)} ${shellWord(name)} ${match} accept`;
    }
    const match = byDevice ? `-${side} ${what.device}` : `-p udp --dport ${what.udpPort}`;
    return `${table.program}${table.name === "filter" ? "" : ` -t ${table.name}`} -I ${name} ${match} -j ACCEPT`;
  });
}

/** Names the chains that drop a packet, and says how to let it pass, with the tool that manages them. */
export function explainBlockers(blockers: readonly Blocker[], opening: Opening): { chains: string; fix: string } {
  const commands = new Set(blockers.map((blocker) => openingCommand(blocker, opening)));
  const lasts = [...commands].every((command) => /^(ufw|firewall-cmd) /.test(command));
  return {
    chains: [...new Set(blockers.map(describeChain))].join(" and "),
    fix: `run "${[...commands].join(" && ")}"${lasts ? "" : ", and add the same to the firewall's saved rules"}`,
  };
}
