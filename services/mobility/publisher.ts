import { MAX_LOCATORS, pathsChosen, permitPeer } from "../../shared/bus/contract/mobility.ts";
import type { CandidatePath } from "./candidate_path.ts";
import { isOuter } from "./path_table.ts";
import { silenceAfter } from "./prober.ts";
import type { Session } from "./session.ts";

/** Tells the other services which paths an association uses, whenever that changes. */
export class Publisher {
  readonly #session: Session;
  #paths = "";
  #permitted = "";

  constructor(session: Session) {
    this.#session = session;
  }

  /** Another service may have missed what it was told, or have departed from it. */
  forget(): void {
    this.#paths = this.#permitted = "";
  }

  publish(): void {
    const session = this.#session;
    const { current, balanced, firstPair, ofExchange, signalingPath, ice, around: { context, servers } } = session;
    if (ice && servers.dataRelays.length > 0) this.#permit();
    if (session.unmanaged) return;
    const inUse: [number, CandidatePath][] = current ? [[firstPair, current], ...balanced] : balanced;
    const paths = inUse.map(([pair, candidate]) => ({
      pair,
      path: candidate.path,
      verified: session.isVerified(candidate),
      silenceAfter: silenceAfter(candidate, session.patience),
      follow: !ice,
      dead: candidate.state === "dead" || undefined,
    }));
    const body = { paths, signaling: signalingPath?.path };
    const text = JSON.stringify(body);
    if (text !== this.#paths) context.bus.send(pathsChosen, { ...ofExchange, ...body });
    this.#paths = text;
  }

  /** RFC 9028 §4.12.1. The relay sends this host's ESP to the first endpoint. */
  #permit(): void {
    const { current, paths, locators, ofExchange, around: { context } } = this.#session;
    const newestFirst = paths.all.toSorted((a, b) => b.remote.seenAt - a.remote.seenAt);
    const behindRelay = [...current ? [current] : [], ...newestFirst].filter(({ path }) => path.relayTo);
    const outer = locators.all.filter((locator) => isOuter(locator, locators.all));
    const remotes = new Set([...behindRelay.map(({ remote }) => remote), ...outer]);
    const endpoints = [...remotes].slice(0, MAX_LOCATORS).map(({ endpoint }) => endpoint);
    const text = JSON.stringify(endpoints);
    if (text !== this.#permitted && endpoints.length > 0) context.bus.send(permitPeer, { ...ofExchange, endpoints });
    this.#permitted = text;
  }
}
