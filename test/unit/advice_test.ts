import assert from "node:assert/strict";
import { execSync } from "node:child_process";
import { Buffer } from "node:buffer";
import { readKeyFile } from "../../shared/crypto/key_file.ts";
import { capturePath, ownCaptures } from "../captures/captures.ts";
import { writePcap } from "../captures/write_capture.ts";
import { lacks } from "../e2e/lab/mod.ts";
import { workplace } from "./workplace.ts";

Deno.test("an OpenSSH key gets a command that converts it, or the word that its type cannot work", {
  ignore: Boolean(lacks("ssh-keygen")),
}, () => {
  using here = workplace();
  const refusalOf = (options: string, suffix = "") => {
    const path = `${here.cwd}/it's ${options}`;
    execSync(`ssh-keygen -q -N "" ${options} -f "${path}"`);
    try {
      readKeyFile(path + suffix);
    } catch (error) {
      return { path, message: error.message };
    }
  };
  for (const [options, type] of [["-t ecdsa", "ecdsa-p256"], ["-t rsa -b 2048", "rsa"]]) {
    const { path, message } = refusalOf(options);
    const original = Deno.readTextFileSync(path);
    execSync(/install .*/.exec(message)[0]);
    assert.deepEqual([readKeyFile(`${path}.pem`).type, Deno.readTextFileSync(path)], [type, original]);
  }
  assert.match(refusalOf("-t ed25519").message, /of type ssh-ed25519, which cannot work/);
  assert.match(refusalOf("-t ecdsa -b 521").message, /of type ecdsa-sha2-nistp521, which cannot work/);
  assert.match(refusalOf("-t ecdsa -b 384", ".pub").message, /is an OpenSSH public key/);
});

Deno.test("decode warns of a capture that holds the bus's traffic, and of no other", async () => {
  using here = workplace();
  const frame = Buffer.concat([Buffer.alloc(14 + 20 + 32), Buffer.from("MSG hip.alice.forwarder.sas.set 3 412\r\n")]);
  Deno.writeFileSync(`${here.cwd}/any.pcap`, writePcap([frame]));
  const [any, uplink] = await Promise.all(
    ["any.pcap", capturePath(ownCaptures[0], "pcap")].map((file) => here.run("decode", file)),
  );
  assert.match(any.stderr, /from the loopback interface, and so may hold ESP keys .* do not share it/);
  assert.doesNotMatch(uplink.stderr, /loopback/);
});
