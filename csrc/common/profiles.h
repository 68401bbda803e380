// Radial kernels as functions of the squared distance s, for scalars and SIMD vectors alike.
// value(s) is K, slope(s) is dK/ds (zero at a cusp), and slope(s) * stretch(s) is dK/dwidth.
// The CPU sources include simd.h first, which declares the vector overloads used here.
#pragma once

#include "common/scalar.h"

namespace ft {

// A kernel of r / width.
template <class T>
struct Dilated {
  T rate;
  FT_INLINE explicit Dilated(T width) : rate(1 / width) {}
  template <class V>
  FT_INLINE V stretch(V s) const {
    return s * (-2 * rate);
  }
};

// A kernel of r^2 + width^2.
template <class T>
struct Shifted {
  T width;
  FT_INLINE explicit Shifted(T width) : width(width) {}
  template <class V>
  FT_INLINE V stretch(V) const {
    return V{} + 2 * width;
  }
};

template <class T>
struct Gaussian : Dilated<T> {
  T exponent;
  FT_INLINE explicit Gaussian(T width) : Dilated<T>(width), exponent(T(-0.5 * kLog2e) / (width * width)) {}
  template <class V>
  FT_INLINE V value(V s) const {
    return power_of_two(s * exponent);
  }
  template <class V>
  FT_INLINE V slope(V s) const {
    return value(s) * (exponent * T(1 / kLog2e));
  }
};

template <class T>
struct Exponential : Dilated<T> {
  FT_INLINE explicit Exponential(T width) : Dilated<T>(width) {}
  template <class V>
  FT_INLINE V value(V s) const {
    return power_of_two(root(s) * (T(-kLog2e) * this->rate));
  }
  template <class V>
  FT_INLINE V slope(V s) const {
    return s > 0 ? value(s) * inverse_root(s) * (T(-0.5) * this->rate) : V{};
  }
};

template <class T>
struct Triangular : Dilated<T> {
  FT_INLINE explicit Triangular(T width) : Dilated<T>(width) {}
  template <class V>
  FT_INLINE V value(V s) const {
    return larger(T(1) - root(s) * this->rate, V{});
  }
  template <class V>
  FT_INLINE V slope(V s) const {
    V inside = s * (this->rate * this->rate) < 1 ? inverse_root(s) * (T(-0.5) * this->rate) : V{};
    return s > 0 ? inside : V{};
  }
};

// cos^2(a) with a = pi r / (2 width). Both series are in a^2, so no root is taken.
template <class T>
struct RaisedCosine : Dilated<T> {
  T scale;
  FT_INLINE explicit RaisedCosine(T width) : Dilated<T>(width), scale(T(kPi * kPi / 4) / (width * width)) {}

  // cos(a) for Odd = 0, and sin(a) / a for Odd = 1.
  template <int Odd, int Term = 1, class V>
  FT_INLINE static V series(V a2) {
    if constexpr (Term > (sizeof(T) == 4 ? 6 : 11))
      return V{} + T(1);
    else
      return T(1) - a2 * T(1.0 / ((2 * Term - 1 + Odd) * (2 * Term + Odd))) * series<Odd, Term + 1>(a2);
  }
  template <class V>
  FT_INLINE V value(V s) const {
    V a2 = s * scale, cosine = series<0>(a2);
    return a2 < T(kPi * kPi / 4) ? cosine * cosine : V{};
  }
  template <class V>
  FT_INLINE V slope(V s) const {
    V a2 = s * scale;
    return a2 < T(kPi * kPi / 4) ? series<0>(a2) * series<1>(a2) * -scale : V{};
  }
};

template <class T>
struct Multiquadric : Shifted<T> {
  FT_INLINE explicit Multiquadric(T width) : Shifted<T>(width) {}
  template <class V>
  FT_INLINE V value(V s) const {
    return root(s + this->width * this->width);
  }
  template <class V>
  FT_INLINE V slope(V s) const {
    return T(0.5) * inverse_root(s + this->width * this->width);
  }
};

template <class T>
struct InverseMultiquadric : Shifted<T> {
  FT_INLINE explicit InverseMultiquadric(T width) : Shifted<T>(width) {}
  template <class V>
  FT_INLINE V value(V s) const {
    return inverse_root(s + this->width * this->width);
  }
  template <class V>
  FT_INLINE V slope(V s) const {
    V k = value(s);
    return T(-0.5) * k * k * k;
  }
};

template <class T>
struct Tag {
  using Type = T;
};

// Calls `body` with the tag of profile `kind`, numbered as PROFILES in torchft/ops/gram.py.
template <class T, class Body>
void with_profile(int kind, Body body) {
  switch (kind) {
    case 0:
      return body(Tag<Gaussian<T>>{});
    case 1:
      return body(Tag<Exponential<T>>{});
    case 2:
      return body(Tag<Triangular<T>>{});
    case 3:
      return body(Tag<RaisedCosine<T>>{});
    case 4:
      return body(Tag<Multiquadric<T>>{});
    default:
      return body(Tag<InverseMultiquadric<T>>{});
  }
}

}  // namespace ft
