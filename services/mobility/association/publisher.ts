import { MAX_LOCATORS, pathsChosen, permitPeer } from "../../../shared/bus/contract/mobility.ts";
import { formatEndpoint } from "../../../shared/net/path.ts";
import { ranked } from "../host/ranking.ts";
import type { CandidatePath } from "../paths/candidate_path.ts";
import { isOuter } from "../paths/path_table.ts";
import { silenceAfter } from "../paths/prober.ts";
import type { TrackedPeer } from "../paths/tracked_peer.ts";

/** Tells the other services which paths an association uses, whenever that changes. */
export class Publisher {
  readonly #peer: TrackedPeer;
  #paths = "";
  #permitted = "";

  constructor(peer: TrackedPeer) {
    this.#peer = peer;
  }

  /** Makes the next `publish` repeat everything, for a service that may have missed it or departed from it. */
  resendAll(): void {
    this.#paths = this.#permitted = "";
  }

  publish(): void {
    const peer = this.#peer;
    const { current, balanced, firstPair, exchangeKey, signalingPath, ice, host: { context, servers } } = peer;
    if (ice && servers.dataRelays.length > 0) this.#permit();
    if (peer.unmanaged) return;
    const inUse: [number, CandidatePath][] = current ? [[firstPair, current], ...balanced] : balanced;
    const paths = inUse.map(([pair, candidate]) => ({
      pair,
      path: candidate.path,
      verified: peer.isVerified(candidate),
      silenceAfter: silenceAfter(peer, candidate),
      follow: !ice,
      dead: candidate.state === "dead" || undefined,
      stalled: peer.now < peer.stalledUntil || undefined,
    }));
    const body = { paths, signaling: signalingPath?.path };
    const text = JSON.stringify(body);
    if (text !== this.#paths) context.bus.send(pathsChosen, { ...exchangeKey, ...body });
    this.#paths = text;
  }

  /** Names the peer's addresses that this host's relays are to let through (RFC 9028 §4.12.1). */
  #permit(): void {
    const { current, paths, locators, exchangeKey, host: { context } } = this.#peer;
    // A NAT may show the peer at another endpoint to each relay, and at a new one when the path in use stops answering.
    const behindRelay = ranked(
      paths.all.filter(({ path }) => path.relayTo),
      (path) => [path !== current || path.misses > 0, !path.learned, -path.remote.seenAt],
    );
    const outer = locators.all.filter((locator) => isOuter(locator, locators.all));
    const remotes = [...new Set([...behindRelay.map(({ remote }) => remote), ...outer])].slice(0, MAX_LOCATORS);
    const targets = [...Map.groupBy(behindRelay, ({ path }) => formatEndpoint(path.remote)).values()]
      .map(([{ path, remote }]) => ({ relay: path.remote, peer: remote.endpoint })).slice(0, MAX_LOCATORS);
    const body = { endpoints: remotes.map(({ endpoint }) => endpoint), targets };
    const text = JSON.stringify(body);
    if (text !== this.#permitted && remotes.length > 0) context.bus.send(permitPeer, { ...exchangeKey, ...body });
    this.#permitted = text;
  }
}
