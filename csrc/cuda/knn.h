// Exact nearest neighbours, one query a thread. A missing neighbour is infinitely far, and has the largest index.
#pragma once

#include "common/scalar.h"

namespace ft {

// sum + step^2, rounded twice as on the CPU, so that ties fall the same way.
template <class T>
FT_INLINE T add_square(T sum, T step) {
#ifdef __CUDA_ARCH__
  if constexpr (sizeof(T) == 4)
    return __fadd_rn(sum, __fmul_rn(step, step));
  else
    return __dadd_rn(sum, __dmul_rn(step, step));
#else
  return sum + step * step;
#endif
}

constexpr Index kNobody = 2147483647;

template <class T>
FT_INLINE bool precedes(T distance, Index id, T other_distance, Index other_id) {
  return distance < other_distance || (distance == other_distance && id < other_id);
}

// The best k <= Room so far, worst last. Every index is known at compile time, so the list stays in registers:
// a short list fills the front with entries that nothing can displace.
template <class T, int Room>
struct Nearest {
  T squared[Room];
  Index ids[Room];

  FT_INLINE Nearest(T*, Index*, Size k) {
    FT_UNROLL for (int s = 0; s < Room; ++s) squared[s] = s < Room - k ? T(-1) : T(HUGE_VAL), ids[s] = kNobody;
  }
  FT_INLINE bool admits(T distance, Index id) const { return precedes(distance, id, squared[Room - 1], ids[Room - 1]); }
  FT_INLINE void offer(T distance, Index id) {
    if (!admits(distance, id)) return;
    FT_UNROLL for (int s = 0; s < Room; ++s) {
      const bool swaps = precedes(distance, id, squared[s], ids[s]);
      const T held = squared[s];
      const Index held_id = ids[s];
      squared[s] = swaps ? distance : held, ids[s] = swaps ? id : held_id;
      distance = swaps ? held : distance, id = swaps ? held_id : id;
    }
  }
  FT_INLINE void write(T* distances, Index* indices, Size k) const {
    FT_UNROLL for (int s = 0; s < Room; ++s) if (s >= Room - k) distances[s - (Room - k)] = squared[s],
                                                                                      indices[s - (Room - k)] = ids[s];
  }
};

// A list too long for the registers lives in its row of the output.
template <class T>
struct Nearest<T, 0> {
  T* squared;
  Index* ids;
  Size k;

  FT_INLINE Nearest(T* squared, Index* ids, Size k) : squared(squared), ids(ids), k(k) {
    for (Size s = 0; s < k; ++s) squared[s] = T(HUGE_VAL), ids[s] = kNobody;
  }
  FT_INLINE bool admits(T distance, Index id) const { return precedes(distance, id, squared[k - 1], ids[k - 1]); }
  FT_INLINE void offer(T distance, Index id) {
    if (!admits(distance, id)) return;
    Size s = k - 1;
    for (; s && precedes(distance, id, squared[s - 1], ids[s - 1]); --s)
      squared[s] = squared[s - 1], ids[s] = ids[s - 1];
    squared[s] = distance, ids[s] = id;
  }
  FT_INLINE void write(T*, Index*, Size) const {}
};

// Points (n, 3) come in spatial order, under a complete binary tree of boxes. A query first takes those around it in
// that order, which gives it a tight bound. Then it walks the tree without a stack, skipping what cannot beat the
// bound.
template <class T, int Room>
struct TreeThread {
  static constexpr Size kLeaf = 8;
  const T *points, *boxes;
  const Index *ids, *range, *least_ids;
  T* squared;
  Index* indices;
  Size leaves, k;

  FT_INLINE void scan(const T* own, Size first, Size last, Nearest<T, Room>& nearest) const {
    for (Size other = first; other < last; ++other) {
      T distance = 0;
      FT_UNROLL for (int a = 0; a < 3; ++a) distance = add_square(distance, own[a] - points[other * 3 + a]);
      nearest.offer(distance, ids[other]);
    }
  }

  FT_INLINE T squared_gap(const T* own, Size node) const {
    T sum = 0;
    FT_UNROLL for (int a = 0; a < 3; ++a) sum =
        add_square(sum, larger(larger(boxes[node * 6 + a] - own[a], own[a] - boxes[node * 6 + 3 + a]), T(0)));
    return sum;
  }

  FT_INLINE void operator()(Size place) const {
    const Size row = ids[place] * k, first = range[2 * place], last = range[2 * place + 1];
    const Size seen_first = larger(first, place - k), seen_last = smaller(last, place + k + 1);
    const T own[3] = {points[place * 3], points[place * 3 + 1], points[place * 3 + 2]};
    Nearest<T, Room> nearest(squared + row, indices + row, k);
    scan(own, seen_first, place, nearest);
    scan(own, place + 1, seen_last, nearest);
    for (Size node = 1, width = leaves; node;) {  // `width` counts the leaves under the node
      const Size begin = larger(first, (node * width - leaves) * kLeaf);
      const Size end = smaller(last, ((node + 1) * width - leaves) * kLeaf);
      const bool matters = begin < end && nearest.admits(squared_gap(own, node), least_ids[node]);
      if (matters && width > 1) {
        node *= 2, width /= 2;
        continue;
      }
      if (matters) {
        scan(own, begin, smaller(end, seen_first), nearest);
        scan(own, larger(begin, seen_last), end, nearest);
      }
      while (node % 2) node /= 2, width *= 2;  // up from each second child, and so past the root to 0
      node += node > 0;
    }
    nearest.write(squared + row, indices + row, k);
  }
};

// Measures a tile of candidates at a time, so that each coordinate of the query is read once a tile.
template <class T, int Room>
struct TileThread {
  static constexpr int kTile = 4;
  const T* points;
  const Index* range;
  T* squared;
  Index* indices;
  Size d, k;

  FT_INLINE void operator()(Size i) const {
    Nearest<T, Room> nearest(squared + i * k, indices + i * k, k);
    for (Size first = range[2 * i], last = range[2 * i + 1]; first < last; first += kTile) {
      T distances[kTile] = {};
      for (Size a = 0; a < d; ++a) {
        const T own = points[i * d + a];
        FT_UNROLL for (int t = 0; t < kTile; ++t) distances[t] =
            add_square(distances[t], own - points[smaller(first + t, last - 1) * d + a]);
      }
      FT_UNROLL for (int t = 0; t < kTile; ++t) if (first + t < last && first + t != i)
          nearest.offer(distances[t], Index(first + t));
    }
    nearest.write(squared + i * k, indices + i * k, k);
  }
};

}  // namespace ft
