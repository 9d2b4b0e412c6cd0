import assert from "node:assert/strict";
import fc from "fast-check";
import { withHipnet, withoutHipnet } from "../../cli/system/resolv_conf.ts";
import { commandLine, nodeUnit } from "../../cli/system/unit.ts";
import { parseSettings } from "../../shared/config/load.ts";

const SERVER = "198.19.255.255";
const settingsOf = (text: string) => text.split("\n").filter((line) => line && !line.startsWith("#"));

Deno.test("resolv.conf gets hipnet as its first server and last search domain, and keeps its own options", () => {
  const text = "domain old.example\nsearch lan corp.example # DHCP\nnameserver 192.0.2.53\noptions timeout:3";
  assert.deepEqual(settingsOf(withHipnet(text, SERVER, { hostDomain: "unused.example" })), [
    `nameserver ${SERVER}`,
    "options timeout:1 attempts:5",
    ...text.split("\n"),
    "search lan corp.example hip.internal",
  ]);
  assert.doesNotMatch(withHipnet(text, SERVER), /hip\.internal/);
});

Deno.test("what an empty resolv.conf means is spelt out beside hipnet's lines", () => {
  const lines = settingsOf(withHipnet("", SERVER, { hostDomain: "example.net" }));
  assert.deepEqual([lines[1], lines.at(-1)], ["nameserver 127.0.0.1", "search example.net hip.internal"]);
});

Deno.test("hipnet's lines are added once, and come out of any resolv.conf without a trace", () => {
  const line = fc.oneof(
    fc.string(),
    fc.constantFrom(`nameserver ${SERVER}`, "search", "search hip.internal", "domain\ta\r", "options timeout:1"),
  );
  fc.assert(fc.property(fc.array(line), (lines) => {
    const text = lines.map((each) => `${each}\n`).join("");
    const changed = withHipnet(text, SERVER, { hostDomain: "" });
    assert.equal(withHipnet(changed, SERVER, { hostDomain: "" }), changed);
    assert.equal(withoutHipnet(changed), text);
  }));
});

Deno.test("a line that has come to follow one of hipnet's marks stays", () => {
  const edited = withHipnet("search lan\nnameserver 192.0.2.53\n", SERVER).replace(/^options.*\n/m, "");
  assert.equal(withoutHipnet(edited), "search lan\nnameserver 192.0.2.53\n");
});

Deno.test("a path stays one word of a unit, and one with a line break is refused", () => {
  assert.equal(commandLine("/opt/hipnet", '/a "b" $c %d\\'), '/bin/sh /opt/hipnet "/a \\"b\\" $$c %%d\\\\"');
  assert.throws(() => commandLine("/opt/hipnet", "/a\nExecStartPre=x"), /control character/);
});

Deno.test("the unit may write where the settings say, and sees /tmp only if it has to", () => {
  const template = Deno.readTextFileSync(new URL("../../deploy/hipnet.service", import.meta.url));
  const unit = (executable: string) =>
    nodeUnit(
      template,
      { executable, configuration: "/srv/hip/a.toml", programs: ["/opt/nats/nats-server"] },
      parseSettings('state_dir = "/data/hip"\n[crypto]\nkey_log = "/var/log/hip/keys"', "/srv/hip/a.toml"),
    );
  assert.match(unit("/opt/hipnet"), /^ReadWritePaths=\/srv\/hip \/data\/hip \/var\/log\/hip$/m);
  assert.match(unit("/opt/hipnet"), /^Environment=PATH=.*:\/opt\/nats$/m);
  assert.match(unit("/opt/hipnet"), /^PrivateTmp=yes$/m);
  assert.match(unit("/tmp/hipnet"), /^PrivateTmp=no$/m);
});
