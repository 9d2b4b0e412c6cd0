/** The name under which a discarded packet or message is counted. */
export type DropReason = string;
