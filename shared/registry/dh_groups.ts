import type { Algorithm, Registry } from "./registry.ts";

export type CurveName = "p256" | "p384" | "p521" | "secp160r1";

export type DhGroup =
  & Algorithm
  & (
    | { readonly curve: CurveName }
    /** The RFC 3526 group's name in `node:crypto`, and an exponent of twice its strength (§8). */
    | { readonly modp: string; readonly exponentBytes: number }
  );

/** RFC 7401 §5.2.7 and RFC 5201 §5.2.6. */
export const dhGroups: Registry<DhGroup> = {
  1: { name: "modp384", refused: true },
  2: { name: "modp768", refused: true },
  3: { name: "modp1536", versions: [1, 2], modp: "modp5", exponentBytes: 30 },
  4: { name: "modp3072", versions: [1, 2], modp: "modp15", exponentBytes: 53 },
  5: { name: "modp6144", versions: [1], modp: "modp17", exponentBytes: 68 },
  6: { name: "modp8192", versions: [1], modp: "modp18", exponentBytes: 78 },
  7: { name: "p256", versions: [2], curve: "p256" },
  8: { name: "p384", versions: [2], curve: "p384" },
  9: { name: "p521", versions: [2], curve: "p521" },
  10: { name: "secp160r1", versions: [2], curve: "secp160r1" },
  11: { name: "modp2048", versions: [2], modp: "modp14", exponentBytes: 40 },
};
