// The one step of which a V-cycle is made, as ops/smoothing.py describes it.
#include "cpu/csr.h"

namespace ft {
namespace {

// Sums are taken in the matrix's type S, of vectors in the type T, which may be narrower.
template <class S, class T>
struct Step {
  static constexpr Size lanes = kLanes<S>;
  using Narrow = typename Vector<T, lanes * sizeof(T)>::Type;

  Csr<S> matrix;
  const T *x, *u, *b, *d;  // all but x may be null
  S step;
  Size c;
  T* out;

  static FT_INLINE Vec<S> widened(Narrow vector) {
#if defined(__AVX2__) && !defined(__AVX512F__)
    if constexpr (sizeof(T) < sizeof(S)) return _mm256_cvtps_pd(vector);  // GCC would convert it in two halves
#endif
    return __builtin_convertvector(vector, Vec<S>);
  }

  static FT_INLINE Vec<S> read(const T* source) {
    Narrow vector;
    std::memcpy(&vector, source, sizeof vector);
    return widened(vector);
  }

  static FT_INLINE Vec<S> read(const T* source, Size count) {
    const Vec<T> whole = load(source, count);
    Narrow vector;
    std::memcpy(&vector, &whole, sizeof vector);
    return widened(vector);
  }

  FT_INLINE S rate(Size i) const { return d ? step * d[i] : step; }

  // Count whole vectors of row i, from that column on.
  template <int Count>
  FT_INLINE void vectors(Size i, Size column) const {
    Vec<S> sums[Count] = {};
    for (Index e = matrix.crow[i], end = matrix.crow[i + 1]; e < end; ++e) {
      const T* row = x + matrix.col[e] * c + column;
      _Pragma("GCC unroll 12") for (int r = 0; r < Count; ++r) sums[r] -= matrix.values[e] * read(row + r * lanes);
    }
    const S own = rate(i);
    _Pragma("GCC unroll 12") for (int r = 0; r < Count; ++r) {
      const Size at = i * c + column + r * lanes;
      const Vec<S> change = own * (b ? read(b + at) + sums[r] : sums[r]);
      const Narrow result = __builtin_convertvector(u ? read(u + at) + change : change, Narrow);
      std::memcpy(out + at, &result, sizeof result);
    }
  }

  FT_INLINE void finish(Size i, Size at, S product) const {
    out[at] = (u ? u[at] : 0) + rate(i) * ((b ? b[at] : 0) - product);
  }

  // The columns of row i that fill no vector.
  FT_INLINE void rest(Size i, Size column) const {
    Vec<S> sum{};
    for (Index e = matrix.crow[i]; e < matrix.crow[i + 1]; ++e)
      sum += matrix.values[e] * read(x + matrix.col[e] * c + column, c - column);
    for (Size lane = 0; column + lane < c; ++lane) finish(i, i * c + column + lane, sum[lane]);
  }

  void rows(Size first, Size last) const {
    if (c == 1) return matrix.dots(first, last, x, [*this](Size i, S sum) { finish(i, i, sum); });
    for (Size i = first; i < last; ++i) {
      Size column = 0;
      for (; column + 6 * lanes <= c; column += 6 * lanes) vectors<6>(i, column);
      with_constant<1, 2, 3, 4, 5>((c - column) / lanes,
                                   [&](auto count) { this->template vectors<decltype(count)::value>(i, column); });
      if (c % lanes) rest(i, c - c % lanes);
    }
  }
};

template <class T>
const T* unless_empty(Array array) {
  return array.shape[0] ? array.as<T>() : nullptr;
}

template <class S, class T>
void take_step(Array crow, Array col, Array values, Array x, Array u, Array b, Array d, double step, Array out) {
  const Size n = out.shape[0], c = out.shape[1];
  const Csr<S> matrix{crow.indices(), col.indices(), values.as<S>()};
  const Step<S, T> own{matrix,  x.as<T>(), unless_empty<T>(u), unless_empty<T>(b), unless_empty<T>(d),
                       S(step), c,         out.as<T>()};
  const Size cost = (1 + col.shape[0] / (n + 1)) * pieces_of(c, kLanes<S>);
  parallel_for(n, std::max(grain_for(cost), n / (16 * context.threads)),
               [&](Size first, Size last) { own.rows(first, last); });
}

}  // namespace

void sparse_step(Array crow, Array col, Array values, Array x, Array u, Array b, Array d, double step, Array out) {
  auto take = x.wide ? take_step<double, double> : values.wide ? take_step<double, float> : take_step<float, float>;
  take(crow, col, values, x, u, b, d, step, out);
}

}  // namespace ft
