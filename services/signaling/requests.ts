import type { Answer } from "../../shared/bus/bus.ts";
import {
  type AssociationView,
  close,
  connect,
  discover,
  rekey,
  signalingStatus,
} from "../../shared/bus/contract/signaling.ts";
import { type Hit, hitVersion } from "../../shared/net/hit.ts";
import { seconds } from "../../shared/runtime/clock.ts";
import type { Association } from "./association.ts";
import type { Host } from "./host.ts";
import type { Session } from "./session/session.ts";

const STATUS_PAGE = 500;
const REKEY_TIMEOUT = seconds(8);

export function answerWhenSettled(association: Association, answer: Answer<AssociationView>): void {
  association.whenSettled(() => {
    if (association.live) answer.ok(association.view());
    else answer.fail(association.problem ?? `the connection to ${association.name} was closed`);
  });
}

/** Starts `action` on each session, and calls `done` with whether all succeeded. */
export function onAll(
  sessions: readonly Session[],
  action: (session: Session, done: (ok: boolean) => void) => void,
  done: (ok: boolean) => void,
): void {
  const results: boolean[] = [];
  if (sessions.length === 0) done(true);
  for (const session of sessions) {
    action(session, (ok) => results.push(ok) === sessions.length && done(results.every(Boolean)));
  }
}

/** Answers the command line and the monitor. */
export function serveRequests(host: Host): void {
  const { bus, clock } = host.context;
  const sessionsWith = (peer: Hit): Session[] => host.withPeer(peer).flatMap(({ live }) => live ?? []);

  bus.serve(signalingStatus, ({ offset }, answer) => {
    const all = [...host.associations.values()].filter(({ state }) => state !== "UNASSOCIATED");
    answer.ok({
      hits: host.identities.all.map(({ hit }) => hit),
      total: all.length,
      associations: all.slice(offset, offset + STATUS_PAGE).map((association) => association.view()),
      registrations: host.registrations.views(),
    });
  });

  bus.serve(connect, ({ peer }, answer) => {
    if (host.identities.byHit(peer)) return answer.fail(`${peer} is this host's own HIT`);
    const local = host.identities.towards(peer);
    if (!local) {
      const fix = hitVersion(peer) === 1 ? ", which takes an RSA or DSA key and hipv1.enabled = true" : "";
      return answer.fail(`this host has no HIPv${hitVersion(peer)} identity for ${host.nameOf(peer)}${fix}`);
    }
    const association = host.open(local, peer);
    if (!association) return answer.fail("this host is shutting down, or has as many associations as it can hold");
    if (association.live) return answer.ok(association.view());
    association.forgive();
    association.dial();
    answerWhenSettled(association, answer);
  });

  bus.serve(discover, ({ endpoint }, answer) => host.discoveries.start(endpoint, answer));

  bus.serve(rekey, ({ peer, dh }, answer) => {
    const sessions = sessionsWith(peer);
    const name = host.nameOf(peer);
    if (sessions.length === 0) return answer.fail(`there is no association with ${name} to rekey`);
    let isAnswered = false;
    const settle = (ok: boolean): void => {
      timer.cancel();
      if (isAnswered) return;
      isAnswered = true;
      if (ok) answer.ok({});
      else answer.fail(`${name} did not complete the rekey`);
    };
    const timer = clock.after(REKEY_TIMEOUT, () => settle(false));
    onAll(sessions, ({ rekeying }, done) => rekeying.rekeyAll(dh, done), settle);
  });

  bus.serve(close, ({ peer }, answer) => {
    const sessions = sessionsWith(peer);
    for (const association of host.withPeer(peer).filter(({ session }) => !session)) {
      association.hangUp();
      association.disconnect();
    }
    onAll(sessions, ({ closing }, done) => closing.close(done), (acknowledged) => {
      answer.ok({ closed: sessions.length, acknowledged });
    });
  });
}
