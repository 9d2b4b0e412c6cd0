import { z } from "zod";
import { KnownMember, MembershipState } from "../../../shared/bus/contract/network.ts";
import { StateFile } from "../../../shared/process/state_file.ts";

const Memberships = z.array(MembershipState);
const Members = z.array(KnownMember);

/** What outlives a restart. Writing throws if the disk refuses, and then leaves what was there. */
export interface NetworkStore {
  readMemberships(): MembershipState[];
  writeMemberships(memberships: MembershipState[]): void;
  readMembers(): KnownMember[];
  writeMembers(members: KnownMember[]): void;
}

/** Keeps them for as long as the process lives. */
export function networksInMemory(): NetworkStore {
  const stored = { memberships: [] as MembershipState[], members: [] as KnownMember[] };
  return {
    readMemberships: () => stored.memberships,
    writeMemberships: (memberships) => void (stored.memberships = memberships),
    readMembers: () => stored.members,
    writeMembers: (members) => void (stored.members = members),
  };
}

/** Two files in signaling's part of the state directory. */
export function networkFiles(directory: string): NetworkStore {
  const memberships = new StateFile<unknown>(`${directory}/networks.json`, 1, Memberships);
  const members = new StateFile(`${directory}/members.json`, 1, Members);
  return {
    readMemberships: () => memberships.read() as MembershipState[] | undefined ?? [],
    writeMemberships: (states) => memberships.write(z.encode(Memberships, states)),
    readMembers(): KnownMember[] {
      try {
        return members.read() ?? [];
      } catch {
        // The hubs can tell all of it again.
        return [];
      }
    },
    writeMembers: (known) => members.write(known),
  };
}
