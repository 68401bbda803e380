// Substitution through a sparse factor L D L^T, vectorised across the columns of the right-hand side.
#include "cpu/parallel.h"

namespace ft {
namespace {

// Two vectors, so that one pass over the factor serves twice the columns.
struct Pair {
  Doubles low, high;
  FT_INLINE Pair operator+(Pair other) const { return {low + other.low, high + other.high}; }
  FT_INLINE Pair operator*(double factor) const { return {low * factor, high * factor}; }
  FT_INLINE void operator-=(Pair other) { low -= other.low, high -= other.high; }
};

struct Factor {
  const Index *starts, *rows, *places;
  const double *lower, *pivots;
  Size n;

  // V is one number, or several.
  template <class V>
  void sweep(V* __restrict work) const {
    for (Size j = 0; j < n; ++j) {
      const V known = work[j];
      for (Index e = starts[j]; e < starts[j + 1]; ++e) work[rows[e]] -= known * lower[e];
    }
    for (Size j = n - 1; j >= 0; --j) {
      V sums[4] = {work[j] * (1 / pivots[j])};
      Index e = starts[j];
      for (; e + 4 <= starts[j + 1]; e += 4)
        for (int s = 0; s < 4; ++s) sums[s] -= work[rows[e + s]] * lower[e + s];
      for (; e < starts[j + 1]; ++e) sums[0] -= work[rows[e]] * lower[e];
      work[j] = (sums[0] + sums[1]) + (sums[2] + sums[3]);
    }
  }

  template <class V, class T>
  void solve(const T* rhs, T* out, Size c, bool transposed) const {
    const Size down = transposed ? 1 : c, across = transposed ? n : 1;
    constexpr Size width = sizeof(V) / sizeof(double);
    parallel_for(c, width, [&](Size first, Size last) {
      Buffer<V> work(n);
      double* flat = reinterpret_cast<double*>(&work[0]);
      for (Size i = 0; i < n; ++i)
        for (Size a = 0; a < width; ++a) flat[places[i] * width + a] = first + a < last ? rhs[i * down + (first + a) * across] : 0;
      sweep<V>(work);
      for (Size i = 0; i < n; ++i)
        for (Size a = 0; a < last - first; ++a) out[i * down + (first + a) * across] = flat[places[i] * width + a];
    });
  }
};

}  // namespace

void substitute(Array starts, Array rows, Array lower, Array pivots, Array places, Array rhs, Array out, bool transposed) {
  Factor factor{starts.indices(), rows.indices(), places.indices(), lower.as<double>(), pivots.as<double>(), pivots.shape[0]};
  Size c = rhs.shape[!transposed];
  with_type(rhs, [&](auto zero) {
    using T = decltype(zero);
    expect_writes(out.pointer, factor.n * c * sizeof(T));
    if (c <= context.threads) factor.solve<double>(rhs.as<T>(), out.as<T>(), c, transposed);
    else if (kBytes == 64 || c <= kLanes<double> * context.threads) factor.solve<Doubles>(rhs.as<T>(), out.as<T>(), c, transposed);
    else factor.solve<Pair>(rhs.as<T>(), out.as<T>(), c, transposed);
  });
}

}  // namespace ft
