import assert from "node:assert/strict";
import { cached, privateApt } from "../../deploy/debian/parts.ts";
import { PROJECT } from "./machine.ts";
import { buildPackage, run } from "./packages.ts";

/** They run the system's libcrypto over FFI, and read and write packets in shared memory. */
const CIPHER_AND_PACKET_TESTS = [
  "esp_transform_test.ts",
  "hip_checksum_test.ts",
  ...["cipher_choice", "ciphers", "native_cipher", "offloads", "replay"].map((name) => `forwarder/${name}_test.ts`),
].map((name) => `test/unit/${name}`);

for (const architecture of ["amd64", "arm64"]) {
  Deno.test(`the package for ${architecture}`, { sanitizeOps: false, sanitizeResources: false }, async (t) => {
    const deb = await buildPackage(architecture);
    const root = Deno.makeTempDirSync();
    const lib = `${root}/usr/lib/hipnet`;
    try {
      await run("dpkg-deb", "--extract", deb, root);

      await t.step("draws neither an error nor a warning from lintian", async () => {
        assert.equal(await run("lintian", "--allow-root", "--fail-on", "error,warning", deb), "");
      });

      await t.step("has a notice for every library in it", async () => {
        const notices = Deno.readTextFileSync(`${root}/usr/share/doc/hipnet/copyright`);
        const manifests = await run("find", `${lib}/node_modules`, "-name", "package.json");
        const names = manifests.match(/(?<=node_modules\/)(@[^/]+\/)?[^@/]+(?=\/package.json$)/gm)!;
        assert.ok(names.length > 15);
        for (const name of names) assert.ok(notices.includes(`\n${name.replace(/^@deno.*/, "deno")} `), name);
        for (const part of ["nats-server", "golang-go.crypto"]) assert.ok(notices.includes(`Debian: ${part} `), part);
      });

      if (architecture !== "arm64") return;
      await t.step("passes the cipher and packet tests under emulation, and its programs start", async () => {
        const unpack = "for name in libc6 libgcc-s1 libssl3t64 libzstd1 zlib1g; do unpack $name; done";
        const script = `${privateApt("arm64")}\n${unpack}\nmv root/usr ..; cd ..; ln -s usr/lib .; rm -r apt`;
        const emulator = ["env", "-C", lib, "NO_COLOR=1", "qemu-aarch64", "-L", cached("system-arm64", "", script)];
        const deno = [...emulator, `${lib}/node_modules/@deno/linux-arm64-glibc/deno`];
        await run("cp", "-R", `${PROJECT}/test`, lib);
        // The libraries that only tests need are found one directory up.
        Deno.symlinkSync(`${PROJECT}/node_modules`, `${root}/usr/lib/node_modules`);
        const report = await run(...deno, "test", "-A", "--no-check", ...CIPHER_AND_PACKET_TESTS);
        const [summary] = report.match(/^ok \| \d\d+ passed.*/m)!;
        assert.doesNotMatch(summary, /ignored/);
        console.log(summary);
        assert.match(await run(...deno, "run", "-A", "cli/main.ts", "keygen", `${root}/key.pem`), /^2001:2/);
        assert.match(await run(...emulator, "bin/nats-server", "--version"), /^nats-server: v2/);
      });
    } finally {
      Deno.removeSync(root, { recursive: true });
    }
  });
}
