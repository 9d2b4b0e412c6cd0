import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { summaries } from "../../cli/command_table.ts";
import { loadSettings } from "../../shared/config/load.ts";
import { workplace } from "./workplace.ts";

const [BOB, HUB] = ["2001:22:7049:57a7:40a5:b34f:10a7:6b0", "2001:21::1"];

Deno.test("every command has --help, and wrong usage is one line with status 2", async () => {
  using here = workplace();
  await Promise.all(
    Object.entries(summaries).map(async ([name, summary]) => {
      const { code, stdout } = await here.run(name, "--help");
      assert.ok(
        code === 0 && stdout.startsWith(`Usage: hipnet ${name} `) && stdout.includes(summary.slice(0, 30)),
        name,
      );
    }),
  );
  await here.refuses(2, /Did you mean status/, "stauts");
  await here.refuses(2, /missing required argument 'hit'/, "add", "bob");
  await here.refuses(2, /-n the count: hipnet ping -n 3 PEER/, "ping", "-c", "3", "bob");
});

Deno.test("--help groups the commands by task, and it and a command's own end with examples", async () => {
  using here = workplace();
  const [all, ping] = await Promise.all([here.run("--help"), here.run("ping", "--help")]);
  assert.match(all.stdout, /\nSee what is going on:\n {2}status .*\n {2}ping /);
  assert.match(all.stdout, /\nExamples:\n[^]*hipnet join [^]*ssh nas.hip.internal\n$/);
  assert.doesNotMatch(all.stdout, /Commands:/);
  assert.match(ping.stdout, /\nExamples:\n {2}hipnet ping nas\n/);
});

Deno.test("keygen prints only the HIT, and never replaces a file", async () => {
  using here = workplace();
  const { stdout: hit } = await here.run("keygen", "host.pem");
  assert.match(hit, /^2001:22:[0-9a-f:]+\n$/);
  const key = `${here.cwd}/host.pem`;
  assert.equal(Deno.statSync(key).mode! & 0o777, 0o600);
  assert.equal((await here.run("keygen", "host.pem")).code, 1);
  Deno.writeTextFileSync(here.file, 'state_dir = "state"');
  assert.equal((await here.run("-c", "hipnet.toml", "id")).stdout, hit);
  const { stdout: work } = await here.run("keygen", "--type", "rsa", "work.pem");
  Deno.writeTextFileSync(here.file, '\n[[identities]]\nname = "work"\nkey = "work.pem"\n', { append: true });
  const { stdout: old } = await here.node("id", "--identity", "work", "--hipv1");
  assert.equal(
    (await here.node("id", "--all")).stdout.replace(/ +/g, " "),
    `default HIPv2 ecdsa-p256 ${hit}work HIPv2 rsa ${work}work HIPv1 rsa ${old}`,
  );
  await here.refuses(2, /this host's own HIT/, "add", "me", hit.trim());
  await here.refuses(1, /HIPv1 needs an RSA or DSA key/, "id", "--hipv1");

  Deno.writeTextFileSync(key, Deno.readTextFileSync(key).slice(0, 100));
  await here.refuses(2, /cannot use the key .*host.pem/, "check");
});

Deno.test("add and remove change nothing in the file but the peer, whatever its encoding", async () => {
  const text = '# Café\r\nstate_dir = "state" # here\r\n';
  const encodings = [
    (text: string) => Buffer.from(text, "latin1"),
    (text: string) => Buffer.from(`\ufeff${text}`, "utf16le"),
  ];
  await Promise.all(encodings.map(async (encode) => {
    using here = workplace();
    Deno.writeFileSync(here.file, encode(text), { mode: 0o640 });
    assert.equal((await here.node("add", "bob", BOB.toUpperCase(), "192.0.2.7")).code, 0);
    const entry = `\r\n[[peers]]\r\nname = "bob"\r\nhit = "${BOB}"\r\naddresses = ["192.0.2.7"]\r\n`;
    assert.deepEqual(Buffer.from(Deno.readFileSync(here.file)), encode(text + entry));
    assert.equal((await here.node("remove", BOB)).code, 0);
    assert.deepEqual(Buffer.from(Deno.readFileSync(here.file)), encode(text + "\r\n"));
    assert.equal(Deno.statSync(here.file).mode! & 0o777, 0o640);
  }));
});

Deno.test("add refuses what would be wrong, and remove takes every mention with it", async () => {
  using here = workplace();
  Deno.writeTextFileSync(here.file, `state_dir = "state"\n[access]\nallow = ["${HUB}"]\n`);
  await Promise.all([here.node("add", "hub", HUB), here.node("add", "bob", BOB, "192.0.2.1")]);
  await here.node("add", "bob", BOB, "192.0.2.2", "--via", "hub");
  const before = Deno.readTextFileSync(here.file);
  await Promise.all([
    here.refuses(2, /is not a HIT/, "add", "carol", "192.0.2.7"),
    here.refuses(2, /name must be/, "add", 'x"\n[access]', "2001:21::2"),
    here.refuses(2, /listed already, as bob/, "add", "robert", BOB),
    here.refuses(2, /--ports all cannot be combined/, "add", "bob", BOB, "--ports", "all,tcp/22"),
    here.refuses(2, /is named "nobody"/, "add", "carol", "2001:21::2", "--via", "nobody"),
    here.refuses(2, /did you mean "bob"/, "remove", "bbo"),
    here.refuses(1, /no node is running/, "status"),
  ]);
  assert.equal(Deno.readTextFileSync(here.file), before);

  await here.node("remove", "hub");
  const { peers, access } = loadSettings(here.file);
  assert.deepEqual(peers.map(({ name, addresses, via }) => [name, addresses, via]), [["bob", ["192.0.2.2"], []]]);
  assert.deepEqual(access.allow, []);
  assert.deepEqual(JSON.parse((await here.node("check")).stdout), loadSettings(here.file));
});

Deno.test("add corrects a HIT and keeps the rest, lifts a limit, and says what it did", async () => {
  using here = workplace();
  const add = async (...args: string[]) => (await here.node("add", ...args)).stdout;
  const bob = () => loadSettings(here.file).peers[1];
  assert.match(
    await add("hub", HUB, "192.0.2.1"),
    /^Added hub.hip.internal \(2001:21::1\), at 192.0.2.1, .* every port/,
  );
  await add("bob", "2001:21::2", "--via", "hub", "--ports", "tcp/22");
  assert.equal(
    await add("bob", BOB),
    `Changed bob's hit from "2001:21::2" to "${BOB}".\n` +
      `It is now bob.hip.internal (${BOB}), via hub, which may reach only tcp/22 here.\n`,
  );
  assert.deepEqual([bob().hit, bob().via, bob().ports], [BOB, ["hub"], ["tcp/22"]]);
  assert.match(await add("bob", BOB), /^Nothing has changed for bob/);
  assert.match(await add("bob", BOB, "--ports", "all", "--no-via"), /with no address, which may reach every port here/);
  assert.deepEqual([bob().via, bob().ports], [[], undefined]);
  assert.equal((await here.node("remove", "bob.hip.internal")).stdout, `Removed bob (${BOB}).\n`);
});
