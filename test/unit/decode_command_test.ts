import assert from "node:assert/strict";
import { generateKeyPairSync } from "node:crypto";
import { loadSettings } from "../../shared/config/load.ts";
import * as der from "../../shared/crypto/der.ts";
import { generateHostKey } from "../../shared/crypto/identity.ts";
import { readKeyFile } from "../../shared/crypto/key_file.ts";
import { capturePath, foreignDirectory, lacksForeign, ownCaptures } from "../captures/captures.ts";

function inTemporaryDirectory(body: (cwd: string, hipnet: (...args: string[]) => [number, string, string]) => void) {
  const cwd = Deno.makeTempDirSync();
  try {
    body(cwd, (...args) => {
      const { code, stdout, stderr } = new Deno.Command(`${import.meta.dirname}/../../cli/hipnet`, { args, cwd })
        .outputSync();
      return [code, new TextDecoder().decode(stdout), new TextDecoder().decode(stderr)];
    });
  } finally {
    Deno.removeSync(cwd, { recursive: true });
  }
}

const [pcap, keys] = ["pcap", "keys"].map((extension) => capturePath(ownCaptures[0], extension));

Deno.test("decode prints a JSON line or a line of text for each packet", () =>
  inTemporaryDirectory((_cwd, hipnet) => {
    const [code, json] = hipnet("decode", pcap, "--keys", keys, "--json");
    const packets = json.trim().split("\n").map((line) => JSON.parse(line));
    assert.equal(code, 0);
    assert.deepEqual(packets.map(({ verified }) => verified), [null, ...Array(22).fill(true)]);
    assert.deepEqual([packets[4].type, packets[4].spi, packets[4].next_header], ["ESP", "81449ae4", 58]);
    assert.equal(packets[2].parameters[0].value.keymat_index, 96);
    assert.match(
      hipnet("decode", pcap, "--keys", keys)[1],
      /^ +17 .* UPDATE +\[verified\] .*LOCATOR_SET\(198.18.1.3\)/m,
    );
  }));

Deno.test("decode names a bad capture or key log in one line, and keeps what it could read", () =>
  inTemporaryDirectory((cwd, hipnet) => {
    Deno.writeFileSync(`${cwd}/cut.pcap`, Deno.readFileSync(pcap).subarray(0, -9));
    Deno.writeTextFileSync(`${cwd}/bad.keys`, "\nKIJ 2001:21::1 2001:21::2 secret\n");
    const [code, json, message] = hipnet("decode", "cut.pcap", "--json");
    assert.deepEqual([code, json.trim().split("\n").length], [1, 22]);
    assert.equal(message, "hipnet: cut.pcap: the file is cut short after frame 22\n");
    assert.deepEqual(hipnet("decode", "bad.keys"), [1, "", "hipnet: bad.keys: not a pcap or pcapng file\n"]);
    assert.deepEqual(
      hipnet("decode", pcap, "--keys", "bad.keys"),
      [2, "", "hipnet: bad.keys:2: the secret is not whole bytes in hex\n"],
    );
  }));

function entry(attributes: string, children: [string, string | bigint][]) {
  const text = (value: string | bigint) => typeof value === "string" ? value : value.toString(16).toUpperCase();
  return `<host_identity ${attributes}>${
    children.map(([tag, v]) => `<${tag}>${text(v)}</${tag}>`).join("\n")
  }</host_identity>`;
}

Deno.test("import openhip keeps every identity and peer, and never replaces a file", () =>
  inTemporaryDirectory((cwd, hipnet) => {
    const rsa = generateKeyPairSync("rsa", { modulusLength: 1024 }).privateKey.export({ format: "der", type: "pkcs1" });
    const [, N, E, D, P, Q] = der.members(rsa).map(der.numberOf);
    const dsa = generateHostKey("dsa");
    const [, algorithm, secret] = der.members(dsa.pkcs8());
    const [p, q, g] = der.elements(der.elements(algorithm.contents)[1].contents).map(der.numberOf);
    const PRIV = der.numberOf(der.elements(secret.contents)[0]);
    const { hit } = dsa.identity(1);
    const mine = (stated: string) =>
      `<my_host_identities>${entry('alg_id="5" anon="yes"', Object.entries({ name: "spare-1024", N, E, D, P, Q }))}
      ${
        entry('alg_id="3"', Object.entries({ name: "me-1024", P: p, Q: q, G: g, PRIV, HIT: stated }))
      }</my_host_identities>`;
    const known = [
      entry("", [["name", "me-1024"], ["HIT", hit]]),
      entry("", [["name", "bob.example.net-1024"], ["HIT", "2001:10::1"]]),
      entry("", [["name", "bob.example.org-1024"], ["HIT", "20010010000000000000000000000002"], ["RVS", "192.0.2.3"]]),
      entry("", [["name", '"]] &amp;'], ["HIT", "2001:10::3"], ["addr", "192.0.2.7"], ["addr", "2001:db8::7"]]),
      entry("", [["name", "lsi-only"], ["LSI", "1.2.3.4"]]),
    ];
    Deno.writeTextFileSync(`${cwd}/known_host_identities.xml`, `<known>${known.join("")}</known>`);
    Deno.writeTextFileSync(`${cwd}/hip.conf`, "<c><preferred_hi>me-1024</preferred_hi></c>");

    for (
      const [text, problem] of [[mine("2001:10::9"), /its key has the HIT/], [
        mine(hit).slice(0, 400),
        /well-formed/,
      ]] as const
    ) {
      Deno.writeTextFileSync(`${cwd}/my_host_identities.xml`, text);
      const [code, , message] = hipnet("import", "openhip", ".");
      assert.equal(code, 2);
      assert.match(message, /^hipnet: my_host_identities.xml:\d+: .*\n$/);
      assert.match(message, problem);
    }

    Deno.writeTextFileSync(`${cwd}/my_host_identities.xml`, mine(hit));
    const [code, printed, notes] = hipnet("import", "openhip", ".");
    assert.deepEqual([code, printed], [0, `${hit}\n`]);
    assert.match(notes, /left out lsi-only/);
    const { key, identities, peers } = loadSettings(`${cwd}/hipnet.toml`);
    assert.equal(readKeyFile(key).identity(1).hit, hit);
    assert.deepEqual([readKeyFile(identities[0].key!).type, identities[0].anonymous], ["rsa", true]);
    assert.deepEqual(peers.map(({ name, hit, addresses, dialect }) => [name, hit, addresses, dialect]), [
      ["bob", "2001:10::1", ["bob.example.net"], "openhip"],
      ["bob-example-org", "2001:10::2", ["192.0.2.3"], "openhip"],
      ["host", "2001:10::3", ["192.0.2.7", "2001:db8::7"], "openhip"],
    ]);
    assert.match(hipnet("import", "openhip", ".")[2], /host.pem exists/);
  }));

Deno.test(
  "import openhip keeps the HIT of files that OpenHIP wrote",
  { ignore: lacksForeign },
  () =>
    inTemporaryDirectory((cwd, hipnet) => {
      assert.equal(hipnet("import", "openhip", `${foreignDirectory}/openhip-files`)[0], 0);
      assert.equal(readKeyFile(`${cwd}/host.pem`).identity(1).hit, "2001:1c:54a:a3c6:49a7:cfc1:f98:6c29");
      assert.equal(Deno.statSync(`${cwd}/host.pem`).mode! & 0o777, 0o600);
      assert.deepEqual(loadSettings(`${cwd}/hipnet.toml`).peers.map(({ addresses }) => addresses), [["192.0.2.2"]]);
    }),
);
