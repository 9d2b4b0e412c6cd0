import { findProgram, GROUP_ID, hasCapability } from "./privileges.ts";
import { dirname } from "./paths.ts";

export const TUN_DEVICE = "/dev/net/tun";

/** Takes each step as a word and its arguments, and then "run" and the command. No path is ever part of the script. */
const SCRIPT = `
set -e; umask 022
while :; do
  case $1 in
    cover) cd -P "$2"; mount -n -t tmpfs -o mode=755,nodev,size=64k hipnet "$2"; shift 2 ;;
    show)
      if [ -d "$2" ]; then mkdir -p "$3"; else mkdir -p "\${3%/*}"; [ -e "$3" ] || : >"$3"; fi
      mount -n --no-canonicalize --rbind "$2" "$3"; shift 3 ;;
    tun) mount -n -t tmpfs -o mode=755,size=4k hipnet /dev/net; mknod -m 600 ${TUN_DEVICE} c 10 200
      chown "$2:${GROUP_ID}" ${TUN_DEVICE}; shift 2 ;;
    run) shift; cd /; exec "$@" ;;
  esac
done`;

/** The outermost directory above the path that others may not pass. */
function closedAncestor(path: string): string | undefined {
  if (path === "/") return undefined;
  const parent = dirname(path);
  return closedAncestor(parent) ?? ((Deno.statSync(parent).mode ?? 0) & 1 ? undefined : parent);
}

function relativeTo(directory: string, path: string): string {
  return path.startsWith(`${directory}/`) ? `.${path.slice(directory.length)}` : path;
}

/** The steps that put an empty, open directory over each closed one, with only these paths in it. */
function stepsToShow(paths: string[]): string[] {
  const byClosed = Map.groupBy(
    new Set(paths.flatMap((path) => [path, Deno.realPathSync(path)]).sort()),
    closedAncestor,
  );
  return [...byClosed].flatMap(([closed, inside]) => {
    if (closed === undefined) return [];
    // The working directory is still the covered one, so a relative path leads to what has been covered.
    const source = (path: string): string => relativeTo(Deno.realPathSync(closed), Deno.realPathSync(path));
    return ["cover", closed, ...inside.flatMap((path) => ["show", source(path), path])];
  });
}

/**
 * The words that run a command in a mount namespace of its own, where these paths can be reached although directories
 * above them are closed, and where that user may open the TUN device. The host's own permissions stay as they are.
 * Undefined where the kernel does not allow it, as in most containers.
 */
export function privateView(paths: string[], tunUser?: number): string[] | undefined {
  if (!hasCapability("sys_admin")) return undefined;
  const steps = [...stepsToShow(paths), ...tunUser === undefined ? [] : ["tun", `${tunUser}`]];
  const unshare = findProgram("unshare", "util-linux");
  const args = ["--mount", "--propagation=slave", "sh", "-c", SCRIPT, "sh", ...steps, "run"];
  const { success } = new Deno.Command(unshare, { args: [...args, "true"] }).outputSync();
  return success ? [unshare, ...args] : undefined;
}
