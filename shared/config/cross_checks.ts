import { hitVersion } from "../net/hit.ts";
import { covers, type Prefix, splitPrefix } from "../net/prefix.ts";
import type { SettingPath } from "./outline.ts";
import { nameOf, type Problem, suggestion } from "./problems.ts";
import { INTERNET } from "./sections/routing.ts";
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

/** In the order of their first addresses, a prefix that overlaps others is followed by one of them. */
function* overlappingOffers(offer: readonly string[]): Generator<Problem> {
  const orderOf = (prefix: Prefix): string => {
    const { bytes } = splitPrefix(prefix);
    return `${bytes.length} ${bytes.toHex()}`;
  };
  const sorted = offer.map((text, i) => ({ text, i, order: text === INTERNET ? text : orderOf(text) }))
    .sort((a, b) => Number(a.order > b.order) - Number(a.order < b.order));
  for (const [at, b] of sorted.entries()) {
    const a = sorted[at - 1];
    if (!a || !(a.order === b.order || b.text !== INTERNET && covers(a.text, b.text))) continue;
    const [first, second] = a.i < b.i ? [a, b] : [b, a];
    yield problem(["routing", "offer", second.i], `"${second.text}" overlaps the offer of "${first.text}"`);
  }
}

function* routingProblems({ routing, peers, lsi_prefix }: Settings): Generator<Problem> {
  function* amongLsis(subnets: readonly string[], path: SettingPath): Generator<Problem> {
    const i = subnets.findIndex((subnet) => subnet !== INTERNET && covers(lsi_prefix, subnet));
    if (i >= 0) yield problem([...path, i], `"${subnets[i]}" lies in lsi_prefix; set another lsi_prefix`);
  }
  yield* overlappingOffers(routing.offer);
  yield* amongLsis(routing.offer, ["routing", "offer"]);
  const offered = new Set(routing.offer);
  for (const [i, { routes, dialect }] of peers.entries()) {
    if (routes.length === 0) continue;
    if (dialect !== "rfc") yield problem(["peers", i, "routes"], `${dialect} cannot carry packets for subnets`);
    yield* amongLsis(routes, ["peers", i, "routes"]);
    const j = routes.findIndex((subnet) => offered.has(subnet));
    if (j >= 0) yield problem(["peers", i, "routes", j], `this host itself offers "${routes[j]}"`);
  }
}

/** What is wrong between settings that are each right on their own. */
export function* crossCheck(settings: Settings): Generator<Problem> {
  const { peers, identities, rendezvous, access, hipv1 } = settings;
  yield* routingProblems(settings);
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
