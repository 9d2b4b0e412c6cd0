import type { DataRoute } from "../tables/association.ts";
import type { Environment } from "../environment.ts";

/** Notes that data has been sent on a route, and reports it if nothing comes back in time. One timer serves many packets. */
export function watchSilence(route: DataRoute, environment: Environment): void {
  const heard = route.association.heard(route.pair);
  if (heard !== route.heard || route.unansweredSince < 0) {
    route.heard = heard;
    route.unansweredSince = environment.clock.now();
  }
  if (route.silenceTimer === undefined) checkSilence(route, environment);
}

/** Reports a silence that has lasted the route's `silenceAfter`, or sets the timer for when it will have. */
export function checkSilence(route: DataRoute, environment: Environment): void {
  const { association, pair, silenceAfter } = route;
  route.silenceTimer?.cancel();
  route.silenceTimer = undefined;
  if (route.unansweredSince < 0 || association.heard(pair) !== route.heard) return;
  const left = route.unansweredSince + silenceAfter - environment.clock.now();
  if (left >= 1) {
    route.silenceTimer = environment.clock.after(left, () => checkSilence(route, environment));
    return;
  }
  route.unansweredSince = -Infinity;
  environment.report({ kind: "silent", key: association.key, pair });
}
