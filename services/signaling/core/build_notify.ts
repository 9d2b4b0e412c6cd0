import type { Hit } from "../../../shared/net/hit.ts";
import { FIRST_STATUS_TYPE, type NotifyName, notifyTypes } from "../../../shared/registry/notifications.ts";
import { buildPacket } from "../../../shared/wire/packet.ts";
import { NOTIFICATION } from "../../../shared/wire/parameters/base.ts";
import { profiles } from "../../../shared/wire/profile.ts";
import { appendSignature } from "../../../shared/wire/signature.ts";
import type { Identity } from "./identities.ts";

export function buildNotify(local: Identity, peer: Hit, name: NotifyName, data?: Uint8Array): Uint8Array {
  const { version, hit: sender } = local;
  const isError = notifyTypes[name] < FIRST_STATUS_TYPE;
  const packet = buildPacket({ type: "NOTIFY", version, sender, receiver: peer }, [
    // The receiver of an error may have no association to take the key from.
    isError && profiles[version].hostId.of(local),
    NOTIFICATION.of({ type: notifyTypes[name], data: data ?? new Uint8Array() }),
  ]);
  return appendSignature(packet, local);
}
