// Work on a CSR matrix. Neighbouring threads take neighbouring columns of the dense side.
#pragma once

#include "common/scalar.h"

namespace ft {

template <class T>
struct Csr {
  const Index *crow, *col;
  const T* values;

  FT_INLINE T dot(Size i, const T* column, Size stride) const {
    T sum = 0;
    for (Index e = crow[i]; e < crow[i + 1]; ++e) sum += values[e] * column[col[e] * stride];
    return sum;
  }
};

template <class T>
struct SparseProductThread {
  Csr<T> matrix;
  const T* x;
  T* out;
  Size n, m, c;

  FT_INLINE void operator()(Size at) const {
    out[at] = matrix.dot(at / c % n, x + at / (n * c) * m * c + at % c, c);
  }
};

template <class T>
struct ChebyshevThread {
  Csr<T> matrix;
  const T *coefficients, *x, *newer;
  T* older;
  T factor;
  Size c;

  FT_INLINE void operator()(Size at) const {
    older[at] = factor * matrix.dot(at / c, newer + at % c, c) - older[at] + coefficients[at % c] * x[at];
  }
};

template <class T>
struct SampledProductThread {
  const Index *crow, *col;
  const T *left, *right;
  T* out;
  Size batch, n, m, c;

  FT_INLINE void operator()(Size e) const {
    Size i = 0;
    for (Size count = n; count > 1; count -= count / 2) i += crow[i + count / 2] <= e ? count / 2 : 0;
    T sum = 0;
    for (Size b = 0; b < batch; ++b)
      for (Size a = 0; a < c; ++a) sum += left[(b * n + i) * c + a] * right[(b * m + col[e]) * c + a];
    out[e] = sum;
  }
};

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
      T weight = scale[i] * power_of_two(squared_distance(points + i * d, points + col[e] * d, d) * (T(-kLog2e) * rate[i]));
      values[e] = -weight;
      if (col[e] == i) diagonal = e;
      else sum += weight;
    }
    values[diagonal] = sum;
  }
};

}  // namespace ft
