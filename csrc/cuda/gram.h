// Gram products. A warp holds consecutive rows, so each read of a column point is one broadcast.
#pragma once

#include "common/profiles.h"

namespace ft {

constexpr Size kSpan = 256;  // points per partial sum; short sums round less

template <class T>
struct GramInputs {
  const T *x, *y, *width, *v;
  Size n, m, d, c;
};

// The first three coordinates of a row stay in registers.
template <class T>
struct RowPoint {
  const T* all;
  Size d;
  T head[3];

  FT_INLINE RowPoint(const T* all, Size d) : all(all), d(d) {
    for (int a = 0; a < 3; ++a) head[a] = a < d ? all[a] : 0;
  }
  FT_INLINE T distance_to(const T* q) const {
    return d == 3 ? squared_distance(head, q, 3) : d == 2 ? squared_distance(head, q, 2) : squared_distance(all, q, d);
  }
};

// One row, and up to Columns columns.
template <class T, class Profile, int Columns>
struct GramThread {
  GramInputs<T> in;
  Size rows;  // of the whole batch
  T* out;

  FT_INLINE void operator()(Size thread) const {
    const Size row = thread % rows, column = thread / rows * Columns, b = row / in.n;
    const T *y = in.y + b * in.m * in.d, *v = in.v + b * in.m * in.c + column;
    const Profile profile(*in.width);
    const RowPoint<T> p(in.x + row * in.d, in.d);
    T sums[Columns] = {};
    for (Size first = 0; first < in.m; first += kSpan) {
      T partial[Columns] = {};
      for (Size j = first, last = smaller(in.m, first + kSpan); j < last; ++j) {
        T value = profile.value(p.distance_to(y + j * in.d));
        for (int a = 0; a < Columns; ++a)
          if (column + a < in.c) partial[a] += value * v[j * in.c + a];
      }
      for (int a = 0; a < Columns; ++a) sums[a] += partial[a];
    }
    for (int a = 0; a < Columns; ++a)
      if (column + a < in.c) out[row * in.c + column + a] = sums[a];
  }
};

// One row, and up to kAxes of its coordinates.
template <class T, class Profile>
struct GramBackwardThread {
  static constexpr int kAxes = 4;
  GramInputs<T> in;
  Size rows;
  const T* g;
  T *grad_x, *grad_width;

  FT_INLINE void operator()(Size thread) const {
    const Size row = thread % rows, axis = thread / rows * kAxes, b = row / in.n;
    const T *y = in.y + b * in.m * in.d, *v = in.v + b * in.m * in.c;
    const Profile profile(*in.width);
    const RowPoint<T> p(in.x + row * in.d, in.d);
    T by_point[kAxes] = {}, by_width = 0;
    for (Size j = 0; j < in.m; ++j) {
      T weight = 0, s = p.distance_to(y + j * in.d);
      for (Size a = 0; a < in.c; ++a) weight += g[row * in.c + a] * v[j * in.c + a];
      weight *= profile.slope(s);
      by_width += weight * profile.stretch(s);
      for (int a = 0; a < kAxes; ++a)
        if (axis + a < in.d) by_point[a] += weight * (p.all[axis + a] - y[j * in.d + axis + a]);
    }
    for (int a = 0; a < kAxes; ++a)
      if (axis + a < in.d) grad_x[row * in.d + axis + a] = 2 * by_point[a];
    if (!axis) grad_width[row] = by_width;
  }
};

}  // namespace ft
