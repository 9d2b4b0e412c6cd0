import assert from "node:assert/strict";
import { equalBytes } from "@noble/ciphers/utils.js";
import { formatBackup, parseBackup } from "../../../cli/network/backup_file.ts";
import { formatInvitation, parseInvitation } from "../../../cli/network/invitation_text.ts";
import { formatPolicy, parsePolicy } from "../../../cli/network/policy_file.ts";
import { Issuer } from "../../../services/directory/issuer.ts";
import { publicKeyInfo } from "../../../services/directory/public_key_info.ts";
import { sendLetter } from "../../../shared/bus/contract/network.ts";
import { decode, encode } from "../../../shared/bus/encoding.ts";
import { generateHostKey } from "../../../shared/crypto/identity.ts";
import { Authority } from "../../../shared/network/authority.ts";
import { cutIntoPieces, LetterPieces } from "../../../shared/network/letter_pieces.ts";
import { Letter } from "../../../shared/network/letters.ts";
import { OPEN_POLICY } from "../../../shared/network/policy.ts";
import { signCharter } from "../../../shared/network/signed_charter.ts";
import { UserError } from "../../../shared/runtime/user_error.ts";
import { assertReaches, twoMembers } from "../../sim/network/stories.ts";
import { mutate } from "../mutate.ts";
import type { Target } from "../target.ts";

const [toBytes, toText] = [(text) => new TextEncoder().encode(text), (bytes) => new TextDecoder().decode(bytes)];
const identityOf = (random) => generateHostKey("ecdsa-p256", random.bytes).identity(2);
const sometimesIntact = (random, seeds) => () => random.chance(0.05) ? random.pick(seeds) : mutate(random, seeds);

const POLICY = `[[allow]]
from = ["group:dev", "ci"]
to = ["*", "192.168.1.0/24", "2001:db8::/64", "internet"]
ports = ["tcp/22", "udp/1-9", "icmp"] # a comment that may be changed at will, without harm to the rest
[[routes]]
subnet = "192.168.1.0/24"
via = ["group:office"]
[[tests]]
from = "ci"
to = "192.168.1.7"
port = "tcp/80"
allowed = false
`;

/** Only the very bytes that the authority signed are a certificate or a charter. */
export const networkDocuments: Target = {
  sessionLength: 200,
  inputs: 100_000,
  start(random) {
    const [signer, host] = [identityOf(random), identityOf(random)];
    const issuer = new Issuer(signer, "home");
    const member = { hit: host.hit, name: "a", groups: ["b"], ipv4: "10.1.0.2", enrolment: "0".repeat(16) };
    const certificate = issuer.certificate({ ...member, issued: 1e9, expires: 2e9 }, publicKeyInfo(host));
    const charter = signCharter({
      ...{ name: "home", version: 1, signedAt: 1e9, restoredAt: 0, ipv4: "10.1.0.0/16", policy: OPEN_POLICY },
      ...{ hubs: [{ hit: host.hit, name: "a", addresses: ["192.0.2.1"] }], gateways: [], revoked: {}, amended: {} },
    }, signer);
    const root = issuer.root();
    const authority = Authority.of(root);
    return {
      next: sometimesIntact(random, [certificate, charter, root]),
      feed(input) {
        Authority.of(input)?.member(certificate);
        const accepted = [!!authority.member(input), !!authority.charter(input)];
        assert.deepEqual(accepted, [equalBytes(input, certificate), equalBytes(input, charter)]);
        return accepted.includes(true);
      },
    };
  },
};

/** An invitation, a policy or a backup is read as it was written, or refused with a message for the user. */
export const networkFiles: Target = {
  sessionLength: 300,
  inputs: 200_000,
  start(random) {
    const [network, hub] = [identityOf(random).hit, identityOf(random).hit];
    const invitation = { network, hub, addresses: ["hub.example.net"], secret: random.bytes(16), forHub: false };
    const database = random.bytes(100);
    const readers = [
      (input) => assert.deepEqual(parseInvitation(toText(input)), invitation),
      (input) => assert.deepEqual(parseBackup(input, "backup").database, database),
      (input) => {
        const { policy } = parsePolicy(toText(input), "policy.toml", [{ name: "ci", groups: [] }]);
        assert.deepEqual(parsePolicy(formatPolicy(policy), "again.toml", []).policy, policy);
      },
    ];
    const seeds = [
      toBytes(formatInvitation(invitation)),
      formatBackup({ network, name: "a", database }),
      toBytes(POLICY),
    ];
    return {
      next: sometimesIntact(random, seeds),
      feed: (input) =>
        readers.filter((read) => {
          try {
            read(input);
            return true;
          } catch (error) {
            if (!(error instanceof UserError)) throw error;
          }
        }).length > 0,
    };
  },
};

/** Whatever a member writes to its hub and to another member, those two go on serving each other. */
export const letters: Target = {
  sessionLength: 200,
  inputs: 100_000,
  start(random) {
    const { net, hub, home, alice, bob } = twoMembers({ seed: random.between(1, 1e9), nat: "" });
    assertReaches(alice, bob);
    const { certificate, charter: { version } } = home.statusOn(alice);
    const cursor = { name: "", after: 0 };
    const seeds = [
      ...[
        { kind: "join", secret: random.bytes(16), hostId: { algorithm: 7, bytes: random.bytes(66) }, name: "a" },
        { kind: "renew", certificate },
        { kind: "offer", subnets: ["192.168.1.0/24", "internet"] },
        { kind: "find", query: { name: "bob" } },
        { kind: "list", after: "alice" },
        { kind: "remind", charter: random.bytes(1500) },
        { kind: "copy", records: cursor, presences: cursor },
      ].map((question) => ({ id: 12345, question })),
      { id: 12345, answer: { kind: "found", certificate }, to: "signaling" },
      { news: { version: version + 1, holds: 1e9, wantsAnswer: true, certificate, charter: random.bytes(200) } },
    ].flatMap((letter) => cutIntoPieces(encode(Letter, { network: home.id, ...letter })));
    const pieces = new LetterPieces({ now: () => net.now });
    return {
      next: sometimesIntact(random, seeds),
      feed(piece) {
        const whole = pieces.add("alice", piece, true);
        const decoded = whole instanceof Uint8Array && decode(Letter, whole);
        if (!decoded || "problem" in decoded) return false;
        for (const { hit } of [hub, bob]) alice.bus.send(sendLetter, { to: hit, letter: decoded.value });
        net.runFor(60);
        return true;
      },
      end() {
        assert.deepEqual(home.membersOn(bob).map(({ name }) => name), ["alice", "bob", "hub"]);
        assertReaches(bob, hub);
      },
    };
  },
};
