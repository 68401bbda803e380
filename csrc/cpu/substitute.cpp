// Substitution through a sparse factor L D L^T, vectorised across the columns of the right-hand side.
#include "cpu/panels.h"

namespace ft {
namespace {

constexpr Size kAhead = 24;            // rows that are fetched before their turn
constexpr Size kPanelsUnheeded = 256;  // most are so small that 64 would show the clock

// Two vectors, so that one pass over the factor serves twice the columns.
struct Pair {
  Doubles low, high;
  FT_INLINE Pair operator*(double factor) const { return {low * factor, high * factor}; }
  FT_INLINE void operator-=(Pair other) { low -= other.low, high -= other.high; }
};

struct Factor {
  Panels panels;
  const double* pivots;
  const Index* places;
  Size n;

  // V is one number, or several. Count of the rows below the panel take its share, with their sums in registers.
  template <int Count, class V>
  static FT_INLINE void push_down(const Panel& panel, Index row, V* __restrict work) {
    V sums[Count];
    for (int r = 0; r < Count; ++r) sums[r] = work[panel.rows[row + r]];
    const double* factors = panel.values + panel.width + row;
    for (Index k = 0; k < panel.width; ++k, factors += panel.height())
      for (int r = 0; r < Count; ++r) sums[r] -= work[panel.first + k] * factors[r];
    for (int r = 0; r < Count; ++r) work[panel.rows[row + r]] = sums[r];
  }

  // Count of the panel's columns take the share of the rows below it.
  template <int Count, class V>
  FT_INLINE void pull_up(const Panel& panel, Index k, V* __restrict work) const {
    V sums[Count];
    for (int c = 0; c < Count; ++c) sums[c] = work[panel.first + k + c] * (1 / pivots[panel.first + k + c]);
    const double* factors = panel.column(k) + panel.width;
    for (Index row = 0; row < panel.below; ++row)
      for (int c = 0; c < Count; ++c) sums[c] -= work[panel.rows[row]] * factors[c * panel.height() + row];
    for (int c = 0; c < Count; ++c) work[panel.first + k + c] = sums[c];
  }

  template <class V>
  void sweep(V* __restrict work) const {
    for (Size p = 0; p < panels.count; ++p) {  // L y = b
      if (p % kPanelsUnheeded == 0) heed_signals();
      const Panel panel = panels[p];
      V* own = work + panel.first;
      for (Index k = 0; k < panel.width; ++k) {
        const V known = own[k];
        for (Index i = k + 1; i < panel.width; ++i) own[i] -= known * panel.column(k)[i];
      }
      Index row = 0;
      for (; row + 4 <= panel.below; row += 4) push_down<4>(panel, row, work);
      for (; row < panel.below; ++row) push_down<1>(panel, row, work);
    }
    for (Size p = panels.count - 1; p >= 0; --p) {  // L^T x = y / D
      if (p % kPanelsUnheeded == 0) heed_signals();
      const Panel panel = panels[p];
      V* own = work + panel.first;
      Index k = 0;
      for (; k + 4 <= panel.width; k += 4) pull_up<4>(panel, k, work);
      for (; k + 2 <= panel.width; k += 2) pull_up<2>(panel, k, work);
      if (k < panel.width) pull_up<1>(panel, k, work);
      for (Index i = panel.width - 1; i > 0; --i) {
        const V known = own[i];
        for (k = 0; k < i; ++k) own[k] -= known * panel.column(k)[i];
      }
    }
  }

  template <class V, class T>
  void solve(const T* rhs, T* out, Size c, bool transposed) const {
    const Size down = transposed ? 1 : c, across = transposed ? n : 1;
    constexpr Size width = sizeof(V) / sizeof(double);
    parallel_for(c, width, [&](Size first, Size last) {
      Buffer<V> work(n);
      double* flat = reinterpret_cast<double*>(&work[0]);
      auto line_of = [&](Size i) {
        __builtin_prefetch(flat + places[std::min(i + kAhead, n - 1)] * width);
        return flat + places[i] * width;
      };
      const Size count = last - first;
      for (Size i = 0; i < n; ++i) {
        double* line = line_of(i);
        const T* source = rhs + i * down + first * across;
        if (count == width)
          for (Size a = 0; a < width; ++a) line[a] = source[a * across];
        else
          for (Size a = 0; a < width; ++a) line[a] = a < count ? source[a * across] : 0;
      }
      sweep<V>(work);
      for (Size i = 0; i < n; ++i) {
        const double* line = line_of(i);
        for (Size a = 0; a < count; ++a) out[i * down + (first + a) * across] = line[a];
      }
    });
  }
};

}  // namespace

void substitute(Array table, Array rows, Array values, Array pivots, Array places, Array rhs, Array out,
                bool transposed) {
  const Factor factor{{table, rows, values}, pivots.as<double>(), places.indices(), pivots.shape[0]};
  Size c = rhs.shape[!transposed];
  with_type(rhs, [&](auto zero) {
    using T = decltype(zero);
    expect_writes(out.pointer, factor.n * c * sizeof(T));
    if (c <= context.threads)
      factor.solve<double>(rhs.as<T>(), out.as<T>(), c, transposed);
    else if (kBytes == 64 || c <= kLanes<double> * context.threads)
      factor.solve<Doubles>(rhs.as<T>(), out.as<T>(), c, transposed);
    else
      factor.solve<Pair>(rhs.as<T>(), out.as<T>(), c, transposed);
  });
}

}  // namespace ft
