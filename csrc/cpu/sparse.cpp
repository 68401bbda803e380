// Products with a CSR matrix, vectorised across the columns of the dense side.
#include <cmath>
#include <limits>
#include <numeric>

#include "cpu/csr.h"

namespace ft {
namespace {

constexpr Size kManyRows = 4096;
constexpr Size kOwnCacheBytes = 600 << 10;  // of a core's own cache, that two terms of a block may fill
constexpr Size kCacheBytes = 20 << 20;      // of the last cache, that a series may count on

// Clenshaw's recurrence b_k = c_k x + 2 A b_(k+1) - b_(k+2), on a few columns that are packed to Width numbers a row.
// Step s makes b_k for k = terms - 1 - s, in the place of b_(k+2). The last step, without the 2, gives the sum.
template <class T, int Width>
class Clenshaw {
 public:
  Clenshaw(Csr<T> matrix, Size n, Size terms, Size c)
      : matrix_(matrix), n_(n), most_terms_(terms), c_(c), memory_(3 * n * Width), weights_(terms * Width) {}

  Size terms() const { return terms_; }

  void select(const T* coefficients, Size column) {
    column_ = column;
    count_ = std::min<Size>(Width, c_ - column);
    terms_ = 1;
    for (Size a = 0; a < count_; ++a) terms_ = std::max(terms_, needed(coefficients + column + a));
    for (Size s = 0; s < terms_; ++s)
      std::copy_n(coefficients + (terms_ - 1 - s) * c_ + column, count_, &weights_[s * Width]);
  }

  void read(const T* x, const Index* order, Size first, Size last) {
    for (Size i = first; i < last; ++i) {
      if (i + kAhead < last) __builtin_prefetch(x + order[i + kAhead] * c_ + column_);
      T row[Width] = {};
      copy_row(x + order[i] * c_ + column_, row);
      for (int a = 0; a < Width; ++a) {
        signal()[i * Width + a] = row[a];
        made_by(0)[i * Width + a] = weights_[a] * row[a];
        made_by(1)[i * Width + a] = 0;
      }
    }
  }

  void write(T* out, const Index* order, Size first, Size last) const {
    for (Size i = first; i < last; ++i) copy_row(made_by(terms_ - 1) + i * Width, out + order[i] * c_ + column_);
  }

  void step(Size s, Size first, Size last) const {
    const T *weights = &weights_[s * Width], *x = signal(), *newer = made_by(s - 1), factor = s < terms_ - 1 ? 2 : 1;
    T* older = made_by(s);
    const Csr<T> matrix = matrix_;
    if constexpr (Width == 1) {
      matrix.dots(first, last, newer,
                  [=, weight = *weights](Size i, T sum) { older[i] = factor * sum - older[i] + weight * x[i]; });
    } else {
      constexpr int vectors = Width / kLanes<T>;
      const bool adds_signal = std::any_of(weights, weights + Width, [](T weight) { return weight != 0; });
      for (Size i = first; i < last; ++i) {
        Vec<T> sums[vectors];
        matrix.template dot<vectors>(i, newer, Width, sums);
        for (int r = 0; r < vectors; ++r) {
          const Size at = i * Width + r * kLanes<T>;
          const Vec<T> value = factor * sums[r] - load(older + at);
          store(older + at, adds_signal ? value + load(weights + r * kLanes<T>) * load(x + at) : value);
        }
      }
    }
  }

 private:
  static constexpr Size kAhead = 16;
  // No polynomial exceeds 1, so the last terms are left out if their sum is far under the rounding of all.
  Size needed(const T* coefficients) const {
    T total = 0, tail = 0;
    for (Size k = 0; k < most_terms_; ++k) total += std::abs(coefficients[k * c_]);
    Size terms = most_terms_;
    while (terms > 1 &&
           (tail += std::abs(coefficients[(terms - 1) * c_])) < total * std::numeric_limits<T>::epsilon() / 8)
      --terms;
    return terms;
  }
  T* signal() const { return memory_; }
  T* made_by(Size s) const { return memory_ + (1 + s % 2) * n_ * Width; }
  FT_INLINE void copy_row(const T* source, T* target) const {
    if (count_ == Width)
      std::memcpy(target, source, Width * sizeof(T));
    else
      std::copy_n(source, count_, target);
  }

