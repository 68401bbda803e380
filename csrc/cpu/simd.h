// Vectors as wide as the instruction set that this module is compiled for.
#pragma once

#include <algorithm>
#include <cstring>
#include <memory>
#include <type_traits>
#include <vector>

#include "common/scalar.h"

#ifdef __SSE2__
#include <immintrin.h>
#endif

namespace ft {

#if defined(__AVX512F__)
constexpr int kBytes = 64;
#elif defined(__AVX2__)
constexpr int kBytes = 32;
#else
constexpr int kBytes = 16;
#endif

template <class T, int Bytes = kBytes>
struct Vector {
  typedef T Type __attribute__((vector_size(Bytes)));
};
template <class T>
using Vec = typename Vector<T>::Type;
template <class T>
constexpr int kLanes = kBytes / sizeof(T);
// The integer of T's width: what comparing two Vec<T> gives in each lane.
template <class T>
using Bits = std::conditional_t<sizeof(T) == 4, std::int32_t, std::int64_t>;

using Floats = Vec<float>;
using Doubles = Vec<double>;

template <class T>
FT_INLINE Vec<T> splat(T value) {
  return value - Vec<T>{};
}

template <class T>
FT_INLINE Vec<T> load(const T* source) {
  Vec<T> vector;
  std::memcpy(&vector, source, kBytes);
  return vector;
}

template <class T>
FT_INLINE void store(T* target, Vec<T> vector) {
  std::memcpy(target, &vector, kBytes);
}

// Loads and stores of the first `count` lanes, which touch no memory beyond them.
template <class T>
FT_INLINE Vec<T> load(const T* source, Size count) {
#if defined(__AVX512F__)
  unsigned mask = (1u << count) - 1;
  if constexpr (sizeof(T) == 4)
    return (Vec<T>)_mm512_maskz_loadu_epi32(mask, source);
  else
    return (Vec<T>)_mm512_maskz_loadu_epi64(mask, source);
#elif defined(__AVX2__)
  __m256i mask =
      _mm256_cmpgt_epi32(_mm256_set1_epi32(count * sizeof(T) / 4), _mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7));
  return (Vec<T>)_mm256_maskload_epi32(reinterpret_cast<const int*>(source), mask);
#else
  if (count == kLanes<T>) return load(source);
  Vec<T> vector{};
  for (int lane = 0; lane < kLanes<T>; ++lane)
    if (lane < count) vector[lane] = source[lane];
  return vector;
#endif
}

template <class T>
FT_INLINE void store(T* target, Vec<T> vector, Size count) {
#if defined(__AVX512F__)
  unsigned mask = (1u << count) - 1;
  if constexpr (sizeof(T) == 4)
    _mm512_mask_storeu_epi32(target, mask, (__m512i)vector);
  else
    _mm512_mask_storeu_epi64(target, mask, (__m512i)vector);
#else
  if (count == kLanes<T>) return store(target, vector);
  for (int lane = 0; lane < kLanes<T>; ++lane)
    if (lane < count) target[lane] = vector[lane];
#endif
}

template <class T, int Bytes = kBytes>
FT_INLINE T lane_sum(typename Vector<T, Bytes>::Type vector) {
  if constexpr (Bytes == 2 * sizeof(T))
    return vector[0] + vector[1];
  else {
    typename Vector<T, Bytes / 2>::Type halves[2];
    std::memcpy(halves, &vector, Bytes);
    return lane_sum<T, Bytes / 2>(halves[0] + halves[1]);
  }
}

// Whether a <= b in any lane.
template <class V>
FT_INLINE bool any_at_most(V a, V b) {
#if defined(__AVX512F__)
  if constexpr (std::is_same_v<V, Floats>)
    return _mm512_cmp_ps_mask(a, b, _CMP_LE_OQ);
  else if constexpr (std::is_same_v<V, Doubles>)
    return _mm512_cmp_pd_mask(a, b, _CMP_LE_OQ);
  else if constexpr (sizeof(a[0]) == 4)
    return _mm512_cmple_epi32_mask((__m512i)a, (__m512i)b);
  else
    return _mm512_cmple_epi64_mask((__m512i)a, (__m512i)b);
#elif defined(__AVX2__)
  return _mm256_movemask_epi8((__m256i)(a <= b));
#else
  auto halves = (Vec<std::int64_t>)(a <= b);
  return halves[0] | halves[1];
#endif
}

