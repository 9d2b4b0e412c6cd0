export const dialectNames = ["rfc", "openhip", "cutehip"] as const;
export type DialectName = typeof dialectNames[number];

/** How one implementation departs from the RFCs. A peer's `dialect` setting chooses it; packets never do. */
export interface Dialect {
  /** The algorithms that it speaks, used in place of the configured lists. */
  readonly speaks?: { readonly dhGroup: number; readonly cipher: number; readonly espSuite: number };
  /** It has no UDP encapsulation. */
  readonly plainIpOnly?: true;
  /**
   * It leaves out of what it verifies each parameter that RFC 7401 makes optional, and cannot read ENCRYPTED. So it is
   * sent none, and a new base exchange takes the place of a rekey or a readdress.
   */
  readonly requiredParametersOnly?: true;
  /** It reads an ECDSA key only with a leading 04, which would be another HIT, so it needs an RSA identity here. */
  readonly needsRsaPeer?: true;
  /** The puzzle tests the low K bits of the digest's last 8 bytes, read little-endian. */
  readonly puzzleLittleEndian?: true;
  /** The puzzle hashes the responder's HIT before the initiator's. */
  readonly puzzleHitsSwapped?: true;
  /** The MACs of I2 and R2 use the key of the other direction. */
  readonly exchangeMacKeysSwapped?: true;
  /** R2's signature has the type of HIP_SIGNATURE_2 and the scope of HIP_SIGNATURE. */
  readonly r2SignatureType2?: true;
  /** The ESP ICV leaves out the high 32 bits of the sequence number. */
  readonly icvWithoutHighSequence?: true;
  /** The ESP ICV is the whole HMAC. */
  readonly icvUntruncated?: true;
  /** A readdress always rekeys, and is checked with the unsigned echo. */
  readonly readdressRekeys?: true;
}

export const dialects: Readonly<Record<DialectName, Dialect>> = {
  rfc: {},
  openhip: {
    speaks: { dhGroup: 3, cipher: 1, espSuite: 1 },
    puzzleLittleEndian: true,
    icvWithoutHighSequence: true,
    readdressRekeys: true,
  },
  cutehip: {
    speaks: { dhGroup: 7, cipher: 4, espSuite: 9 },
    plainIpOnly: true,
    requiredParametersOnly: true,
    needsRsaPeer: true,
    puzzleHitsSwapped: true,
    exchangeMacKeysSwapped: true,
    r2SignatureType2: true,
    icvWithoutHighSequence: true,
    icvUntruncated: true,
  },
};
