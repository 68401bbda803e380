// Scalar functions that compile for the host and the device alike.
#pragma once

#include <math.h>

#include "api.h"

#ifdef __CUDACC__
#define FT_INLINE __host__ __device__ __forceinline__
#define FT_UNROLL _Pragma("unroll")
#else
#define FT_INLINE inline __attribute__((always_inline))
#define FT_UNROLL
#endif

namespace ft {

constexpr double kLog2e = 1.4426950408889634;
constexpr double kPi = 3.141592653589793;

FT_INLINE float power_of_two(float x) { return exp2f(x); }
FT_INLINE double power_of_two(double x) { return exp2(x); }
FT_INLINE float root(float x) { return sqrtf(x); }
FT_INLINE double root(double x) { return sqrt(x); }
FT_INLINE float inverse_root(float x) { return 1 / sqrtf(x); }
FT_INLINE double inverse_root(double x) { return 1 / sqrt(x); }

template <class V>
FT_INLINE V larger(V a, V b) {
  return a > b ? a : b;
}
template <class V>
FT_INLINE V smaller(V a, V b) {
  return a < b ? a : b;
}

template <class T>
FT_INLINE T squared_distance(const T* p, const T* q, Size d) {
  T sum = 0;
  for (Size a = 0; a < d; ++a) sum += (p[a] - q[a]) * (p[a] - q[a]);
  return sum;
}

}  // namespace ft
