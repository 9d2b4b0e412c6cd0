import { hitVersion } from "../net/hit.ts";
import type { SettingPath } from "./outline.ts";
import { nameOf, type Problem, suggestion } from "./problems.ts";
import { DEFAULT_IDENTITY, type Settings } from "./settings.ts";

function problem(path: SettingPath, cause: string): Problem {
  return { path, text: `${nameOf(path)}: ${cause}` };
}

function* duplicates(values: readonly string[], table: string, key: string): Generator<Problem> {
  const first = new Map<string, number>();
  for (const [i, value] of values.entries()) {
    if (first.has(value)) {
      yield problem([table, i, key], `"${value}" is also the ${key} of ${table}[${first.get(value)}]`);
    } else first.set(value, i);
  }
}

function* unknown(path: SettingPath, name: string, known: Set<string>, table: string): Generator<Problem> {
  if (!known.has(name)) yield problem(path, `no entry of [[${table}]] is named "${name}"${suggestion(name, known)}`);
}

/** What is wrong between settings that are each right on their own. */
export function* crossCheck({ peers, identities, rendezvous, access, hipv1 }: Settings): Generator<Problem> {
  yield* duplicates(peers.map(({ name }) => name.toLowerCase()), "peers", "name");
  yield* duplicates(peers.map(({ hit }) => hit), "peers", "hit");
  yield* duplicates(identities.map(({ name }) => name), "identities", "name");
  for (const [i, { name, key, anonymous }] of identities.entries()) {
    if (name === DEFAULT_IDENTITY) yield problem(["identities", i, "name"], `"${name}" is the name of the main key`);
    if (!key && !anonymous) yield problem(["identities", i], "needs a key, or anonymous = true");
  }

  const peerNames = new Set(peers.map(({ name }) => name));
  const identityNames = new Set([DEFAULT_IDENTITY, ...identities.map(({ name }) => name)]);
  const hipv1Off = "this is a HIPv1 HIT; set enabled = true under [hipv1]";
  for (const [i, { name, hit, via, identity, dialect }] of peers.entries()) {
    for (const [j, server] of via.entries()) {
      if (server === name) yield problem(["peers", i, "via", j], "a peer cannot be its own rendezvous server");
      yield* unknown(["peers", i, "via", j], server, peerNames, "peers");
    }
    if (identity) yield* unknown(["peers", i, "identity"], identity, identityNames, "identities");
    const version = hitVersion(hit);
    if (version === 1 && !hipv1.enabled && dialect !== "openhip") {
      yield problem(["peers", i, "hit"], `${hipv1Off}, or dialect = "openhip" if the peer runs OpenHIP`);
    }
    if (dialect !== "rfc" && version !== (dialect === "openhip" ? 1 : 2)) {
      yield problem(
        ["peers", i, "dialect"],
        `${dialect} does not speak HIPv${version}, the version of this peer's HIT`,
      );
    }
  }
  for (const [i, hit] of access.allow.entries()) {
    if (hit !== "any" && hitVersion(hit) === 1 && !hipv1.enabled) yield problem(["access", "allow", i], hipv1Off);
  }
  if (rendezvous.directory && !rendezvous.serve) yield problem(["rendezvous", "directory"], "needs serve = true too");
  for (const [i, server] of rendezvous.register_with.entries()) {
    yield* unknown(["rendezvous", "register_with", i], server, peerNames, "peers");
  }
}
