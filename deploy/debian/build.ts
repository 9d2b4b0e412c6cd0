/** Writes dist/hipnet_VERSION_ARCH.deb. */
import { Argument, program } from "commander";
import { mkdirSync, rmSync } from "node:fs";
import { resolve } from "node:path";
import { manualFiles } from "../../cli/manual/files.ts";
import { installFile } from "../../cli/system/files.ts";
import manifest from "../../package.json" with { type: "json" };
import { copyright } from "./copyright.ts";
import { type Architecture, architectures, libraries, natsServer, PROJECT, shell } from "./parts.ts";

interface BuildOptions {
  readonly out: string;
  readonly fast?: true;
}

/** Takes the project, the libraries, the NATS server, the package's root and this machine's Deno. */
const LAY_OUT = `
cd "$4"; lib=usr/lib/hipnet; doc=usr/share/doc/hipnet
mkdir -p DEBIAN usr/bin $lib/bin $lib/deploy $doc lib/systemd/system usr/share/lintian/overrides
cp -R "$1"/{cli,services,shared,deno.json,package.json} "$2/node_modules" $lib
"$5" run --quiet --allow-all --config "$1/deno.json" "$1/cli/node/bundle_main.ts" "$PWD/$lib/bundles"
cp "$3/nats-server" $lib/bin
cp -R "$1"/{README.md,docs} $doc
cp "$1"/deploy/hipnet.service $lib/deploy
sed 's#/usr/bin/env hipnet#/usr/bin/hipnet#' "$1"/deploy/hipnet.service >lib/systemd/system/hipnet.service
cp "$1"/deploy/debian/{postinst,prerm,postrm} DEBIAN
cp "$1"/deploy/debian/lintian-overrides usr/share/lintian/overrides/hipnet
ln -s ../lib/hipnet/cli/hipnet usr/bin/hipnet`;

/** What no program reads goes. The licences are in the copyright file by then. */
const FINISH = `
cd "$1"; modules=usr/lib/hipnet/node_modules
rm -r $modules/{.bin,.package-lock.json,deno}
find $modules -type d \\( -name test -o -name tests -o -name examples -o -name '.?*' \\) -prune -exec rm -r {} +
find $modules -type f ! -name '*.js' ! -name '*.[cm]js' ! -name '*.json' ! -name deno -delete
find $modules -type d -empty -delete
gzip -9n usr/share/man/man1/hipnet.1 usr/share/doc/hipnet/changelog
chmod -R u=rwX,go=rX .; find . -type f -exec chmod 644 {} +
chmod 755 DEBIAN/p* usr/lib/hipnet/{cli/hipnet,bin/*} $modules/@deno/*/deno
find lib usr -type f -print0 | sort -z | xargs -0 md5sum >DEBIAN/md5sums
du -sk --apparent-size . | cut -f 1`;

function control(architecture: Architecture, kilobytes: string, maintainer: string): string {
  return `Package: hipnet
Version: ${manifest.version}
Architecture: ${architecture}
Maintainer: ${maintainer}
Installed-Size: ${kilobytes}
Depends: libc6 (>= 2.34), libgcc-s1, libssl3 | libssl3t64, iproute2
${architecture === "amd64" ? "Recommends: libipsec-mb2 | libipsec-mb1\n" : ""}Suggests: systemd-resolved, nftables
Section: net
Priority: optional
Description: encrypted overlay network on the Host Identity Protocol
 hipnet gives a host a permanent address that is the hash of its public key.
 Unmodified programs connect to that address. Their traffic is encrypted, and
 their connections outlive any change of the IP addresses underneath.
 .
 The package brings its own Deno and NATS server, and starts the service.
`;
}

async function build(architecture: Architecture, { out, fast }: BuildOptions): Promise<string> {
  const [modules, nats] = [libraries(architecture), natsServer(architecture)];
  // The last commit dates the package, so that a second build of it gives the same bytes.
  const [maintainer, date, epoch] = shell('git -C "$1" log -1 --format="%an <%ae>%n%cD%n%ct"', PROJECT).split("\n");
  const root = Deno.makeTempDirSync({ prefix: "hipnet-package-" });
  try {
    shell(LAY_OUT, PROJECT, modules, nats, root, Deno.execPath());
    const files = {
      ...await manualFiles("/usr"),
      "/usr/share/doc/hipnet/copyright": copyright(modules, nats),
      "/usr/share/doc/hipnet/changelog": `hipnet (${manifest.version}) unstable; urgency=medium\n\n` +
        `  * Release ${manifest.version}.\n\n -- ${maintainer}  ${date}\n`,
    };
    for (const [path, text] of Object.entries(files)) installFile(root + path, text);
    installFile(`${root}/DEBIAN/control`, control(architecture, shell(FINISH, root), maintainer));
    mkdirSync(out, { recursive: true });
    const deb = resolve(out, `hipnet_${manifest.version}_${architecture}.deb`);
    const compression = fast ? "-Zgzip -z1" : "-Zxz -z6";
    shell(`SOURCE_DATE_EPOCH=${epoch} dpkg-deb --root-owner-group ${compression} --build "$1" "$2"`, root, deb);
    return deb;
  } finally {
    rmSync(root, { recursive: true });
  }
}

await program
  .name("./dev package")
  .addArgument(new Argument("[architecture...]", "by default, both").choices(Object.keys(architectures)))
  .option("--out <directory>", "where to write the packages", `${PROJECT}/dist`)
  .option("--fast", "compress them lightly")
  .action(async (chosen: Architecture[], options: BuildOptions) => {
    const all = Object.keys(architectures) as Architecture[];
    for (const architecture of chosen.length > 0 ? chosen : all) console.log(await build(architecture, options));
  })
  .parseAsync();
