import { join, type NetworkView } from "../../shared/bus/contract/network.ts";
import { INTERNAL_DOMAIN } from "../../shared/net/device_dns.ts";
import type { Invitation } from "../../shared/network/invitation.ts";
import { EXCHANGE_WITHIN, type RunningNode } from "../client/running_node.ts";
import { editConfiguration } from "../node/edit_configuration.ts";
import { setInTable } from "../node/toml_edit.ts";

const HUB_SETTINGS = ["serve", "relay", "directory"] as const;

/** Turns on what a hub needs in the configuration, and returns once its services run. `listen` is for WebSockets. */
export async function becomeHub({ settings }: RunningNode, file: string, listen?: string): Promise<void> {
  await editConfiguration(file, (text) =>
    HUB_SETTINGS.filter((key) => !settings.rendezvous[key])
      .reduce(
        (text, key) => setInTable(text, "rendezvous", key, true),
        listen ? setInTable(text, "websocket", "listen", listen) : text,
      ));
}

export function joinWith(
  { bus }: RunningNode,
  invitation: Invitation,
  name: string,
  addresses?: string[],
): Promise<NetworkView & { already: boolean }> {
  return bus.ask(join, { invitation, name, addresses }, EXCHANGE_WITHIN);
}

/** Such as "laptop.hip.internal (10.77.0.2)". */
export function describeSelf({ member: { name, ipv4 } }: NetworkView): string {
  return `${name}.${INTERNAL_DOMAIN} (${ipv4})`;
}
