// Exact nearest neighbours, one query a thread. Each row of the output, filled with infinity and
// the largest index beforehand, is that query's sorted list.
#pragma once

#include "common/scalar.h"

namespace ft {

// sum + step^2, rounded twice as on the CPU, so that ties fall the same way.
template <class T>
FT_INLINE T add_square(T sum, T step) {
#ifdef __CUDA_ARCH__
  if constexpr (sizeof(T) == 4) return __fadd_rn(sum, __fmul_rn(step, step));
  else return __dadd_rn(sum, __dmul_rn(step, step));
#else
  return sum + step * step;
#endif
}

template <class T>
struct Nearest {
  T* squared;
  Index* indices;
  Size k;

  FT_INLINE bool before(T distance, Index id, Size s) const {
    return distance < squared[s] || (distance == squared[s] && id < indices[s]);
  }
  FT_INLINE void offer(T distance, Index id) const {
    if (!before(distance, id, k - 1)) return;
    Size s = k - 1;
    for (; s && before(distance, id, s - 1); --s) squared[s] = squared[s - 1], indices[s] = indices[s - 1];
    squared[s] = distance, indices[s] = id;
  }
};

// Visits shells of cells around the query until the next shell cannot hold anything nearer.
template <class T>
struct GridThread {
  const T *points, *side;
  const Index *ids, *cell_of, *starts, *cells;
  T* squared;
  Index* indices;
  Size d, k;

  FT_INLINE void scan(Size place, Size first_cell, Size last_cell, const Nearest<T>& nearest) const {
    for (Size other = starts[first_cell]; other < starts[last_cell + 1]; ++other) {
      T distance = 0;
      for (Size a = 0; a < d; ++a) distance = add_square(distance, points[place * d + a] - points[other * d + a]);
      if (other != place) nearest.offer(distance, ids[other]);
    }
  }

  FT_INLINE void operator()(Size place) const {
    const Nearest<T> nearest{squared + ids[place] * k, indices + ids[place] * k, k};
    const Size nx = cells[0], ny = cells[1], nz = cells[2], cell = cell_of[place];
    const Size x = cell / (ny * nz) % nx, y = cell / nz % ny, z = cell % nz, origin = cell - cell % (nx * ny * nz);
    for (Size shell = 0; shell < larger(nx, larger(ny, nz)); ++shell) {
      for (Size i = larger<Size>(x - shell, 0); i <= smaller(x + shell, nx - 1); ++i)
        for (Size j = larger<Size>(y - shell, 0); j <= smaller(y + shell, ny - 1); ++j) {
          Size line = origin + (i * ny + j) * nz;
          if (i == x - shell || i == x + shell || j == y - shell || j == y + shell) {
            scan(place, line + larger<Size>(z - shell, 0), line + smaller(z + shell, nz - 1), nearest);
            continue;
          }
          if (z - shell >= 0) scan(place, line + z - shell, line + z - shell, nearest);
          if (z + shell < nz) scan(place, line + z + shell, line + z + shell, nearest);
        }
      T reach = T(0.999) * shell * *side;
      if (nearest.squared[k - 1] < reach * reach) return;
    }
  }
};

// Measures a tile of candidates at a time, so that each coordinate of the query is read once a tile.
template <class T>
struct TileThread {
  static constexpr int kTile = 16;
  const T* points;
  const Index* range;
  T* squared;
  Index* indices;
  Size d, k;

  FT_INLINE void operator()(Size i) const {
    const Nearest<T> nearest{squared + i * k, indices + i * k, k};
    for (Size first = range[2 * i], last = range[2 * i + 1]; first < last; first += kTile) {
      T distances[kTile] = {};
      for (Size a = 0; a < d; ++a) {
        T own = points[i * d + a];
        for (int t = 0; t < kTile; ++t) distances[t] = add_square(distances[t], own - points[smaller(first + t, last - 1) * d + a]);
      }
      for (int t = 0; t < kTile; ++t)
        if (first + t < last && first + t != i) nearest.offer(distances[t], Index(first + t));
    }
  }
};

}  // namespace ft
