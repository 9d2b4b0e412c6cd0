import type { AssociationHooks } from "../association/association.ts";
import { Associations } from "../association/associations.ts";
import { Discoveries } from "../association/discovery.ts";
import { RestartRecovery } from "../association/restart_recovery.ts";
import type { Replica } from "../core/replica.ts";
import { Offers } from "../exchange/offers.ts";
import type { Responder } from "../exchange/responder.ts";
import { withNetworks } from "../network/hooks.ts";
import { type NetworkOptions, Networks } from "../network/networks.ts";
import { registrationHooks } from "../registration/hooks.ts";
import { Registrar } from "../registration/registrar.ts";
import { Registrations } from "../registration/registrations.ts";
import { Assembly } from "./assembly.ts";
import { Notifier } from "./notify.ts";

/** The parts of one replica, which the handlers hand the bus's messages to. */
export interface Parts extends Responder {
  readonly associations: Associations;
  readonly registrar: Registrar;
  readonly registrations: Registrations;
  readonly networks: Networks;
  readonly hooks: AssociationHooks;
  readonly discoveries: Discoveries;
  readonly recovery: RestartRecovery;
  readonly notifier: Notifier;
  readonly assembly: Assembly;
}

export function makeParts(replica: Replica, options: NetworkOptions): Parts {
  const associations: Associations = new Associations(replica, () => hooks);
  const registrar = new Registrar(replica, associations, (key) => networks.serves(key));
  const registrations = new Registrations(replica, associations, () => networks.servers);
  const networks: Networks = new Networks(replica, associations, options, {
    networksChanged(): void {
      offers.precompute();
      registrations.reconcile();
    },
    rightsReviewed: () => registrar.reload(),
  });
  const hooks = withNetworks(registrationHooks(registrar, registrations), networks);
  const offers = new Offers(replica, hooks);
  return {
    replica,
    associations,
    registrar,
    registrations,
    networks,
    hooks,
    offers,
    discoveries: new Discoveries(replica, associations),
    recovery: new RestartRecovery(replica, associations),
    assembly: new Assembly(replica.context.clock),
    notifier: new Notifier(replica, networks),
  };
}
