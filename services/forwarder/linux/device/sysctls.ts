/** Reads and writes /proc/sys, and remembers what has to be put back. */
import { z } from "zod";
import type { StateDirectory } from "../../../../shared/process/state_directory.ts";
import { StateFile } from "../../../../shared/process/state_file.ts";
import type { Log } from "../../../../shared/runtime/context.ts";
import { causeOf } from "../../../../shared/runtime/user_error.ts";

export const IPV6_FORWARDING = "net/ipv6/conf/all/forwarding";
export const ipv4Forwarding = (link: string): string => `net/ipv4/conf/${link}/forwarding`;

/** Nothing if it cannot be read, as where /proc/sys is hidden or the interface has gone. */
export function readSysctl(path: string): string | undefined {
  try {
    return Deno.readTextFileSync(`/proc/sys/${path}`).trim();
  } catch (error) {
    if (!(error instanceof Deno.errors.NotFound || error instanceof Deno.errors.PermissionDenied)) throw error;
  }
}

export function writeSysctl(path: string, value: string): void {
  Deno.writeTextFileSync(`/proc/sys/${path}`, value);
}

/**
 * The kernel copies this switch to every interface, which then acts as a router: it ignores router advertisements, and
 * unless its `accept_ra` is 2 it loses their routes at once. Forwarding itself depends on the switch alone, so each
 * interface is put back as it was.
 */
function writeIpv6Forwarding(value: string): void {
  const links = [...Deno.readDirSync("/proc/sys/net/ipv6/conf")].filter(({ name }) => name !== "all");
  const read = (setting: string): [string, string?][] =>
    links.map(({ name }) => `net/ipv6/conf/${name}/${setting}`).map((path) => [path, readSysctl(path)]);
  const put = (path: string, value?: string): void => {
    if (value !== undefined && (readSysctl(path) ?? value) !== value) writeSysctl(path, value);
  };
  const listening = read("accept_ra").filter(([, value]) => value === "1");
  const before = [...read("forwarding"), ...read("force_forwarding"), ...listening];
  try {
    for (const [path] of listening) put(path, "2");
    writeSysctl(IPV6_FORWARDING, value);
  } finally {
    for (const [path, value] of before) put(path, value);
  }
}

/** Turning forwarding on for the whole host also sets the default for new interfaces, which hipnet never does. */
function defaultOf(path: string): string | undefined {
  return path.endsWith("/forwarding") ? readSysctl(path.replace(/conf\/[^/]+/, "conf/default")) : undefined;
}

const Loans = z.record(
  z.string().regex(/^net\/ipv[46]\/conf\/[^/]+\/(forwarding|rp_filter|src_valid_mark)$/),
  z.object({ before: z.string().regex(/^\d$/), default: z.string().optional() }),
);

/** Root writes the file too, and the forwarder must still read it. */
const READABLE = { mode: 0o644 };

/** The host's sysctls that hipnet has changed. Each is noted in a file first, so the next start undoes it after a crash. */
export class BorrowedSysctls {
  readonly #file: StateFile<z.infer<typeof Loans>>;
  #loans: z.infer<typeof Loans> = {};

  constructor(state: StateDirectory, private readonly log: Pick<Log, "warn">) {
    this.#file = new StateFile(`${state.of("forwarder")}/sysctls.json`, 1, Loans);
    try {
      this.#loans = this.#file.read() ?? {};
    } catch (error) {
      log.warn("cannot tell which sysctls an earlier run changed, so they stay", { cause: causeOf(error) });
    }
  }

  get paths(): string[] {
    return Object.keys(this.#loans);
  }

  /** The value that it would have without hipnet. */
  original(path: string): string | undefined {
    return this.#loans[path]?.before ?? readSysctl(path);
  }

  /** Leaves forwarding to a program that has since turned it on for the whole host, as Docker does when it starts. */
  yieldToOthers(): void {
    for (const path of this.paths) if (this.#loans[path].default === "0" && defaultOf(path) === "1") this.#forget(path);
  }

  borrow(path: string, value: string): void {
    const before = this.original(path);
    if (before === undefined) return;
    const loans = { [path]: { before, default: defaultOf(path) }, ...this.#loans };
    this.#file.write(loans, READABLE);
    this.#loans = loans;
    this.#write(path, value);
  }

  giveBack(path: string): void {
    const { before } = this.#loans[path];
    if ((readSysctl(path) ?? before) !== before) this.#write(path, before);
    this.#forget(path);
  }

  #write(path: string, value: string): void {
    if (path === IPV6_FORWARDING) writeIpv6Forwarding(value);
    else writeSysctl(path, value);
  }

  #forget(path: string): void {
    delete this.#loans[path];
    try {
      this.#file.write(this.#loans, READABLE);
    } catch (error) {
      this.log.warn("cannot note that a sysctl is no longer hipnet's", { cause: causeOf(error) });
    }
  }
}
