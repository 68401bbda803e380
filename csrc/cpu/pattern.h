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

// Writes distinct items in ascending order. An item's place is the number of smaller ones.
inline void sort_distinct(const Index* items, Size count, Index* out) {
  if (count > 96) return std::sort(out, std::copy_n(items, count, out));
  for (Size s = 0; s < count; s += kLanes<Index>) {
    Size lanes = std::min<Size>(kLanes<Index>, count - s);
    Vec<Index> own = load(items + s, lanes), place{};
    for (Size t = 0; t < count; ++t) place = own > items[t] ? place + 1 : place;
    Index places[kLanes<Index>];
    store(places, place);
    for (Size lane = 0; lane < lanes; ++lane) out[places[lane]] = items[s + lane];
  }
}

}  // namespace ft