  Csr<T> matrix_;
  Size n_, most_terms_, c_, terms_ = 0, column_ = 0, count_ = 0;
  Buffer<T> memory_;
  std::vector<T> weights_;
};

template <class T, int Width>
void sum_series(Csr<T> matrix, const Index* order, Array coefficients, Array x, Array out) {
  const Size n = x.shape[0], c = x.shape[1], terms = coefficients.shape[0];
  // Threads that share the rows also share the cache. With few rows they take the columns, and never wait for each
  // other.
  const bool shares_rows = n >= kManyRows;
  auto each_row = [&](auto body) {
    if (shares_rows)
      in_fixed_shares(n, kManyRows / 2, body);
    else
      heed_signals(), body(0, n);
  };
  auto each_block = [&](Size first_column, Size last_column) {
    Clenshaw<T, Width> series(matrix, n, terms, c);
    for (Size column = first_column; column < last_column; column += Width) {
      series.select(coefficients.as<T>(), column);
      each_row([&](Size first, Size last) { series.read(x.as<T>(), order, first, last); });
      for (Size s = 1; s < series.terms(); ++s) each_row([&](Size first, Size last) { series.step(s, first, last); });
      each_row([&](Size first, Size last) { series.write(out.as<T>(), order, first, last); });
    }
  };
  if (shares_rows)
    each_block(0, c);
  else
    parallel_for(c, Width, each_block);
}

template <class T>
struct Rows {
  T* first;
  Size stride;
  T* operator[](Size i) const { return first + i * stride; }
};

// Calls use(i, column, the product of row i with `lanes` columns of x from there on, lanes).
template <class T, class Use>
void for_products(Csr<T> matrix, Size n, Rows<T> x, Size c, Use use) {
  constexpr Size L = kLanes<T>;
  in_fixed_shares(n, grain_for((8 + matrix.crow[n] / n) * pieces_of(c, L)) / 4 + 1, [=](Size first, Size last) {
    for (Size i = first; i < last; ++i) {
      Size a = 0;
      for (Vec<T> sums[2]; a + 2 * L <= c; a += 2 * L) {
        matrix.template dot<2>(i, x.first + a, x.stride, sums);
        use(i, a, sums[0], L), use(i, a + L, sums[1], L);
      }
      for (; a < c; a += L) {
        const Size lanes = std::min(L, c - a);
        Vec<T> sum{};
        for (Index e = matrix.crow[i]; e < matrix.crow[i + 1]; ++e)
          sum += matrix.values[e] * load(x[matrix.col[e]] + a, lanes);
        use(i, a, sum, lanes);
      }
    }
  });
}

}  // namespace

void sparse_product(Array crow, Array col, Array values, Array x, Array out) {
  Size batch = x.shape[0], m = x.shape[1], c = x.shape[2], n = out.shape[1];
  with_type(x, [&](auto zero) {
    using T = decltype(zero);
    Csr<T> matrix{crow.indices(), col.indices(), values.as<T>()};
    expect_writes(out.pointer, batch * n * c * sizeof(T));
    parallel_for(batch * n, grain_for((1 + col.shape[0] / (n + 1)) * pieces_of(c, kLanes<T>)),
                 [&](Size first, Size last) {
                   for (Size b = first / n; b * n < last; ++b)
                     matrix.multiply(std::max<Size>(first - b * n, 0), std::min(last - b * n, n), x.as<T>() + b * m * c,
                                     c, out.as<T>() + b * n * c);
                 });
  });
}

void diagonal_places(Array crow, Array col, Array places) {
  const Index *starts = crow.indices(), *columns = col.indices();
  parallel_for(places.shape[0], kManyRows, [&](Size first, Size last) {
    for (Size i = first; i < last; ++i) {
      Index found = 0, place = 0;
      for (Index e = starts[i]; e < starts[i + 1]; ++e) found += columns[e] == i, place = columns[e] == i ? e : place;
      places.indices()[i] = found == 1 ? place : -1;
    }
  });
}

void sampled_product(Array crow, Array col, Array left, Array right, Array out) {
  Size batch = left.shape[0], n = left.shape[1], c = left.shape[2], m = right.shape[1];
  with_type(left, [&](auto zero) {
    using T = decltype(zero);
    expect_writes(out.pointer, col.shape[0] * sizeof(T));
    Size cost = batch * (1 + col.shape[0] / (n + 1)) * (4 + c / kLanes<T>);
    parallel_for(n, grain_for(cost), [&](Size first, Size last) {
      for (Size i = first; i < last; ++i)
        for (Index e = crow.indices()[i]; e < crow.indices()[i + 1]; ++e) {
          Vec<T> sum{};
          for (Size b = 0; b < batch; ++b) {
            const T *p = left.as<T>() + (b * n + i) * c, *q = right.as<T>() + (b * m + col.indices()[e]) * c;
            Size a = 0;
            for (; a + kLanes<T> <= c; a += kLanes<T>) sum += load(p + a) * load(q + a);
            if (a < c) sum += load(p + a, c - a) * load(q + a, c - a);
          }
          out.as<T>()[e] = lane_sum<T>(sum);
        }
    });
  });
}

void chebyshev(Array crow, Array col, Array values, Array order, Array coefficients, Array x, Array out) {
  const Size n = x.shape[0], c = x.shape[1];
  with_type(x, [&](auto zero) {
    using T = decltype(zero);
    constexpr int line = 64 / sizeof(T);
    const Csr<T> matrix{crow.indices(), col.indices(), values.as<T>()};
    expect_writes(out.pointer, n * c * sizeof(T));
    if (c <= 2) return sum_series<T, 1>(matrix, order.indices(), coefficients, x, out);
    // A block is one to four cache lines wide. The matrix is read once for each, but a block should stay in the cache.
    const Size lines = pieces_of(c, line), widest = std::clamp<Size>(kCacheBytes / (3 * 64 * n), 2, 4);
    const Size blocks = std::max<Size>(pieces_of(lines, widest), n < kManyRows ? context.threads : 1);
    with_constant<1, 2, 3, 4>(pieces_of(lines, blocks), [&](auto width) {
      sum_series<T, line* decltype(width)::value>(matrix, order.indices(), coefficients, x, out);
    });
  });
}

void chebyshev_terms(Array crow, Array col, Array values, Array x, Array t, int is_sum) {
  const Size n = x.shape[1], c = x.shape[2], stride = t.shape[2], terms = stride / c;
  with_type(x, [&](auto zero) {
    using T = decltype(zero);
    const Csr<T> matrix{crow.indices(), col.indices(), values.as<T>()};
    Buffer<T> spare(is_sum ? n * c : 0);
    for (Size b = 0; b < x.shape[0]; ++b) {
      const Rows<T> signal{x.as<T>() + b * n * c, c};
      auto run = [&](Size k) { return Rows<T>{t.as<T>() + b * n * stride + k * c, stride}; };
      // Upward, t_k = 2 A t_(k-1) - t_(k-2). Downward, Clenshaw's b_k = t_k + 2 A b_(k+1) - b_(k+2).
      Rows<T> older{}, newer = run(is_sum ? terms - 1 : 0);
      for (Size i = 0; i < n && !is_sum; ++i) std::copy_n(signal[i], c, newer[i]);
      for (Size i = 0; i < n && is_sum && terms == 1; ++i) std::copy_n(newer[i], c, signal[i]);
      for (Size step = 1; step < terms; ++step) {
        const Size k = is_sum ? terms - 1 - step : step;
        const T factor = k == (is_sum ? 0 : 1) ? 1 : 2;
        const Rows<T> given = run(k), made = !is_sum ? given : k % 2 ? Rows<T>{spare, c} : signal;
        for_products(matrix, n, newer, c, [=](Size i, Size a, Vec<T> product, Size lanes) {
          Vec<T> value = factor * product;
          if (step > 1) value -= load(older[i] + a, lanes);
          store(made[i] + a, is_sum ? value + load(given[i] + a, lanes) : value, lanes);
        });
        older = newer, newer = made;
      }
    }
  });
}

void chebyshev_by_blocks(Array crow, Array col, Array values, Array coefficients, Array x, Array out) {
  const Size n = x.shape[1], c = x.shape[2], terms = coefficients.shape[0];
  std::vector<Index> order(n);
  std::iota(order.begin(), order.end(), 0);
  with_type(x, [&](auto zero) {
    using T = decltype(zero);
    constexpr int line = 64 / sizeof(T);
    const Size lines = pieces_of(c, line), widest = std::clamp<Size>(kOwnCacheBytes / (2 * 64 * n), 1, 4);
    with_constant<1, 2, 3, 4>(pieces_of(lines, pieces_of(lines, widest)), [&](auto lines_wide) {
      constexpr int width = line * decltype(lines_wide)::value;
      const Size runs = pieces_of(c, width);
      parallel_for(x.shape[0] * runs, 1, [&](Size task, Size) {
        const Size first = task / runs * n;
        Clenshaw<T, width> series({crow.indices() + first, col.indices(), values.as<T>()}, n, terms, c);
        series.select(coefficients.as<T>(), task % runs * width);
        series.read(x.as<T>() + first * c, order.data(), 0, n);
        for (Size s = 1; s < series.terms(); ++s) heed_signals(), series.step(s, 0, n);
        series.write(out.as<T>() + first * c, order.data(), 0, n);
      });
    });
  });
}

}  // namespace ft
