import { type Role, serviceNames } from "../../shared/bus/declare.ts";
import { permissionsOf } from "./bus_permissions.ts";
import type { Settings } from "../../shared/config/settings.ts";
import { CLAIMED_DOMAINS_FILE } from "../../shared/dns/system_files.ts";
import { type FileAccess, replaceFile } from "../../shared/process/atomic_file.ts";
import { type Credential, StateDirectory } from "../../shared/process/state_directory.ts";
import { causeOf, UserError } from "../../shared/runtime/user_error.ts";
import { canGiveFiles, GROUP_ID, hasCapability, othersMay, type ProcessName, userOf } from "./privileges.ts";

export const roles: readonly Role[] = [...serviceNames, "cli", "monitor"];

const STATE_ENTRIES = [...serviceNames, "bus", "credentials", "settings.json", "up.lock", CLAIMED_DOMAINS_FILE];

export const MAX_MESSAGE_BYTES = 8 * 2 ** 20;
/** For each client, in the server. A client that falls further behind is disconnected. */
export const MAX_PENDING_BYTES = 64 * 2 ** 20;
export const MAX_KV_BYTES = 2 ** 30;

function randomHex(bytes: number): string {
  return crypto.getRandomValues(new Uint8Array(bytes)).toHex();
}

function ownerOf(name: ProcessName | Role): FileAccess["owner"] {
  if (name === "cli" || !canGiveFiles()) return undefined;
  return { uid: userOf(name), gid: GROUP_ID };
}

/** Runs file operations in the state directory, and puts their failure into words. */
function changing(path: string, action: () => void): void {
  try {
    action();
  } catch (error) {
    if (error instanceof UserError) throw error;
    const fix = error instanceof Deno.errors.PermissionDenied ? "; run this as root" : "";
    throw new UserError(`cannot make ${path}: ${causeOf(error)}${fix}`);
  }
}

/** Others may pass through it to the files that are theirs, but may not list it. */
export function makeStateDirectory({ path, credentials }: StateDirectory): void {
  for (const directory of [path, credentials]) {
    changing(directory, () => {
      Deno.mkdirSync(directory, { recursive: true });
      const names = Array.from(Deno.readDirSync(directory), ({ name }) => name);
      // The mode of a directory that holds other things, such as a home, is its owner's choice.
      const isOurs = directory === credentials || names.every((name) => STATE_ENTRIES.includes(name));
      if (names.length === 0 || (isOurs && !othersMay(directory, 1))) Deno.chmodSync(directory, 0o711);
    });
  }
}

/** Makes these the settings in force, for services that start or reload from now on. */
export function storeSettings(settings: Settings): void {
  const { key_log } = settings.crypto;
  if (key_log) {
    changing(key_log, () => {
      Deno.openSync(key_log, { append: true, create: true, mode: 0o600 }).close();
      const owner = ownerOf("signaling");
      if (owner && Deno.statSync(key_log).isFile) Deno.chownSync(key_log, owner.uid, owner.gid);
    });
  }
  const file = new StateDirectory(settings.state_dir).settings;
  // What is right already is not written again, here and below, so that a node starts on a full disk.
  if (readOrEmpty(file.path).endsWith(`:${JSON.stringify(settings)}}\n`)) return;
  file.write(settings, { mode: 0o640, owner: canGiveFiles() ? { uid: null, gid: GROUP_ID } : undefined });
}

function readOrEmpty(path: string): string {
  try {
    return Deno.readTextFileSync(path);
  } catch {
    return "";
  }
}

function isFree(port: number): boolean {
  try {
    Deno.listen({ hostname: "127.0.0.1", port }).close();
    return true;
  } catch {
    return false;
  }
}

/**
 * Below 1024 where possible, so that no ordinary user can pose as the server while it is restarting. Never from the
 * range of outgoing connections, one of which could take the port meanwhile.
 */
function freePort(): number {
  const [first, count] = hasCapability("net_bind_service") ? [700, 160] : [20_000, 10_000];
  for (let attempt = 0; attempt < 500; attempt++) {
    const port = first + Math.floor(Math.random() * count);
    if (isFree(port)) return port;
  }
  throw new UserError(`no port from ${first} to ${first + count - 1} is free on 127.0.0.1 for the bus; free one`);
}

