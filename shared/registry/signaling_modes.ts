export const signalingModeNames = ["default", "esp", "esp-tcp"] as const;
export type SignalingMode = typeof signalingModeNames[number];

/** RFC 6261 §3.1. */
export const signalingModeIds = { default: 1, esp: 2, "esp-tcp": 3 } as const satisfies Record<SignalingMode, number>;
