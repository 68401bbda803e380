// Signals on a graph, side by side in the lanes of a vector, so that one walk over the edges serves them all.
#pragma once

#include "cpu/parallel.h"

namespace ft {

constexpr Size kNodes = 2048;  // at least, in one thread's share of a step

template <class T, int Lanes>
struct Bundle {
  using V = typename Vector<T, Lanes * sizeof(T)>::Type;
  const Index *crow, *col;
  Size size, first, rows;  // it holds `rows` signals from `first` on; spare lanes repeat the last

  void gather(const T* source, Size each, V* target) const {
    for (int lane = 0; lane < Lanes; ++lane) {
      const T* row = source + (first + std::min<Size>(lane, rows - 1)) * each;
      for (Size i = 0; i < size; ++i) target[i][lane] = row[each > 1 ? i : 0];
    }
  }

  void scatter(const V* source, T* target) const {
    for (Size lane = 0; lane < rows; ++lane)
      for (Size i = 0; i < size; ++i) target[(first + lane) * size + i] = source[i][lane];
  }

  template <class Body>
  void for_nodes(Body body) const {
    in_fixed_shares(size, kNodes, [&](Size start, Size end) {
      for (Size i = start; i < end; ++i) body(i);
    });
  }
};

// Calls body(bundle) for each run of signals. A lone bundle shares its nodes among the threads instead.
template <template <class, int> class Kind, class T, class Body>
void for_bundles(Array crow, Array col, Size rows, Body body) {
  const Size size = crow.shape[0] - 1;
  // Spare lanes cost memory traffic, which bounds these loops.
  if (rows <= 2) return body(Kind<T, 2>{{crow.indices(), col.indices(), size, 0, rows}});
  if constexpr (kLanes<T> > 4)
    if (rows <= 4) return body(Kind<T, 4>{{crow.indices(), col.indices(), size, 0, rows}});
  if constexpr (kLanes<T> > 8)
    if (rows <= 8) return body(Kind<T, 8>{{crow.indices(), col.indices(), size, 0, rows}});
  parallel_for(rows, kLanes<T>, [&](Size first, Size last) {
    body(Kind<T, kLanes<T>>{{crow.indices(), col.indices(), size, first, last - first}});
  });
}

}  // namespace ft