function readAuthority(path: string): string {
  try {
    return Deno.readTextFileSync(path);
  } catch (error) {
    throw new UserError(`cannot read bus.ca, ${path}: ${causeOf(error)}`, 2);
  }
}

/** The entries of this node for a server's `authorization.users`. */
export function serverUsers(credentials: Map<Role, Credential>): object[] {
  return [...credentials].map(([role, { node, user, password }]) => ({
    user,
    password,
    permissions: permissionsOf(node, role),
  }));
}

function serverConfiguration(url: string, credentials: Map<Role, Credential>): string {
  return JSON.stringify(
    {
      listen: new URL(url).host,
      max_payload: MAX_MESSAGE_BYTES,
      max_pending: MAX_PENDING_BYTES,
      jetstream: { max_memory_store: MAX_KV_BYTES, max_file_store: 0 },
      authorization: { timeout: 10, users: serverUsers(credentials) },
    },
    null,
    2,
  ) + "\n";
}

function earlierCredential(state: StateDirectory, role: Role): Credential | undefined {
  try {
    return state.credential(role).read();
  } catch {
    // Nothing is lost by making a new one.
    return undefined;
  }
}

function giveFile(path: string, owner: FileAccess["owner"]): void {
  if (owner && Deno.statSync(path).uid !== owner.uid) changing(path, () => Deno.chownSync(path, owner.uid, owner.gid));
}

function giveDirectory(path: string, owner: FileAccess["owner"]): void {
  Deno.mkdirSync(path, { recursive: true, mode: 0o700 });
  if (!owner || Deno.statSync(path).uid === owner.uid) return;
  const args = ["-RhP", `${owner.uid}:${owner.gid}`, "--", path];
  const { success, stderr } = new Deno.Command("chown", { args }).outputSync();
  if (!success) throw new Error(new TextDecoder().decode(stderr).trim());
}

/**
 * Gives each process its directory and its credential, and the private server its configuration. The node's name,
 * the passwords and the port are kept from the last time; the port only if it is free or the server may be running.
 */
export function provision(settings: Settings, server: "stopped" | "may be running"): Map<Role, Credential> {
  const state = new StateDirectory(settings.state_dir);
  makeStateDirectory(state);
  using lock = Deno.openSync(state.credentials);
  lock.lockSync(true);

  const earlier = new Map(roles.map((role) => [role, earlierCredential(state, role)]));
  const node = settings.bus.node ?? earlier.get("cli")?.node ?? randomHex(6);
  let servers = [settings.bus.url ?? []].flat();
  if (servers.length === 0) {
    const [, listen] = /"listen": "127\.0\.0\.1:(\d+)"/.exec(readOrEmpty(state.serverConfiguration)) ?? [];
    const keep = listen && (server === "may be running" || isFree(Number(listen)));
    servers = [`nats://127.0.0.1:${keep ? listen : freePort()}`];
  }
  const ca = settings.bus.ca && readAuthority(settings.bus.ca);

  const credentials = new Map<Role, Credential>();
  for (const role of roles) {
    const password = earlier.get(role)?.password ?? randomHex(24);
    const credential = { servers, node, user: `${node}.${role}`, password, ca };
    credentials.set(role, credential);
    const [file, owner] = [state.credential(role), ownerOf(role)];
    if (JSON.stringify(earlier.get(role)) !== JSON.stringify(credential)) file.write(credential, { owner });
    else giveFile(file.path, owner);
  }
  for (const name of [...serviceNames, "bus"] as const) {
    changing(state.of(name), () => giveDirectory(state.of(name), ownerOf(name)));
  }
  if (!settings.bus.url) {
    const [text, owner] = [serverConfiguration(servers[0], credentials), ownerOf("bus")];
    if (readOrEmpty(state.serverConfiguration) !== text) replaceFile(state.serverConfiguration, text, { owner });
    else giveFile(state.serverConfiguration, owner);
  }
  storeSettings(settings);
  return credentials;
}

/** The process has what it needs to join the bus that these settings name. */
export function isProvisioned(name: ProcessName, settings: Settings): boolean {
  const state = new StateDirectory(settings.state_dir);
  if (name === "bus" && settings.bus.url) throw new UserError("[bus] names a server, so there is no private one", 2);
  const stored = state.settings.read();
  const file = name === "bus" ? state.serverConfiguration : state.credential(name).path;
  return JSON.stringify(stored?.bus) === JSON.stringify(settings.bus) && readOrEmpty(file) !== "";
}
