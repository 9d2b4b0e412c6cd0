import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { loadSettings, parseSettings } from "../../shared/config/load.ts";
import { decodeText } from "../../shared/config/text_file.ts";

const FILE = "/etc/hipnet/hipnet.toml";
const BOB = "2001:22:7049:57a7:40a5:b34f:10a7:6b0";
const CLEAN = `# Café
key = "keys/host.pem"
state_dir = "../state"

[[peers]]
name = "bob"
hit = "${BOB}"
addresses = [
  "192.0.2.7", # at home
  "[2001:db8::7]:10500",
]
`;

const utf16 = (text: string) => Buffer.from(text, "utf16le");

Deno.test("paths are relative to the file, and defaults are filled in", () => {
  const { key, state_dir, port, peers } = parseSettings(CLEAN, FILE);
  assert.deepEqual([key, state_dir, port], ["/etc/hipnet/keys/host.pem", "/etc/state", 10500]);
  assert.deepEqual(peers.map(({ hit, dialect }) => [hit, dialect]), [[BOB, "rfc"]]);
});

Deno.test("a file gives the same settings however it was saved", () => {
  const saved = {
    "with a byte-order mark": Buffer.from(`\ufeff${CLEAN}`),
    "with CRLF": Buffer.from(CLEAN.replaceAll("\n", "\r\n")),
    "with CR": Buffer.from(CLEAN.replaceAll("\n", "\r")),
    "as UTF-16 with CRLF": utf16(`\ufeff${CLEAN.replaceAll("\n", "\r\n")}`),
    "as UTF-16 without a mark": utf16(CLEAN),
    "as big-endian UTF-16": utf16(`\ufeff${CLEAN}`).swap16(),
    "with Latin-1 in a comment": Buffer.from(CLEAN, "latin1"),
    "with the HIT in upper case": Buffer.from(CLEAN.replace(BOB, BOB.toUpperCase())),
    "with the HIT written out": Buffer.from(CLEAN.replace(BOB, "2001:0022:7049:57a7:40a5:b34f:10a7:06b0")),
  };
  for (const [how, bytes] of Object.entries(saved)) {
    assert.deepEqual(parseSettings(decodeText(FILE, bytes), FILE), parseSettings(CLEAN, FILE), how);
  }
});

Deno.test("a wrong file is refused with its name, the line and the cause", () => {
  const peer = (lines: string) => `${CLEAN}[[peers]]\n${lines}`;
  const carol = (lines: string) => peer(`name = "carol"\nhit = "2001:21::1"\n${lines}`);
  const cases: [string, number, string][] = [
    [CLEAN.replace("addresses", "adresses"), 8, 'peers[0].adresses is not a setting; did you mean "addresses"?'],
    [CLEAN.replace("name", "nmae"), 6, 'peers[0].nmae is not a setting; did you mean "name"?'],
    [`${CLEAN}state_dir = "x"`, 12, "peers[0].state_dir is not a setting; it belongs at the top"],
    ["serve = true", 1, "serve is not a setting; it belongs under [rendezvous]"],
    ["\n[rendevous]\nserve = true", 2, 'rendevous is not a setting; did you mean "rendezvous"?'],
    ["\ncrypto.dh_group = [7]", 2, 'crypto.dh_group is not a setting; did you mean "dh_groups"?'],
    [CLEAN.replace("[[peers]]", "[peers]"), 5, "peers needs two brackets: [[peers]]"],
    ['port = "10500"', 1, 'port must be a number without quotes, not "10500"'],
    ["port = 70000", 1, "port must be at most 65535"],
    ['transport = "tcp"', 1, 'transport must be "auto" or "udp" or "ip", not "tcp"'],
    ["port = 1\nport = 2", 2, "redefine"],
    ["\ntransport = udp", 2, "text needs quotes"],
    ["key = “host.pem”", 1, "use straight quotes"],
    ["[crypto]\nesp_suites = [\n13,\n99]", 4, "crypto.esp_suites[1]: 99 is unknown"],
    ['[access]\nallow = ["bob"]', 2, '"bob" is not a HIT'],
    [CLEAN.replace("::7]:10500", "::7]:0"), 10, "needs a port from 1 to 65535"],
    [peer('name = "carol"'), 12, "peers[1].hit is missing"],
    [peer('name = "carol"\nhit = "2001:db8::1"'), 14, "is not a HIT"],
    [peer('name = "a b"\nhit = "2001:21::1"'), 13, "peers[1].name must be 1 to 63 letters"],
    [peer('name = "Bob"\nhit = "2001:21::1"'), 13, "is also the name of peers[0]"],
    [peer(`name = "carol"\nhit = "${BOB.toUpperCase()}"`), 14, "is also the hit of peers[0]"],
    [peer('name = "old"\nhit = "2001:14::1"'), 14, "this is a HIPv1 HIT; set enabled = true under [hipv1]"],
    [carol('via = ["bobb"]'), 15, 'no entry of [[peers]] is named "bobb"; did you mean "bob"?'],
    [carol('via = ["carol"]'), 15, "cannot be its own rendezvous server"],
    [carol('identity = "work"'), 15, 'no entry of [[identities]] is named "work"'],
    [carol('dialect = "openhip"'), 15, "openhip does not speak HIPv2"],
    [carol('ports = ["ssh"]'), 15, "is not a port rule"],
    ['[rendezvous]\nregister_with = ["hub"]', 2, 'is named "hub"'],
    ['[[identities]]\nname = "work"', 1, "needs a key, or anonymous = true"],
    ['peers = [\n{ name = "a", hit = "2001:21::1" },\n{ name = "b", hit = "x" }]', 3, "peers[1].hit"],
    ['key = """a\n[b]\n"""\nprot = 1', 4, 'did you mean "port"?'],
    ['[bus]\nurl = "nats://192.0.2.1:4222"', 2, "in clear text; use tls://"],
    ["```toml\nport = 1\n```", 1, "this line is Markdown's fence around an example, so delete it"],
    ['port = 1\n"\\u0070rot" = 2', 2, "prot is not a setting"],
    ['[bus]\nurl = "127.0.0.1:4222"', 2, "is not a NATS URL"],
  ];
  for (const [text, line, cause] of cases) {
    assert.throws(() => parseSettings(text.replaceAll("\n", "\r\n"), FILE), ({ message, exitStatus }) => {
      assert.ok(
        message.startsWith(`${FILE}:${line}: `) && message.includes(cause),
        `${message}\nwanted ${line}: ${cause}`,
      );
      return exitStatus === 2;
    });
  }
  assert.throws(() => decodeText(FILE, Buffer.from('\nkey = "clé.pem"', "latin1")), /toml:2: this line is not UTF-8/);
});

Deno.test("a HIPv1 peer needs only its dialect, or HIPv1 switched on", () => {
  const old = '[[peers]]\nname = "old"\nhit = "2001:14::1"\n';
  for (const more of ['dialect = "openhip"', "[hipv1]\nenabled = true"]) {
    assert.equal(parseSettings(old + more, FILE).peers[0].hit, "2001:14::1");
  }
});

Deno.test("a configuration that is missing or is a directory is named", () => {
  const directory = import.meta.dirname!;
  assert.throws(() => loadSettings(`${directory}/none.toml`), { message: /none.toml does not exist/, exitStatus: 2 });
  assert.throws(() => loadSettings(directory), { message: /unit is a directory/, exitStatus: 2 });
});
