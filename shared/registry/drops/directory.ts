export const directoryDrops = {
  "question-rate": "A member has asked this hub more than it may in a second.",
  "question-not-allowed": "The question is about a network that this hub does not serve, or not for its sender to ask.",
} as const;
