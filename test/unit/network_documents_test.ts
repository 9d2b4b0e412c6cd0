import assert from "node:assert/strict";
import { formatInvitation, parseInvitation } from "../../cli/network/invitation_text.ts";
import { Issuer } from "../../services/directory/issuer.ts";
import { publicKeyInfo } from "../../services/directory/public_key_info.ts";
import { generateHostKey } from "../../shared/crypto/identity.ts";
import { Authority, certificatePem } from "../../shared/network/authority.ts";
import { Charter } from "../../shared/network/charter.ts";
import { cutIntoPieces, LetterPieces } from "../../shared/network/letter_pieces.ts";
import { allowsPort, Policy, portsOf, rulesBetween } from "../../shared/network/policy.ts";
import { Random } from "../sim/rig/random.ts";

const { bytes: random } = new Random(1);
const identity = (type = "ecdsa-p256") => generateHostKey(type, random).identity(2);

function certified(issuer, type) {
  const [key, issued] = [identity(type), Math.floor(Date.now() / 1000) - 60];
  const member = {
    hit: key.hit,
    name: "laptop",
    groups: ["dev", "ops"],
    ipv4: "10.1.0.2",
    enrolment: "00ff00ff00ff00ff",
    issued,
    expires: issued + 3600,
  };
  return { member, certificate: issuer.certificate(member, publicKeyInfo(key)) };
}

Deno.test("openssl verify accepts a member's certificate under its own network's root alone, and shows both HITs", () => {
  const [issuer, other] = [0, 1].map(() => new Issuer(identity(), "home"));
  const directory = Deno.makeTempDirSync();
  const openssl = (...args) => new Deno.Command("openssl", { args, cwd: directory }).outputSync();
  try {
    for (const type of ["ecdsa-p256", "ecdsa-p384", "rsa"]) {
      const { member, certificate } = certified(issuer, type);
      for (const [name, der] of Object.entries({ root: issuer.root(), other: other.root(), member: certificate })) {
        Deno.writeTextFileSync(`${directory}/${name}`, certificatePem(der));
      }
      assert.deepEqual(["root", "other"].map((root) => openssl("verify", "-CAfile", root, "member").success), [
        true,
        false,
      ]);
      const text = new TextDecoder().decode(openssl("x509", "-in", "member", "-noout", "-text").stdout).toLowerCase();
      assert.match(text, new RegExp(`subject alternative name:\\s+ip address:${member.hit}, ip address:10.1.0.2`));
      assert.match(text, new RegExp(`issuer alternative name:\\s+ip address:${Authority.of(issuer.root()).network}`));
      assert.deepEqual(Authority.of(issuer.root()).member(certificate), member);
    }
  } finally {
    Deno.removeSync(directory, { recursive: true });
  }
});

Deno.test("a certificate with any one bit changed, a byte added, or another signer is refused", () => {
  const issuer = new Issuer(identity(), "home");
  const [authority, { certificate }] = [Authority.of(issuer.root()), certified(issuer)];
  for (let bit = 0; bit < 8 * certificate.length; bit++) {
    assert.equal(
      authority.member(certificate.with(bit >> 3, certificate[bit >> 3] ^ 1 << bit % 8)),
      undefined,
      `${bit}`,
    );
  }
  for (
    const other of [
      Uint8Array.of(...certificate, 0),
      certified(new Issuer(identity(), "home")).certificate,
      issuer.root(),
    ]
  ) {
    assert.equal(authority.member(other), undefined);
  }
});

Deno.test("an invitation survives a chat program, and says whether it is cut off or mistyped", () => {
  const addresses = ["hub.example.net", "[2001:db8::7]:443"];
  const invitation = { network: identity().hit, hub: identity().hit, addresses, secret: random(16), forHub: true };
  const text = formatInvitation(invitation);
  assert.match(text, /^hipnet1[a-z0-9]+$/);
  for (
    const pasted of [
      text,
      `“${text.toUpperCase()}”.`,
      `> \`${text.replace(/.{20}/g, "$&-\r\n> \u200b")}\` `,
      `hipnet join ${text}`,
    ]
  ) {
    assert.deepEqual(parseInvitation(pasted), invitation);
  }
  for (let at = "hipnet1".length; at < text.length; at++) {
    assert.throws(() => parseInvitation(text.slice(0, at)), /is cut off/);
    assert.throws(
      () => parseInvitation(text.slice(0, at) + (text[at] === "q" ? "b" : "q") + text.slice(at + 1)),
      /is mistyped/,
    );
  }
  assert.throws(() => parseInvitation(text.slice(3)), /does not start with "hipnet1"/);
});

Deno.test("a letter is put together from the pieces of several sendings, and a stranger's must be short", () => {
  const [letter, pieces] = [random(9000), new LetterPieces({ now: () => 0 })];
  const cut = cutIntoPieces(letter);
  assert.ok(cut.slice(1).toReversed().every((piece) => pieces.add("a", piece, true) === undefined));
  assert.equal(pieces.add("b", cut[0], true), undefined);
  assert.deepEqual(pieces.add("a", cutIntoPieces(letter)[0], true), letter);
  assert.equal(pieces.add("a", cut[0], false), "refused");
});

Deno.test("a policy's rules are joined into few ranges, and * means members alone", () => {
  const ports = (...ports) => ({ from: ["Group:Dev"], to: ["*"], ports });
  const allow = [ports("tcp/20-30", "udp/5"), ports("tcp/31", "tcp/25-28", "icmp"), {
    from: ["*"],
    to: ["10.0.0.0/8"],
  }];
  const [policy, dev, other] = [Policy.parse({ allow, routes: [] }), { name: "a", groups: ["dev"] }, {
    name: "dev",
    groups: [],
  }];
  const rules = rulesBetween(policy, dev, other);
  assert.deepEqual(portsOf(rules).map(Object.values), [["icmp", 0, 65535], ["tcp", 20, 31], ["udp", 5, 5]]);
  assert.deepEqual([31, 32].map((last) => allowsPort(rules, { protocol: "tcp", first: 29, last })), [true, false]);
  assert.deepEqual(rulesBetween(policy, other, dev), []);
  assert.deepEqual(["10.1.0.0/16", "0.0.0.0/0", "internet"].map((to) => rulesBetween(policy, dev, to).length), [
    1,
    0,
    0,
  ]);
});

Deno.test("a charter cannot claim every IPv4 address, or something that is no prefix", () => {
  const accepted = ["10.1.0.0/16", "0.0.0.0/0", "10.1.0.1/16", "office"].map((ipv4) =>
    Charter.shape.ipv4.safeParse(ipv4).success
  );
  assert.deepEqual(accepted, [true, false, false, false]);
});
