/** What makes the crowd's light hosts members of a network: certificates, and the letters that a hub expects. */
import { DatabaseSync } from "node:sqlite";
import { randomBytes } from "@noble/hashes/utils.js";
import { Database } from "../../services/directory/database.ts";
import { NetworkAuthority } from "../../services/directory/network_authority.ts";
import { Records } from "../../services/directory/records.ts";
import { decode, encode } from "../../shared/bus/encoding.ts";
import { LsiPool } from "../../shared/net/lsi.ts";
import { cutIntoPieces, LetterPieces } from "../../shared/network/letter_pieces.ts";
import { HERE_EVERY, Letter } from "../../shared/network/letters.ts";
import { notifyTypes } from "../../shared/registry/notifications.ts";
import { NOTIFICATION } from "../../shared/wire/parameters/base.ts";
import { CERT, NETWORK_TAGS, X509 } from "../../shared/wire/parameters/network.ts";
import { nextLightIdentity } from "./light_identity.ts";

const clock = { now: () => performance.now() };

export class CrowdMembers {
  readonly identities = [];
  readonly #certificates = new Map();
  readonly #versions = new Map();
  readonly #holders = new Map();
  readonly #pieces = new LetterPieces(clock);
  readonly #network;

  /**
   * Enrols `online` hosts in the database of a stopped authority, and fills it up to `stored` with records that copy
   * one certificate. `send` sends a NOTIFY with one parameter inside ESP.
   */
  constructor(path, online, stored, private readonly send) {
    const sqlite = new DatabaseSync(path);
    const database = new Database(sqlite, path);
    sqlite.exec("PRAGMA synchronous = OFF");
    const authority = new NetworkAuthority(database, { clock, random: randomBytes }, Date.now);
    const { secret, network } =
      authority.invite({ groups: [], uses: online, ephemeral: false, forHub: false }, 3600).invitation;
    this.#network = network;
    for (let i = 0; i < online; i++) {
      const identity = nextLightIdentity();
      const { certificate } = authority.join(identity.hit, { secret, hostId: identity, name: `online-${i}` });
      this.identities.push(identity);
      this.#certificates.set(identity.hit, certificate);
    }
    const [records, pool] = [new Records(database), new LsiPool(authority.office.charter.ipv4)];
    const model = records.find({ name: "online-0" });
    database.transaction(() => {
      for (let i = online; i < stored; i++) {
        const [hit, enrolment] = [
          `2001:22:1:1:1:1:${1 + (i >> 12)}:${(1 + i % 4096).toString(16)}`,
          `${i}`.padStart(16, "0"),
        ];
        records.put({ ...model, hit, enrolment, name: `offline-${i}`, ipv4: pool.at(pool.size - i) });
      }
    });
    database.close();
  }

  /** The hub is in one network, so its tag is the right one. */
  shownBy({ hit }, r1) {
    const certificate = this.#certificates.get(hit);
    return {
      clear: [r1.find(NETWORK_TAGS)],
      hidden: [CERT.of({ group: 1, count: 1, id: 1, type: X509, certificate })],
    };
  }

  connected({ hit }) {
    const call = () => {
      this.#post(hit, { id: 1, question: { kind: "here" } });
      setTimeout(call, HERE_EVERY);
    };
    setTimeout(call, Math.random() * HERE_EVERY);
  }

  /** A host takes the first version that it hears of for its own, and any later one only with its charter. */
  receive({ hit }, notify) {
    const whole = this.#pieces.add(hit, notify.require(NOTIFICATION).data, true);
    const news = whole && decode(Letter, whole).value.news;
    if (!news) return;
    const held = this.#versions.get(hit);
    if (held === undefined || (news.charter && news.version > held)) {
      this.#versions.set(hit, news.version);
      const holders = this.#holders.set(news.version, (this.#holders.get(news.version) ?? 0) + 1).get(news.version);
      if (holders === this.identities.length) console.log(held ? "all have a new charter" : "all have heard the news");
    }
    this.#post(hit, { news: { version: this.#versions.get(hit), holds: 2 ** 35, wantsAnswer: false } });
  }

  #post(hit, letter) {
    const [data] = cutIntoPieces(encode(Letter, { network: this.#network, ...letter }));
    this.send(hit, NOTIFICATION.of({ type: notifyTypes.LETTER, data }));
  }
}
