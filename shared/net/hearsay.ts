/**
 * The one rule for an address that this host may send to on another's word: a peer's locator, a server's FROM,
 * RELAY_FROM and RELAYED_ADDRESS, and a relay client's RELAY_TO and PEER_PERMISSION. Without it, a peer could have this
 * host carry packets past its own firewall.
 */
import { nat64Prefixes } from "../bus/contract/edge.ts";
import { ownAddresses } from "../bus/contract/mobility.ts";
import { extract } from "../nat64/prefix.ts";
import type { Context } from "../runtime/context.ts";
import { isHit } from "./hit.ts";
import type { IpAddress } from "./ip.ts";
import { LsiPool } from "./lsi.ts";
import { type Endpoint, sameEndpoint } from "./path.ts";
import { sideOf } from "./stand_in.ts";

/** An IpAddress has one spelling, and an IPv4-mapped one is spelt as IPv4, so its text can be matched. */
const neverLocators = {
  "0.0.0.0/8, this network": /^0\./,
  "127.0.0.0/8, loopback": /^127\./,
  "169.254.0.0/16, link-local": /^169\.254\./,
  "224.0.0.0/4, multicast": /^2(2[4-9]|3\d)\./,
  "255.255.255.255, broadcast": /^255\.255\.255\.255$/,
  "::/16, with loopback and the forms that embed an IPv4 address": /^(0:|::)/,
  "fe80::/10, link-local": /^fe[89ab][0-9a-f]:/,
  "ff00::/8, multicast": /^ff[0-9a-f]{2}:/,
};

const privateBlocks = {
  "10.0.0.0/8": /^10\./,
  "100.64.0.0/10": /^100\.(6[4-9]|[7-9]\d|1[01]\d|12[0-7])\./,
  "172.16.0.0/12": /^172\.(1[6-9]|2\d|3[01])\./,
  "192.168.0.0/16": /^192\.168\./,
  "240.0.0.0/4": /^2(4\d|5[0-5])\./,
  "64:ff9b::/32, which a NAT64 turns into any IPv4 address": /^64:ff9b:/,
  "fc00::/7": /^f[cd][0-9a-f]{2}:/,
  "fec0::/10": /^fe[c-f][0-9a-f]:/,
};

/** It names one host beyond this host and its links, and does not lead back into the tunnel. */
export function isLocator(address: IpAddress, lsis: Pick<LsiPool, "contains">): boolean {
  return !Object.values(neverLocators).some((block) => block.test(address)) && !isHit(address) &&
    !lsis.contains(address);
}

export function isPrivate(address: IpAddress): boolean {
  return Object.values(privateBlocks).some((block) => block.test(address));
}

/** Judges the endpoints that other hosts name. It learns this host's own addresses from mobility. */
export class Hearsay {
  readonly #context: Context;
  #own: ReadonlySet<IpAddress> = new Set();
  #nat64: string[] = [];

  constructor(context: Context) {
    this.#context = context;
    context.bus.on(ownAddresses, ({ addresses }) => void (this.#own = new Set(addresses)));
    context.bus.on(nat64Prefixes, ({ translators }) => void (this.#nat64 = translators.map(({ prefix }) => prefix)));
  }

  /** An address in a NAT64 prefix is judged as the IPv4 address that it leads to. */
  #meant({ address }: Endpoint): IpAddress {
    return extract(this.#nat64, address) ?? address;
  }

  /**
   * For this host's own signaling. A private address passes, since a peer that was met on the internet may be on the
   * same LAN. Of this host's own endpoints only the HIP port does, where one client of a relay reaches another.
   * A `speaker` that names the very endpoint at which it is heard tells nothing new, wherever that is.
   */
  maySendTo(endpoint: Endpoint, speaker?: Endpoint): boolean {
    if (speaker && sameEndpoint(endpoint, speaker)) return true;
    const [address, port] = [this.#meant(endpoint), endpoint.port];
    const { settings } = this.#context;
    return isLocator(address, new LsiPool(settings.lsi_prefix)) && (port === settings.port || !this.#own.has(address));
  }

  /**
   * For packets that a server passes on between `target` and the client that it reaches by this path. The client
   * chooses their content, so a private address passes only if the client is in the same private block itself.
   */
  mayRelayTo(target: Endpoint, client: { readonly remote: Endpoint; readonly local?: IpAddress }): boolean {
    // The callers pass no stand-in that a client has named, only one that has sent a packet or is behind an alias.
    if (sideOf(target) === "accepted") return this.#context.settings.websocket.listen !== "off";
    if (!this.maySendTo(target)) return false;
    // The address that the client reaches is known to be this host's even while mobility is not running.
    if (target.address === client.local || this.#own.has(target.address)) {
      return target.port === this.#context.settings.port;
    }
    const block = Object.values(privateBlocks).find((each) => each.test(this.#meant(target)));
    return !block || block.test(this.#meant(client.remote));
  }
}
