/** Counted by each service that asks hubs. */
export const questionDrops = {
  "too-many-questions": "A question to a hub is not sent, since too many are open.",
} as const;
