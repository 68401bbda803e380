// Substitution through a sparse factor L D L^T, vectorised across the columns of the right-hand side.
#include "cpu/parallel.h"

namespace ft {
namespace {

struct Factor {
  const Index *starts, *rows, *places;
  const double *lower, *pivots;
  Size n;

  // V is one number, or a vector of them.
  template <class V>
  void sweep(V* __restrict work) const {
    for (Size j = 0; j < n; ++j) {
      const V known = work[j];
      for (Index e = starts[j]; e < starts[j + 1]; ++e) work[rows[e]] -= lower[e] * known;
    }
    for (Size j = n - 1; j >= 0; --j) {
      V sums[4] = {work[j] * (1 / pivots[j])};
      Index e = starts[j];
      for (; e + 4 <= starts[j + 1]; e += 4)
        for (int s = 0; s < 4; ++s) sums[s] -= lower[e + s] * work[rows[e + s]];
      for (; e < starts[j + 1]; ++e) sums[0] -= lower[e] * work[rows[e]];
      work[j] = (sums[0] + sums[1]) + (sums[2] + sums[3]);
    }
  }

  template <class V, class T>
  void solve(const T* rhs, T* out, Size c) const {
    constexpr Size width = sizeof(V) / sizeof(double);
    parallel_for(c, width, [&](Size first, Size last) {
      Buffer<V> work(n);
      double* flat = reinterpret_cast<double*>(&work[0]);
      for (Size i = 0; i < n; ++i)
        for (Size a = 0; a < width; ++a) flat[places[i] * width + a] = first + a < last ? rhs[i * c + first + a] : 0;
      sweep<V>(work);
      for (Size i = 0; i < n; ++i)
        for (Size a = 0; a < last - first; ++a) out[i * c + first + a] = flat[places[i] * width + a];
    });
  }
};

}  // namespace

void substitute(Array starts, Array rows, Array lower, Array pivots, Array places, Array rhs, Array out) {
  Factor factor{starts.indices(), rows.indices(), places.indices(), lower.as<double>(), pivots.as<double>(), rhs.shape[0]};
  Size c = rhs.shape[1];
  with_type(rhs, [&](auto zero) {
    using T = decltype(zero);
    expect_writes(out.pointer, factor.n * c * sizeof(T));
    if (c <= context.threads) factor.solve<double>(rhs.as<T>(), out.as<T>(), c);
    else factor.solve<Doubles>(rhs.as<T>(), out.as<T>(), c);
  });
}

}  // namespace ft
