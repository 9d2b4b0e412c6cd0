import type { MappingProtocol } from "../../../../shared/bus/contract/edge.ts";
import { isLocator, isPrivate } from "../../../../shared/net/hearsay.ts";
import { ipFamily } from "../../../../shared/net/ip.ts";
import type { Endpoint } from "../../../../shared/net/path.ts";
import type { Millis } from "../../../../shared/runtime/clock.ts";
import { hearGateway } from "./datagrams.ts";
import type { Lease, MappingClient, MappingOutcome, MappingTarget } from "./gateway.ts";
import { isNatPmpAnnouncement, natPmpClient } from "./nat_pmp.ts";
import { isPcpAnnouncement, NONCE_BYTES, pcpClient } from "./pcp.ts";
import { findDescription } from "./ssdp.ts";

/** A node that stops does not wait longer for the gateway. */
const RELEASE_WITHIN: Millis = 1000;

/** Why peers could not use a mapping that the gateway has granted, if so. */
function flawOf({ outer: { address, port }, seconds }: Lease): string | undefined {
  if (ipFamily(address) !== 4 || !isLocator(address, { contains: () => false }) || port === 0 || seconds === 0) {
    return "it grants no usable mapping";
  }
  return isPrivate(address) ? `its outer address ${address} is private, so there is another NAT beyond it` : undefined;
}

/** It searches each time, since a gateway that has restarted often listens on another port. */
function upnpClient(target: MappingTarget): MappingClient {
  let holder: MappingClient | undefined;
  return {
    async map(suggested, signal) {
      const location = await findDescription(target, signal);
      // HTTP and XML take memory, so they are loaded only for a gateway that needs them.
      const device = new (await import("./upnp.ts")).UpnpDevice(target.inner, location);
      const lease = await device.map(suggested, signal);
      holder = device;
      return lease;
    },
    release: async (outer, signal) => await holder?.release(outer, signal),
  };
}

/** Tries the protocols in turn, one request at a time (RFC 6886 §3.1), and first the one that has worked. */
export class SystemGateway {
  readonly #clients: [MappingProtocol, MappingClient][];
  readonly #ended = new AbortController();
  #held?: { readonly client: MappingClient; readonly outer: Endpoint };

  constructor(target: MappingTarget, secret: Uint8Array, restarted: () => void) {
    this.#clients = [["PCP", pcpClient(target, secret.subarray(0, NONCE_BYTES))], ["NAT-PMP", natPmpClient(target)], [
      "UPnP",
      upnpClient(target),
    ]];
    // The epoch is not consulted: miniupnpd as Debian sets it up counts it from the system's start, not its own.
    const heard = (datagram: Uint8Array): void => {
      if (isPcpAnnouncement(datagram) || isNatPmpAnnouncement(datagram)) restarted();
    };
    hearGateway(target, heard, this.#ended.signal);
  }

  async map(): Promise<MappingOutcome> {
    const held = this.#held;
    const problems: string[] = [];
    const inOrder = this.#clients.toSorted(([, a], [, b]) => Number(b === held?.client) - Number(a === held?.client));
    for (const [protocol, client] of inOrder) {
      try {
        const lease = await client.map(held?.outer, this.#ended.signal);
        this.#held = { client, outer: lease.outer };
        const flaw = flawOf(lease);
        if (!flaw) return { ...lease, protocol };
        await this.#giveBack();
        problems.push(`${protocol}: ${flaw}`);
      } catch (error) {
        problems.push(`${protocol}: ${error instanceof Error ? error.message : error}`);
      }
    }
    return { problem: problems.join(", ") };
  }

  release(): Promise<void> {
    this.#ended.abort();
    return this.#giveBack();
  }

  async #giveBack(): Promise<void> {
    const held = this.#held;
    this.#held = undefined;
    // After a move the gateway is often out of reach. The mapping then ends with its lifetime.
    await held?.client.release(held.outer, AbortSignal.timeout(RELEASE_WITHIN)).catch(() => {});
  }
}
