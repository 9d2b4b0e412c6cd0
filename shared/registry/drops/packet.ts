/** Why a HIP packet cannot be read or built, in signaling as in rvs. */
export const packetDrops = {
  "truncated": "The packet or one of its parameters is shorter than its length field says.",
  "unknown-version": "The packet is neither HIPv1 nor HIPv2.",
  "unknown-packet-type": "The packet's type is not one that hipnet implements.",
  "parameters-out-of-order": "The parameters are not in ascending order of type.",
  "malformed-parameter": "A parameter's contents do not fit its format.",
  "missing-parameter": "The packet lacks a parameter that its type requires.",
  "too-large":
    "The packet would be longer than 2,048 bytes with what has to be added to it, or its annex has too many parameters.",
} as const;
