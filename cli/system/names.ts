/** Has the programs of a host without systemd-resolved ask hipnet for names, through /etc/resolv.conf. */
import { dnsEndpoint } from "../../shared/config/sections/dns.ts";
import type { Settings } from "../../shared/config/settings.ts";
import { readIfPossible } from "../../shared/dns/host_files.ts";
import { RESOLVED_STUBS, systemFiles } from "../../shared/dns/system_files.ts";
import { nameservers, reaches } from "../../shared/dns/system_settings.ts";
import { DNS_PORT, INTERNAL_DOMAIN } from "../../shared/net/device_dns.ts";
import { replaceFile } from "../../shared/process/atomic_file.ts";
import { causeOf, UserError } from "../../shared/runtime/user_error.ts";
import { note } from "../console/output.ts";
import { exists } from "../node/paths.ts";
import { installFile, removeIfPresent } from "./files.ts";
import { hasSystemd, run } from "./programs.ts";
import { MAX_NAMESERVERS, withHipnet, withoutHipnet } from "./resolv_conf.ts";
import { commandLine, EXECUTABLE, UNIT_DIRECTORY } from "./unit.ts";

const FILE = systemFiles.resolvConf;
const KEEPERS = ["hipnet-names.path", "hipnet-names.service"];

function usesResolved(text: string, { dns }: Settings): boolean {
  return dns.systemd_resolved && RESOLVED_STUBS.includes(nameservers(text)[0]?.address);
}

/** Tells a user whose programs would not find a peer by its name what to do. */
export function hintAtNames(settings: Settings): void {
  const [text, listen] = [readIfPossible(FILE) ?? "", dnsEndpoint(settings.dns.listen)];
  const [first] = nameservers(text);
  if (listen?.port !== DNS_PORT || usesResolved(text, settings) || (first && reaches(first, listen))) return;
  // A container cannot change its host's file.
  const fix = exists("/.dockerenv")
    ? `put "nameserver ${listen.address}" first in ${FILE}`
    : 'run "sudo hipnet names on"';
  note(`programs do not find names under ${INTERNAL_DOMAIN} yet; ${fix}`);
}

/** Returns whether the file has changed. */
function edit(change: (text: string) => string): boolean {
  const before = readIfPossible(FILE) ?? "";
  const text = change(before);
  if (text === before) return false;
  const path = exists(FILE) ? Deno.realPathSync(FILE) : FILE;
  try {
    // A file that is mounted here, as a container's is, cannot be replaced.
    const isMounted = Deno.readTextFileSync("/proc/self/mounts").includes(` ${path} `);
    if (isMounted) Deno.writeTextFileSync(path, text);
    else replaceFile(path, text, { mode: 0o644 });
  } catch (error) {
    const cause = causeOf(error).replace(/^cannot write .*?: |; run this as root$/g, "");
    throw new UserError(`cannot change ${path}: ${cause}; is it immutable, or on a read-only file system?`);
  }
  return true;
}

/** Puts hipnet's lines into the file, unless systemd-resolved makes them needless. Returns whether they are there. */
export function addNameLines(settings: Settings): boolean {
  const listen = dnsEndpoint(settings.dns.listen);
  if (listen?.port !== DNS_PORT) {
    throw new UserError(`${FILE} can only name a server on port ${DNS_PORT}; change listen under [dns]`, 2);
  }
  const server = { "0.0.0.0": "127.0.0.1", "::": "::1" }[listen.address as string] ?? listen.address;
  const search = settings.dns.bare_names ? { hostDomain: Deno.hostname().replace(/^[^.]*\.?/, "") } : undefined;
  if (usesResolved(readIfPossible(FILE) ?? "", settings)) return false;
  edit((text) => withHipnet(text, server, search));
  return true;
}

/** DHCP clients and NetworkManager write the file anew, so systemd is told to add the lines again after each change. */
function keepLines(configuration: string): void {
  const description = `[Unit]\nDescription=hipnet's lines in ${FILE}\n`;
  const install = "\n[Install]\nWantedBy=multi-user.target\n";
  const command = commandLine(EXECUTABLE, "names", "on", "--once", "-c", configuration);
  const [path, service] = KEEPERS.map((unit) => `${UNIT_DIRECTORY}/${unit}`);
  installFile(path, `${description}\n[Path]\nPathChanged=${FILE}\n${install}`);
  installFile(
    service,
    `${description}After=network.target\nStartLimitIntervalSec=0\n\n[Service]\nType=oneshot\nExecStart=${command}\n${install}`,
  );
  run("systemctl", "daemon-reload");
  run("systemctl", "enable", ...KEEPERS);
  run("systemctl", "start", KEEPERS[0]);
}

export function turnNamesOn(settings: Settings, configuration: string): void {
  if (!addNameLines(settings)) return note("this host uses systemd-resolved, so names work while the node runs");
  if (hasSystemd()) keepLines(configuration);
  note(`programs now find NAME.${INTERNAL_DOMAIN} through ${FILE}; "hipnet names off" undoes this`);
  if (!hasSystemd()) note("run this again whenever another program has written that file anew");
  const unused = nameservers(Deno.readTextFileSync(FILE))[MAX_NAMESERVERS];
  if (unused) note(`programs ask only ${MAX_NAMESERVERS} servers, so now only hipnet asks ${unused.address}`);
}

/** Returns whether they were on. */
export function turnNamesOff(): boolean {
  const keepers = KEEPERS.filter((unit) => exists(`${UNIT_DIRECTORY}/${unit}`));
  if (keepers.length > 0 && hasSystemd()) {
    run("systemctl", "disable", "--now", ...keepers);
    for (const unit of keepers) removeIfPresent(`${UNIT_DIRECTORY}/${unit}`);
    run("systemctl", "daemon-reload");
  }
  const edited = edit(withoutHipnet);
  if (edited) note(`took hipnet's lines out of ${FILE}`);
  return edited || keepers.length > 0;
}
