// The gradient of one row of the heat-weight Laplacian: one GPU thread, or one step of a CPU loop.
#pragma once

#include "common/scalar.h"

namespace ft {

template <class T>
struct HeatBackwardRow {
  const T *points, *rate, *values, *grad;
  const Index *crow, *col;
  T *grad_points, *grad_rate, *grad_log_scale;
  Size d;

  FT_INLINE Index find(Size row, Size column) const {
    Index first = crow[row];
    for (Index count = crow[row + 1] - first; count > 1;) {
      Index half = count / 2;
      first += col[first + half] <= column ? half : 0;
      count -= half;
    }
    return first;
  }

  // Each row also reads its mirrored entries, so no two rows write to one place.
  FT_INLINE void operator()(Size i) const {
    const T *p = points + i * d, own = grad[find(i, i)];
    T *out = grad_points + i * d, by_rate = 0, by_scale = 0;
    for (Size a = 0; a < d; ++a) out[a] = 0;
    for (Index e = crow[i]; e < crow[i + 1]; ++e) {
      Size j = col[e];
      if (j == i) continue;
      const T* q = points + j * d;
      T direct = (grad[e] - own) * values[e], mirrored = (grad[find(j, i)] - grad[find(j, j)]) * values[e];
      by_scale += direct;
      by_rate -= direct * squared_distance(p, q, d);
      for (Size a = 0; a < d; ++a) out[a] -= 2 * rate[i] * (direct + mirrored) * (p[a] - q[a]);
    }
    grad_rate[i] = by_rate;
    grad_log_scale[i] = by_scale;
  }
};

}  // namespace ft
