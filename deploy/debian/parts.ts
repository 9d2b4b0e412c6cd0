/** What the package takes from others. npm and apt check it against their hashes, and it is kept under .cache. */
import { createHash } from "node:crypto";
import { existsSync } from "node:fs";
import { dirname } from "node:path";

export const PROJECT: string = dirname(dirname(import.meta.dirname!));

/** Debian's name for each, and npm's. */
export const architectures = { amd64: "x64", arm64: "arm64" } as const;
export type Architecture = keyof typeof architectures;

/** Its nats-server runs on glibc 2.34 and later. */
const SUITE = "trixie";

/** Runs a bash script, and returns what it printed. */
export function shell(script: string, ...words: string[]): string {
  const args = ["-euo", "pipefail", "-c", script, "bash", ...words];
  const { success, stdout, stderr } = new Deno.Command("bash", { args, stdin: "null" }).outputSync();
  if (!success) throw new Error(new TextDecoder().decode(stderr).trim());
  return new TextDecoder().decode(stdout).trim();
}

/** A directory that the script has filled, now or for an earlier build with the same script and `version`. */
export function cached(name: string, version: string, script: string): string {
  const digest = createHash("sha256").update(script + version).digest("hex").slice(0, 12);
  const directory = `${PROJECT}/.cache/package/${name}-${digest}`;
  if (existsSync(directory)) return directory;
  const start = `mkdir -p "\${1%/*}"; draft=$(mktemp -d "$1.XXXXXX"); trap 'rm -rf "$draft"' EXIT; cd "$draft"`;
  shell(`${start}\n${script}\nmv -T "$draft" "$1"`, directory, PROJECT);
  return directory;
}

/** Holds `node_modules`, with Deno and the libraries of package-lock.json, but for the bundler. */
export function libraries(architecture: Architecture): string {
  return cached(
    `libraries-${architecture}`,
    Deno.readTextFileSync(`${PROJECT}/package-lock.json`),
    `cp "$2"/{.npmrc,package.json,package-lock.json} .
    npm pkg delete dependencies.rolldown
    npm ci --omit=dev --ignore-scripts --no-audit --no-fund --os=linux --libc=glibc --cpu=${
      architectures[architecture]
    }`,
  );
}

/** Starts a script: enters the folder `apt`, where `unpack PACKAGE` adds to `root`. The machine's own apt is left alone. */
export function privateApt(architecture: Architecture): string {
  return `mirror=$(apt-get update --print-uris | sed -nE "s#^'(.*/debian)/dists/[a-z]+/InRelease.*#\\1#p" | sed -n 1p)
    mkdir -p apt/lists/partial; cd apt
    keyring=/usr/share/keyrings/debian-archive-keyring.gpg
    echo "deb [signed-by=$keyring] \${mirror:-http://deb.debian.org/debian} ${SUITE} main" >sources.list
    private=(-o Dir::Etc::SourceList="$PWD/sources.list" -o Dir::Etc::SourceParts=/dev/null -o Dir::Cache="$PWD"
      -o Dir::State::Lists="$PWD/lists" -o Dir::State::Status=/dev/null -o Acquire::Languages=none
      -o APT::Architecture=${architecture} -o APT::Architectures=${architecture})
    unpack() { apt-get "\${private[@]}" download "$1" && dpkg-deb -x "$1"_*.deb root; }
    apt-get "\${private[@]}" update`;
}

/**
 * Holds Debian's `nats-server`, and in `copyright/` the notices of it and of all that is linked into it. To depend on
 * Debian's package instead would start a second server, open to the network. It is fetched anew each day, for fixes.
 */
export function natsServer(architecture: Architecture): string {
  return cached(
    `nats-${architecture}`,
    new Date().toDateString(),
    `${privateApt(architecture)}
    mkdir ../copyright
    unpack nats-server
    cp root/usr/sbin/nats-server ..
    cp root/usr/share/doc/nats-server/copyright "../copyright/nats-server $(dpkg-deb -f nats-server_*.deb Version)"
    apt-cache "\${private[@]}" dumpavail | awk '/^Package:/ { name = source = $2 } /^Source:/ { source = $2 }
      /^Size:/ { print source, $2, name }' | sort -k 1,1 -k 2n >binaries
    dpkg-deb -f nats-server_*.deb Built-Using | tr -d '()=' | tr , '\\n' | while read -r source version; do
      smallest=$(awk -v source="$source" '$1 == source { print $3; exit }' binaries)
      unpack "$smallest"
      cp "root/usr/share/doc/$smallest/copyright" "../copyright/$source $version"
    done
    cd ..; rm -r apt`,
  );
}
