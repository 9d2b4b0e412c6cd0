import type { AssociationKey } from "../../../shared/bus/contract/association_key.ts";
import * as mobility from "../../../shared/bus/contract/mobility.ts";
import { distinct } from "../core/paths.ts";
import type { Session } from "../session/session.ts";
import type { Parts } from "./parts.ts";

/** Carries out what mobility has decided. A command for a session that has since been replaced is ignored. */
export function listenToMobility({ replica, associations, registrations, networks }: Parts): void {
  const { bus } = replica.context;
  const session = (id: AssociationKey & { exchange: string }): Session | undefined => {
    const live = associations.find(id)?.live;
    return live?.link.exchange === id.exchange ? live : undefined;
  };
  bus.on(mobility.announce, (body) => {
    session(body)?.locators.announce(body.locators, body.paths, body.rekey);
    if (body.receipt) bus.send(mobility.announcementSent, { peer: body.peer });
  });
  bus.on(mobility.checkPath, (body) => {
    session(body)?.checks.check(body.path, body.priority, body.nominate);
    if (body.receipt) bus.send(mobility.checkSent, { peer: body.peer });
  });
  bus.on(mobility.openPair, (body) => session(body)?.locators.openPair(body.pair, body.path, body.locators));
  bus.on(mobility.closePair, (body) => session(body)?.rekeying.deprecate(body.pair));
  bus.on(mobility.permitPeer, (body) => session(body)?.permissions.permit(body.endpoints, body.targets));
  bus.on(mobility.pathsChosen, (body) => {
    const routes = session(body)?.link.routes;
    if (!routes) return;
    routes.paths = distinct([body.signaling, ...body.paths.map(({ path }) => path)]);
    const verified = body.paths.find(({ verified }) => verified);
    if (verified) associations.find(body)!.reachedAt(verified.path);
  });
  bus.on(mobility.checksFailed, (body) => session(body)?.link.notify("CONNECTIVITY_CHECKS_FAILED"));
  let hasReported = false;
  bus.on(mobility.localLocators, ({ locators }) => {
    const isFirstReport = !hasReported;
    hasReported = true;
    const [before, after] = [replica.locators, locators].map((list) => new Set(list.map(({ address }) => address)));
    replica.locators = locators;
    if (before.symmetricDifference(after).size === 0) return;
    const gone = before.difference(after);
    for (const association of associations) {
      association.resetBackoff();
      // The first report tells of the network that an I1 has already been sent into.
      if (!isFirstReport) association.initiation?.networkChanged(gone);
    }
    if (!isFirstReport) networks.keeper.moved();
    registrations.reconcile();
  });
}
