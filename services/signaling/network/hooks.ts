import type { AssociationHooks } from "../association/association.ts";
import type { RegistrationHooks } from "../registration/hooks.ts";
import type { Networks } from "./networks.ts";

/** Adds this host's networks to the hooks of registration. */
export function withNetworks(registration: RegistrationHooks, networks: Networks): AssociationHooks {
  return {
    ...registration,
    get relays(): AssociationHooks["relays"] {
      return registration.relays;
    },
    credentials: networks.credentials,
    nameOf: (peer) => networks.nameOf(peer),
    leadsTo: (key) => networks.leadsTo(key),
    hubsOf: (peer) => networks.hubsOf(peer),
    exchangeFailed: (peer, problem) => networks.failed(peer, problem),
    established(session, r1, r2): void {
      registration.established(session, r1, r2);
      networks.established(session.link.key);
    },
    peerMoved(key, path): void {
      registration.peerMoved(key, path);
      networks.reached(key);
    },
  };
}
