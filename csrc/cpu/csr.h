// The rows of a CSR matrix, times one column or a few vectors of columns.
#pragma once

#include "cpu/parallel.h"

namespace ft {

template <class T>
struct Csr {
  const Index *crow, *col;
  const T* values;

  // Row i times a single column.
  template <class X>
  FT_INLINE T dot(Size i, const X* x) const {
    T even = 0, odd = 0;
    Index e = crow[i], end = crow[i + 1];
    for (; e + 1 < end; e += 2) {
      even += values[e] * x[col[e]];
      odd += values[e + 1] * x[col[e + 1]];
    }
    return even + (e < end ? odd + values[e] * x[col[e]] : odd);
  }

  // Calls use(i, row i times a single column). Four rows of one length go side by side, which hides their latency.
  template <class X, class Use>
  FT_INLINE void dots(Size first, Size last, const X* x, Use use) const {
    for (Size i = first; i < last;) {
      const Size start = crow[i], length = crow[i + 1] - start;
      if (i + 4 > last || crow[i + 2] != start + 2 * length || crow[i + 3] != start + 3 * length ||
          crow[i + 4] != start + 4 * length) {
        use(i, dot(i, x));
        ++i;
        continue;
      }
      T a = 0, b = 0, c = 0, d = 0;
      for (Size e = start; e < start + length; ++e) {
        a += values[e] * x[col[e]];
        b += values[e + length] * x[col[e + length]];
        c += values[e + 2 * length] * x[col[e + 2 * length]];
        d += values[e + 3 * length] * x[col[e + 3 * length]];
      }
      use(i, a), use(i + 1, b), use(i + 2, c), use(i + 3, d);
      i += 4;
    }
  }

  // Row i times Count vectors of columns, out of rows that are `stride` apart.
  template <int Count>
  FT_INLINE void dot(Size i, const T* x, Size stride, Vec<T>* sums) const {
    for (int r = 0; r < Count; ++r) sums[r] = Vec<T>{};
    for (Index e = crow[i]; e < crow[i + 1]; ++e)
      for (int r = 0; r < Count; ++r) sums[r] += values[e] * load(x + col[e] * stride + r * kLanes<T>);
  }

  void multiply(Size first, Size last, const T* x, Size c, T* out) const {
    constexpr Size lanes = kLanes<T>;
    if (c == 1) return dots(first, last, x, [out](Size i, T sum) { out[i] = sum; });
    for (Size i = first; i < last; ++i) {
      Size a = 0;
      for (Vec<T> sums[4]; a + 4 * lanes <= c; a += 4 * lanes) {
        dot<4>(i, x + a, c, sums);
        for (int r = 0; r < 4; ++r) store(out + i * c + a + r * lanes, sums[r]);
      }
      for (; a < c; a += lanes) {
        Size count = std::min(lanes, c - a);
        Vec<T> sum{};
        for (Index e = crow[i]; e < crow[i + 1]; ++e) sum += values[e] * load(x + col[e] * c + a, count);
        store(out + i * c + a, sum, count);
      }
    }
  }
};

}  // namespace ft
