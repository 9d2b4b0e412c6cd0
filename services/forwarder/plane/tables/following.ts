import type { Clock, Millis } from "../../../../shared/runtime/clock.ts";
import { DataRoute, type PlaneAssociation } from "./association.ts";
import { End, type Ends, isIpv4, pathOf, sameLocal, sameRemote } from "../../memory/ends.ts";

/** Without word from mobility, a followed address is given up when nothing has come for this long. */
const PATIENCE: Millis = 1000;

/**
 * The pair's newest data has come from `ends`. If that is a new address of the peer, answers go there at once, on credit
 * (RFC 8046 §5.6), rather than after a round through the bus. The association's next order ends this. Without `mayLeave`,
 * which bounds the rate, only a return to the chosen address is followed.
 */
export function followPeer(
  association: PlaneAssociation,
  pair: number,
  ends: Ends,
  clock: Clock,
  mayLeave: boolean,
): void {
  const current = association.routes.find((route) => route.pair === pair);
  if (!current?.follows || sameRemote(current.ends, ends)) return;
  const chosen = current.chosen ?? current;
  if (sameRemote(chosen.ends, ends)) return replace(current, chosen);
  const sameKind = isIpv4(ends) === isIpv4(chosen.ends) && (ends[End.PORT] === 0) === (chosen.ends[End.PORT] === 0);
  if (!mayLeave || !sameKind || (chosen.path.local !== undefined && !sameLocal(chosen.ends, ends))) return;

  const followed = new DataRoute(association, { ...chosen.path, remote: pathOf(ends).remote }, pair, chosen.sa);
  replace(
    current,
    Object.assign(followed, { chosen, follows: true, silenceAfter: chosen.silenceAfter, mtu: chosen.mtu }),
  );
  const review = (heard: number): void =>
    void clock.after(PATIENCE, () => {
      if (followed.chosen === undefined || !association.routes.includes(followed)) return;
      if (association.heard(pair) === heard) replace(followed, chosen);
      else review(association.heard(pair));
    });
  review(association.heard(pair));
}

function replace(old: DataRoute, route: DataRoute): void {
  const { routes } = old.association;
  old.silenceTimer?.cancel();
  old.silenceTimer = undefined;
  routes[routes.indexOf(old)] = route;
}
