// Products of a few long rows with many. A BLAS packs both sides first, which here costs as much as the arithmetic.
#include "cpu/parallel.h"

namespace ft {
namespace {

constexpr int kFew = 4, kMany = 3;  // the tile of sums that stays in registers
#define UNROLL(i, count) _Pragma("GCC unroll 4") for (int i = 0; i < count; ++i)

// Adds the products over columns first..last. At the edge of a tile, the last row is read again and ignored.
template <class T>
void add_overlaps(const T* few, const T* many, Size a, Size b, Size n, Size first, Size last, double* out) {
  for (Size j = 0; j < b; j += kMany)
    for (Size i = 0; i < a; i += kFew) {
      const T *p[kFew], *q[kMany];
      UNROLL(r, kFew)
      p[r] = few + std::min(i + r, a - 1) * n;
      UNROLL(s, kMany)
      q[s] = many + std::min(j + s, b - 1) * n;
      const T* next = many + std::min(j + kMany + i / kFew % kMany, b - 1) * n;
      Vec<T> sums[kFew][kMany] = {};
      Size at = first;
      for (; at + kLanes<T> <= last; at += kLanes<T>) {
        __builtin_prefetch(next + at);
        Vec<T> right[kMany];
        UNROLL(s, kMany)
        right[s] = load(q[s] + at);
        UNROLL(r, kFew)
        {
          Vec<T> left = load(p[r] + at);
          UNROLL(s, kMany)
          sums[r][s] += left * right[s];
        }
      }
      T totals[kFew][kMany];
      UNROLL(r, kFew)
      UNROLL(s, kMany)
      totals[r][s] = lane_sum<T>(sums[r][s]);
      for (int r = 0; r < kFew && i + r < a; ++r)
        for (int s = 0; s < kMany && j + s < b; ++s) {
          for (Size rest = at; rest < last; ++rest) totals[r][s] += p[r][rest] * q[s][rest];
          out[(i + r) * b + j + s] += totals[r][s];
        }
    }
}

template <class T, int Rows>
void add_mixtures(const T* mix, const T* many, Size depth, Size b, Size n, Size first, Size last, T* out, Size ahead) {
  constexpr Size step = kMany * kLanes<T>;
  Size at = first;
  for (; at + step <= last; at += step) {
    Vec<T> sums[Rows][kMany];
    UNROLL(r, Rows)
    UNROLL(s, kMany)
    sums[r][s] = load(out + r * n + at + s * kLanes<T>);
    for (Size j = 0; j < depth; ++j) {
      Vec<T> right[kMany];
      __builtin_prefetch(many + j * n + at + ahead, 0, 2);
      UNROLL(s, kMany)
      right[s] = load(many + j * n + at + s * kLanes<T>);
      UNROLL(r, Rows)
      UNROLL(s, kMany)
      sums[r][s] += mix[r * b + j] * right[s];
    }
    UNROLL(r, Rows)
    UNROLL(s, kMany)
    store(out + r * n + at + s * kLanes<T>, sums[r][s]);
  }
  for (; at < last; ++at)
    for (int r = 0; r < Rows; ++r)
      for (Size j = 0; j < depth; ++j) out[r * n + at] += mix[r * b + j] * many[j * n + at];
}

}  // namespace

void row_overlaps(Array few, Array many, Array out) {
  Size a = few.shape[0], b = many.shape[0], n = few.shape[1], parts = out.shape[0];
  with_type(few, [&](auto zero) {
    using T = decltype(zero);
    constexpr Size span = 4096 / sizeof(T);
    parallel_for(parts, 1, [&](Size part, Size) {
      for (Size first = part * span; first < n; first += parts * span) {
        heed_signals();
        add_overlaps(few.as<T>(), many.as<T>(), a, b, n, first, std::min(n, first + span),
                     out.as<double>() + part * a * b);
      }
    });
  });
}

void row_mixtures(Array mix, Array many, Array out) {
  Size a = out.shape[0], b = many.shape[0], n = out.shape[1];
  with_type(out, [&](auto zero) {
    using T = decltype(zero);
    constexpr Size depth = 16, span = 3072 / sizeof(T);
    std::vector<char> needed(pieces_of(b, depth));
    for (Size entry = 0; entry < a * b; ++entry) needed[entry % b / depth] |= mix.as<T>()[entry] != 0;
    parallel_for(n, span, [&](Size first, Size last) {
      for (Size j = 0; j < b; j += depth)
        for (Size i = 0; needed[j / depth] && i < a; i += i + kFew <= a ? kFew : 1) {
          auto add = i + kFew <= a ? add_mixtures<T, kFew> : add_mixtures<T, 1>;
          // Each pass over these rows fetches a share of the next ones.
          Size ahead = (j + 2 * depth <= b ? depth * n : 0) + i / kFew % kMany * kLanes<T>;
          add(mix.as<T>() + i * b + j, many.as<T>() + j * n, std::min(depth, b - j), b, n, first, last,
              out.as<T>() + i * n, ahead);
        }
    });
  });
}

}  // namespace ft
