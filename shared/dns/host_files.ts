/** Where a container is given the host's /etc and /run. Its own resolv.conf is a copy from the time of its start. */
const HOST_ROOT = "/run/hipnet-host";
const MAX_LINKS = 8;

/** The text of a file as it is now; undefined if it cannot be read. */
export function readIfPossible(path: string): string | undefined {
  try {
    return Deno.readTextFileSync(path);
  } catch {
    return undefined;
  }
}

/** Reads a file of the host, also from a container. There, a link's target is a path under `root` too. */
export function readHostFile(path: string, root = HOST_ROOT): string | undefined {
  let target = path;
  try {
    for (let links = 0; links < MAX_LINKS && Deno.lstatSync(root + target).isSymlink; links++) {
      target = new URL(Deno.readLinkSync(root + target), `file://${target}`).pathname;
    }
    return Deno.readTextFileSync(root + target);
  } catch {
    return readIfPossible(path);
  }
}
