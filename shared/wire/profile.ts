import type { HipVersion } from "../net/hit.ts";
import { type HipCipher, hipCiphers, hipTransforms } from "../registry/hip_ciphers.ts";
import type { Registry } from "../registry/registry.ts";
import { u16, u8 } from "./bytes.ts";
import {
  HIP_CIPHER,
  HIP_TRANSFORM,
  HOST_ID,
  HOST_ID_V1,
  type HostId,
  R1_COUNTER,
  R1_COUNTER_V1,
} from "./parameters/base.ts";
import type { Parameter } from "./tlv.ts";

/** What differs on the wire between RFC 5201 and RFC 7401. One state machine serves both. */
export interface Profile {
  readonly r1Counter: Parameter<bigint>;
  readonly hostId: Parameter<HostId>;
  readonly cipherList: Parameter<readonly number[]>;
  readonly ciphers: Registry<HipCipher>;
  /** The SIG alg field. */
  signatureAlgorithm(id: number): Uint8Array;
  /** The length of #I and #J, where that is not the length of RHASH. */
  readonly puzzleBytes?: number;
  /** It has DH_GROUP_LIST, HIT_SUITE_LIST and TRANSPORT_FORMAT_LIST. Without them, R1 may offer two groups. */
  readonly negotiatesLists: boolean;
}

export const profiles: Readonly<Record<HipVersion, Profile>> = {
  1: {
    r1Counter: R1_COUNTER_V1,
    hostId: HOST_ID_V1,
    cipherList: HIP_TRANSFORM,
    ciphers: hipTransforms,
    signatureAlgorithm: u8,
    puzzleBytes: 8,
    negotiatesLists: false,
  },
  2: {
    r1Counter: R1_COUNTER,
    hostId: HOST_ID,
    cipherList: HIP_CIPHER,
    ciphers: hipCiphers,
    signatureAlgorithm: u16,
    negotiatesLists: true,
  },
};
