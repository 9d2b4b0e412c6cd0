import { existsSync } from "node:fs";
import { dirname } from "node:path";
import { Process } from "../e2e/lab/mod.ts";

export const PROJECT = dirname(dirname(import.meta.dirname!));
const CACHE = `${PROJECT}/.cache/compose`;

const shell = (script: string) =>
  new Process("making a base image", ["bash", "-euo", "pipefail", "-c", script, "bash", PROJECT, CACHE], { input: "" })
    .succeed(900_000);

/**
 * Root file systems that stand in for the public images, since the engines of the test have no network: Debian with
 * the packages that the Dockerfile asks for, and the same with this machine's Node and a filled npm cache.
 */
export async function baseImages(): Promise<{ base: string; node: string }> {
  const [base, node] = [`${CACHE}/debian.tar`, `${CACHE}/node.tar`];
  Deno.mkdirSync(CACHE, { recursive: true });
  if (!existsSync(base)) {
    await shell(`
      work=$(mktemp -d); trap 'rm -rf "$work"' EXIT; chmod 755 "$work"
      mirror=$(apt-get update --print-uris | sed -nE "s#^'(.*/debian)/dists/[a-z]+/InRelease.*#\\1#p" | sed -n 1p)
      unshare --mount --pid --fork \\
        debootstrap --variant=minbase --include=ca-certificates,libssl3,nats-server,nftables bookworm "$work" "$mirror"
      rm -rf "$work"/var/cache/apt "$work"/var/lib/apt/lists "$work"/usr/share/{doc,locale}
      tar -C "$work" -cf "$2/base.tmp" . && mv "$2/base.tmp" "$2/debian.tar"`);
  }
  if (!existsSync(node) || Deno.statSync(node).mtime! < Deno.statSync(`${PROJECT}/package-lock.json`).mtime!) {
    await shell(`
      work=$(mktemp -d); trap 'rm -rf "$work"' EXIT
      mkdir -p "$work"/{project,root/root,root/usr/local/bin,root/usr/local/lib}
      cp "$1"/{.npmrc,package.json,package-lock.json} "$work/project"
      (cd "$work/project" && npm ci --omit=dev --ignore-scripts --no-audit --no-fund --cache "$work/root/root/.npm")
      printf 'offline=true\\nregistry=%s\\n' "$(npm config get registry)" >"$work/root/root/.npmrc"
      cp -L "$(command -v node)" "$work/root/usr/local/bin/"
      cp -r "$(dirname "$(readlink -f "$(command -v npm)")")/.." "$work/root/usr/local/lib/npm"
      ln -s ../lib/npm/bin/npm-cli.js "$work/root/usr/local/bin/npm"
      tar -C "$work/root" -xf "$2/debian.tar"
      tar -C "$work/root" -cf "$2/node.tmp" . && mv "$2/node.tmp" "$2/node.tar"`);
  }
  return { base, node };
}
