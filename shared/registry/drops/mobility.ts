/** The reports and locators that mobility ignores. */
export const mobilityDrops = {
  "no-association": "A report concerns an association that mobility does not know, or no longer knows.",
  "unknown-probe": "The answer to a probe came after the probe had been given up.",
  "unfit-locator":
    "A peer's locator cannot be used from here, such as one that this host routes into its own TUN device.",
} as const;