// out (columns, rows) = the transpose of source (rows, columns). Floats go in tiles of 8 by 8, where there is AVX.
template <class T>
FT_INLINE void transpose(const T* source, Size rows, Size columns, T* out) {
  Size tiled_rows = 0, tiled_columns = 0;
#ifdef __AVX2__
  if constexpr (sizeof(T) == 4) {
    tiled_rows = rows & -8, tiled_columns = columns & -8;
    for (Size i = 0; i < tiled_rows; i += 8)
      for (Size j = 0; j < tiled_columns; j += 4) {
        __m256 lines[4];  // four columns of a row, and of the row that is four below it
        for (int r = 0; r < 4; ++r)
          lines[r] = _mm256_loadu2_m128(source + (i + r + 4) * columns + j, source + (i + r) * columns + j);
        const __m256 a = _mm256_unpacklo_ps(lines[0], lines[1]), b = _mm256_unpacklo_ps(lines[2], lines[3]);
        const __m256 c = _mm256_unpackhi_ps(lines[0], lines[1]), d = _mm256_unpackhi_ps(lines[2], lines[3]);
        _mm256_storeu_ps(out + j * rows + i, _mm256_shuffle_ps(a, b, 0x44));
        _mm256_storeu_ps(out + (j + 1) * rows + i, _mm256_shuffle_ps(a, b, 0xee));
        _mm256_storeu_ps(out + (j + 2) * rows + i, _mm256_shuffle_ps(c, d, 0x44));
        _mm256_storeu_ps(out + (j + 3) * rows + i, _mm256_shuffle_ps(c, d, 0xee));
      }
  }
#endif
  for (Size i = tiled_columns == columns ? tiled_rows : 0; i < rows; ++i)
    for (Size j = i < tiled_rows ? tiled_columns : 0; j < columns; ++j) out[j * rows + i] = source[i * columns + j];
}

// 2^f for f in [0, 1]: Chebyshev fits of (2^f - 1) / f, so that 2^0 is exactly 1.
FT_INLINE Floats fractional_power(Floats f) {
  return 1 + f * (0.69314757f + f * (0.24020719f + f * (0.055657054f + f * (0.0091993876f + f * 0.0017883687f))));
}
FT_INLINE Doubles fractional_power(Doubles f) {
  constexpr double terms[] = {6.634445866251414e-09,
                              1.0236023803275179e-07,
                              1.3210583477765189e-06,
                              1.5252998899728418e-05,
                              0.00015403521219107733,
                              0.001333355834393728,
                              0.009618129105151757,
                              0.05550410866498067,
                              0.24022650695909673,
                              0.6931471805599453,
                              1.0};
  Doubles sum = splat(6.123092916826387e-10);
#pragma GCC unroll 11
  for (double term : terms) sum = sum * f + term;
  return sum;
}

#if defined(__AVX512F__)
FT_INLINE Floats power_of_two(Floats x) {
  return _mm512_scalef_ps(fractional_power((Floats)_mm512_reduce_ps(x, 9)), x);
}
FT_INLINE Doubles power_of_two(Doubles x) {
  return _mm512_scalef_pd(fractional_power((Doubles)_mm512_reduce_pd(x, 9)), x);
}

// Newton steps on a 14-bit estimate are several times faster than the divider.
FT_INLINE Floats inverse_root(Floats x) {
  Floats y = _mm512_rsqrt14_ps(x);
  return y + (0.5f * y) * (1 - x * y * y);
}
FT_INLINE Doubles inverse_root(Doubles x) {
  Doubles y = _mm512_rsqrt14_pd(x), e = 1 - x * y * y;
  return y + y * e * (0.5 + e * (0.375 + e * 0.3125));
}
FT_INLINE Floats root(Floats x) { return x * inverse_root((Floats)_mm512_max_ps(x, splat(1e-37f))); }
FT_INLINE Doubles root(Doubles x) { return x * inverse_root((Doubles)_mm512_max_pd(x, splat(1e-307))); }
#else
// For x <= 0; zero on underflow. Adding `magic` leaves the biased integer part in the low bits, to be shifted into the
// exponent.
template <class T, int Mantissa, int Bias>
FT_INLINE Vec<T> power_by_bits(Vec<T> x) {
  constexpr T magic = T(3ll << (Mantissa - 1)) + Bias;
  x = larger(x, splat(T(0.5) - Bias));
  constexpr T half = T(0.5) - T(0.25) / (1ll << Mantissa);  // just under, so that 0 rounds to 0 and gives exactly 1
  Vec<T> shifted = (x - half) + magic, whole = shifted - magic;
  return fractional_power(x - whole) * (Vec<T>)((Vec<Bits<T> >)shifted << Mantissa);
}
FT_INLINE Floats power_of_two(Floats x) { return power_by_bits<float, 23, 127>(x); }
FT_INLINE Doubles power_of_two(Doubles x) { return power_by_bits<double, 52, 1023>(x); }

template <class T>
FT_INLINE Vec<T> root_by_lane(Vec<T> x) {
  for (int lane = 0; lane < kLanes<T>; ++lane) x[lane] = root(x[lane]);
  return x;
}
#ifdef __AVX2__
FT_INLINE Floats root(Floats x) { return _mm256_sqrt_ps(x); }
FT_INLINE Doubles root(Doubles x) { return _mm256_sqrt_pd(x); }
#else
FT_INLINE Floats root(Floats x) { return root_by_lane<float>(x); }
FT_INLINE Doubles root(Doubles x) { return root_by_lane<double>(x); }
#endif
FT_INLINE Floats inverse_root(Floats x) { return 1 / root(x); }
FT_INLINE Doubles inverse_root(Doubles x) { return 1 / root(x); }
#endif

}  // namespace ft
