// The rows of a Laplacian with heat weights, one a thread.
#pragma once

#include "common/heat.h"

namespace ft {

template <class T>
struct HeatThread {
  const T *points, *rate, *scale;
  const Index *crow, *col;
  T* values;
  Size d;

  FT_INLINE void operator()(Size i) const {
    T sum = 0;
    Index diagonal = crow[i];
    for (Index e = crow[i]; e < crow[i + 1]; ++e) {
      T weight =
          scale[i] * power_of_two(squared_distance(points + i * d, points + col[e] * d, d) * (T(-kLog2e) * rate[i]));
      values[e] = -weight;
      if (col[e] == i)
        diagonal = e;
      else
        sum += weight;
    }
    values[diagonal] = sum;
  }
};

}  // namespace ft
