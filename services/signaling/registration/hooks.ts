import type { Endpoint } from "../../../shared/net/path.ts";
import type { Tlv } from "../../../shared/wire/tlv.ts";
import type { AssociationHooks } from "../association/association.ts";
import type { Registrar } from "./registrar.ts";
import type { Registrations } from "./registrations.ts";

export type RegistrationHooks = Omit<
  AssociationHooks,
  "credentials" | "nameOf" | "leadsTo" | "hubsOf" | "exchangeFailed"
>;

/** Ties this node's two sides of registration, as a server and as a client, into exchanges and sessions. */
export function registrationHooks(registrar: Registrar, registrations: Registrations): RegistrationHooks {
  return {
    get relays(): Endpoint[] {
      return registrations.relays;
    },
    registersWith: (peer) => registrations.wants(peer),
    hasRegistration: (peer) => registrations.wants(peer) || registrar.serves(peer),

    offeredServices: (version) => registrar.services(version),
    inI2: (session, r1) => [registrations.requestInI2(session, r1)].filter((tlv) => !!tlv),
    inR2(session, i2): Tlv[] {
      const { controlPath } = session.link.routes;
      return [...registrar.answer(session, i2, controlPath), ...registrar.reflexive(session, i2, controlPath)];
    },
    established(session, r1, r2): void {
      registrar.established(session);
      registrations.established(session, r1, r2);
    },

    checkUpdate: (session, update) => registrar.refusal(session, update),
    answerUpdate: (session, reply) => registrar.onUpdate(session, reply),
    acknowledgeUpdate: (session, update, path) => registrar.reflexive(session, update, path),
    readUpdate: (session, update) => registrations.onUpdate(session, update),

    peerMoved(key, path): void {
      registrar.clientMoved(key.peer, path);
      registrations.serverMoved(key);
    },
    sessionClosing(key): void {
      registrar.end(key.peer);
      registrations.sessionEnded(key);
    },
    sessionEnded: (key) => registrations.sessionEnded(key),
  };
}
