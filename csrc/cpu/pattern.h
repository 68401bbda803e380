// Searching and sorting the short rows of a sparse pattern, without branches.
#pragma once

#include "cpu/parallel.h"

namespace ft {

FT_INLINE bool contains(const Index* items, Size count, Index item) {
  // Lanes past the end load as zero, and must not match index 0.
  Vec<Index> least = splat<Index>(1), lanes;
  for (int lane = 0; lane < kLanes<Index>; ++lane) lanes[lane] = lane;
  for (Size s = 0; s < count; s += kLanes<Index>) {
    Index left = std::min<Size>(kLanes<Index>, count - s);
    least = smaller(least, lanes < left ? load(items + s, left) ^ item : lanes + 1);
  }
  return any_at_most(least, Vec<Index>{});
}

// The place of an item among distinct ones, or -1.
FT_INLINE Index position(const Index* items, Size count, Index item) {
  Vec<Index> found{}, lanes;
  for (int lane = 0; lane < kLanes<Index>; ++lane) lanes[lane] = lane;
  for (Size s = 0; s < count; s += kLanes<Index>) {
    const Index left = std::min<Size>(kLanes<Index>, count - s);
    found = (lanes < left ? load(items + s, left) : lanes * 0 - 1) == item ? lanes + Index(s + 1) : found;
  }
  return lane_sum<Index>(found) - 1;
}

// The number of smaller items, for each of distinct ones. `ranks` has room for a vector more.
inline void rank_distinct(const Index* items, Size count, Index* ranks) {
  if (count > 96) {
    std::vector<Index> sorted(items, items + count);
    std::sort(sorted.begin(), sorted.end());
    for (Size s = 0; s < count; ++s)
      ranks[s] = std::lower_bound(sorted.begin(), sorted.end(), items[s]) - sorted.begin();
    return;
  }
  for (Size s = 0; s < count; s += kLanes<Index>) {
    Vec<Index> own = load(items + s, std::min<Size>(kLanes<Index>, count - s)), place{};
    for (Size t = 0; t < count; ++t) place = own > items[t] ? place + 1 : place;
    store(ranks + s, place);
  }
}

// Writes distinct items in ascending order. An item's place is the number of smaller ones.
inline void sort_distinct(const Index* items, Size count, Index* out) {
  if (count > 96) return std::sort(out, std::copy_n(items, count, out));
  Index ranks[96 + kLanes<Index>];
  rank_distinct(items, count, ranks);
  for (Size s = 0; s < count; ++s) out[ranks[s]] = items[s];
}

}  // namespace ft
