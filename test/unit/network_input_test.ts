import assert from "node:assert/strict";
import { nameOfHost, parseDuration, parseGroups, parseMember } from "../../cli/network/arguments.ts";
import { formatBackup, parseBackup } from "../../cli/network/backup_file.ts";
import { freePrefix } from "../../cli/network/free_prefix.ts";
import { parsePolicy } from "../../cli/network/policy_file.ts";

const RULE = '[[allow]]\nfrom = ["group:dev"]\nto = ["group:servers", "192.168.1.0/25"]\nports = ["tcp/20-22"]\n';
const MEMBERS = [{ name: "ci", groups: ["build", "dev"] }, { name: "nas", groups: ["servers"] }];
const withTest = (from, to, port, allowed) =>
  `${RULE}[[tests]]\nfrom = "${from}"\nto = "${to}"\nport = "${port}"\nallowed = ${allowed}\n`;
const parse = (text) => parsePolicy(text, "p.toml", MEMBERS);

Deno.test("a mistake in a policy is refused with its line and its cause", () => {
  for (
    const [text, message] of [
      [RULE.replace("ports", "port"), /^p\.toml:4: allow\[0\]\.port is not a setting; did you mean "ports"\?$/],
      [RULE.replace("[[allow]]", "[allow]"), /:1: allow needs two brackets/],
      [RULE.replace("[[allow]]", "[[alow]]"), /:1: alow is not a setting; did you mean "allow"/],
      [RULE.replace('["group:dev"]', '"group:dev"'), /:2: allow\[0\]\.from must be a list/],
      [RULE.replace('"group:dev"', '"dev team"'), /:2: .*"dev team" is not "\*", a member's name or "group:NAME"/],
      [RULE.replace("1.0/25", "1.7/25"), /:3: .*has host bits set; write "192.168.1.0\/25"/],
      [RULE.replace("tcp/20-22", "22"), /:4: .*"22" is not a port rule/],
      [RULE.replace(/to = .*\n/, ""), /:1: allow\[0\]\.to is missing/],
      [`${RULE}[[routes]]\nsubnet = "office"\nvia = ["*"]`, /:6: .*"office" is not a subnet/],
    ]
  ) assert.throws(() => parse(text), { message, exitStatus: 2 });
});

Deno.test("a policy's tests hold for each present member of a group, and for every port and address that they name", () => {
  for (
    const [test, failure] of [
      [["ci", "nas", "tcp/22", true]],
      [["group:dev", "192.168.1.7", "tcp/20-22", true]],
      [["nas", "ci", "tcp/22", false]],
      [["ci", "internet", "tcp/22", false]],
      [["ci", "nas", "tcp/22-23", true], "no rule lets ci reach tcp/22-23 on nas"],
      [["ci", "nas", "tcp/22-23", false], "allow\\[0\\] lets ci reach"],
      [["group:build", "nas", "tcp/22", false], "allow\\[0\\] lets ci reach tcp/22 on nas"],
      [["group:build", "nas", "tcp/22", true], "no rule lets group:build reach"],
      [["ci", "192.168.1.0/24", "tcp/22", true], "no rule lets"],
      [["ci", "192.168.1.0/24", "tcp/22", false], "allow\\[0\\] lets"],
    ]
  ) {
    if (!failure) assert.equal(parse(withTest(...test)).tests, 1);
    else assert.throws(() => parse(withTest(...test)), new RegExp(`p.toml:5: this test fails: (${failure})`));
  }
});

Deno.test("names, groups, members and durations are read as people type them", () => {
  assert.deepEqual(["Ann's MacBook.local", "-x-", "日本"].map((name) => nameOfHost(name)), [
    "ann-s-macbook",
    "x",
    "host",
  ]);
  assert.deepEqual(parseGroups(["Dev, ops", "group:dev"]), ["dev", "ops"]);
  assert.throws(() => parseGroups(["a b"]), /the group "a b" must be/);
  for (const text of ["NAS", "nas.home", "nas.hip.internal", "nas.home.hip.internal."]) {
    assert.deepEqual(parseMember(text, "home"), { name: "nas" });
  }
  assert.deepEqual(["90s", "1.5h", "1d12h"].map(parseDuration), [90, 5400, 129_600]);
  for (const text of ["", "7", "0s", "-1h", "1y", "9999d"]) assert.throws(() => parseDuration(text), /write it like/);
});

Deno.test("a new network's prefix is one that nothing here uses, and a popular one only as the last resort", () => {
  const allBut = (...free) =>
    Array.from({ length: 256 }, (_, i) => i).filter((i) => !free.includes(i)).map((i) => `10.${i}.7.1/24`);
  assert.equal(freePrefix(allBut(0, 42, 77, 244)), "10.77.0.0/16");
  assert.equal(freePrefix(allBut(42)), "10.42.0.0/16");
  assert.throws(() => freePrefix(["10.0.0.0/8"]), /--ipv4/);
});

Deno.test("a backup that is cut off, of a later format or no backup at all is refused as such", () => {
  const backup = { network: "2001:22::1", name: "home", key: "PEM", database: Uint8Array.of(10, 1, 2) };
  const bytes = formatBackup(backup);
  assert.deepEqual(parseBackup(bytes, "b"), backup);
  assert.throws(() => parseBackup(bytes.subarray(0, -1), "b"), /b is damaged or cut off/);
  assert.throws(() => parseBackup(backup.database, "b"), /b was not made by/);
  const later = new TextDecoder().decode(bytes).replace('"version":1', '"version":2');
  assert.throws(() => parseBackup(new TextEncoder().encode(later), "b"), /newer hipnet/);
});
