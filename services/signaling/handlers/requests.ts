import { peersSeen, SIGHTINGS_PER_PAGE } from "../../../shared/bus/contract/callers.ts";
import { close, connect, discover, rekey, signalingStatus } from "../../../shared/bus/contract/signaling.ts";
import { type Hit, hitVersion } from "../../../shared/net/hit.ts";
import { seconds } from "../../../shared/runtime/clock.ts";
import type { Session } from "../session/session.ts";
import type { Parts } from "./parts.ts";

const STATUS_PAGE = 500;
const REKEY_TIMEOUT = seconds(8);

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
export function serveRequests({ replica, associations, registrations, discoveries }: Parts): void {
  const { bus, clock } = replica.context;
  const sessionsWith = (peer: Hit): Session[] => associations.withPeer(peer).flatMap(({ live }) => live ?? []);

  bus.serve(signalingStatus, ({ offset }, answer) => {
    const all = [...associations].filter(({ state }) => state !== "UNASSOCIATED");
    answer.ok({
      hits: replica.identities.all.map(({ hit }) => hit),
      total: all.length,
      associations: all.slice(offset, offset + STATUS_PAGE).map((association) => association.view()),
      registrations: registrations.views(),
    });
  });

  bus.serve(peersSeen, ({ offset }, answer) => {
    const { all } = associations.sightings;
    const peers = all.slice(offset, offset + SIGHTINGS_PER_PAGE).map((seen) => ({
      ...seen,
      memberships: associations.withPeer(seen.hit).find(({ rights }) => rights)?.rights?.memberships ?? [],
    }));
    answer.ok({ total: all.length, peers });
  });

  bus.serve(connect, ({ peer }, answer) => {
    if (replica.identities.byHit(peer)) return answer.fail(`${peer} is this host's own HIT`);
    const local = replica.identities.towards(peer);
    if (!local) {
      const fix = hitVersion(peer) === 1 ? ", which takes an RSA or DSA key and hipv1.enabled = true" : "";
      return answer.fail(`this host has no HIPv${hitVersion(peer)} identity for ${replica.nameOf(peer)}${fix}`);
    }
    const association = associations.open(local, peer);
    if (!association) return answer.fail("this host is shutting down, or has as many associations as it can hold");
    association.connect(answer);
  });

  bus.serve(discover, ({ endpoint }, answer) => discoveries.start(endpoint, answer));

  bus.serve(rekey, ({ peer, dh }, answer) => {
    const sessions = sessionsWith(peer);
    const name = replica.nameOf(peer);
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
    for (const association of associations.withPeer(peer).filter(({ session }) => !session)) {
      association.hangUp();
      association.disconnect();
    }
    onAll(sessions, (session, done) => session.close(done), (acknowledged) => {
      answer.ok({ closed: sessions.length, acknowledged });
    });
  });
}
