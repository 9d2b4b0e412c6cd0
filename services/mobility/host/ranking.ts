/** What speaks against something, the weightiest reason first. */
export type Cost = readonly (number | boolean)[];

export function compareCosts(a: Cost, b: Cost): number {
  const first = a.findIndex((term, i) => term !== b[i]);
  return first < 0 ? 0 : a[first] < b[first] ? -1 : 1;
}

/** The cheapest first; equals keep their order. */
export function ranked<Item>(items: readonly Item[], costOf: (item: Item) => Cost): Item[] {
  if (items.length < 2) return [...items];
  return items.map((item) => ({ item, cost: costOf(item) })).sort((a, b) => compareCosts(a.cost, b.cost))
    .map(({ item }) => item);
}
