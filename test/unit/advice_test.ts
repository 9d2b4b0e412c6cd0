import assert from "node:assert/strict";
import { execSync } from "node:child_process";
import { Buffer } from "node:buffer";
import { invitationOf } from "../../cli/node/invitation.ts";
import { Settings } from "../../shared/config/settings.ts";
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

Deno.test("the invitation line of a host behind a NAT names its server, and not its private address", () => {
  const [own, hub] = ["2001:22::1", { name: "hub", hit: "2001:22::2", addresses: ["[2001:db8::1]:500"] }];
  const invite = (settings, ...addresses) => {
    const made = invitationOf(own, Settings.parse(settings), addresses.map((address) => ({ name: "eth0", address })));
    return { ...made, line: made.line.split(own)[1] };
  };
  const registered = { peers: [hub], rendezvous: { register_with: ["hub"] } };
  assert.deepEqual(invite(registered, "192.168.1.2", "2001:db8::7"), {
    line: " 2001:db8::7 --via hub",
    servers: ["hipnet add hub 2001:22::2 '[2001:db8::1]:500'"],
    warning: undefined,
  });
  assert.equal(invite({ mobility: { announce: ["192.0.2.9:4000"] } }, "10.0.0.2").line, " 192.0.2.9:4000");
  assert.equal(invite({}, "192.168.1.2").line, " 192.168.1.2");
  assert.match(invite({}, "192.168.1.2").warning, /only private addresses.*behind a NAT/);
  assert.equal(invite({}, "192.0.2.1").warning, undefined);
});
