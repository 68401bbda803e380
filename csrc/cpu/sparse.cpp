// Products with a CSR matrix, vectorised across the columns of the dense side.
#include "cpu/parallel.h"

namespace ft {
namespace {

template <class T>
struct Csr {
  const Index *crow, *col;
  const T* values;

  // Row i times a single column.
  FT_INLINE T dot(Size i, const T* x) const {
    T even = 0, odd = 0;
    Index e = crow[i], end = crow[i + 1];
    for (; e + 1 < end; e += 2) {
      even += values[e] * x[col[e]];
      odd += values[e + 1] * x[col[e + 1]];
    }
    return even + (e < end ? odd + values[e] * x[col[e]] : odd);
  }

  // Calls use(i, row i times a single column). Four rows of one length go side by side, which hides their latency.
  template <class Use>
  FT_INLINE void dots(Size first, Size last, const T* x, Use use) const {
    for (Size i = first; i < last;) {
      const Size start = crow[i], length = crow[i + 1] - start;
      if (i + 4 > last || crow[i + 2] != start + 2 * length || crow[i + 3] != start + 3 * length ||
          crow[i + 4] != start + 4 * length) {
        use(i, dot(i, x));
        ++i;
        continue;
      }
      T a = 0, b = 0, c = 0, d = 0;
      for (Size e = start; e < start + length; ++e) {
        a += values[e] * x[col[e]];
        b += values[e + length] * x[col[e + length]];
        c += values[e + 2 * length] * x[col[e + 2 * length]];
        d += values[e + 3 * length] * x[col[e + 3 * length]];
      }
      use(i, a), use(i + 1, b), use(i + 2, c), use(i + 3, d);
      i += 4;
    }
  }

  // Row i times Count vectors of columns, out of rows that are `stride` apart.
  template <int Count>
  FT_INLINE void dot(Size i, const T* x, Size stride, Vec<T>* sums) const {
    for (int r = 0; r < Count; ++r) sums[r] = Vec<T>{};
    for (Index e = crow[i]; e < crow[i + 1]; ++e)
      for (int r = 0; r < Count; ++r) sums[r] += values[e] * load(x + col[e] * stride + r * kLanes<T>);
  }

  void multiply(Size first, Size last, const T* x, Size c, T* out) const {
    constexpr Size lanes = kLanes<T>;
    if (c == 1) return dots(first, last, x, [out](Size i, T sum) { out[i] = sum; });
    for (Size i = first; i < last; ++i) {
      Size a = 0;
      for (Vec<T> sums[4]; a + 4 * lanes <= c; a += 4 * lanes) {
        dot<4>(i, x + a, c, sums);
        for (int r = 0; r < 4; ++r) store(out + i * c + a + r * lanes, sums[r]);
      }
      for (; a < c; a += lanes) {
        Size count = std::min(lanes, c - a);
        Vec<T> sum{};
        for (Index e = crow[i]; e < crow[i + 1]; ++e) sum += values[e] * load(x + col[e] * c + a, count);
        store(out + i * c + a, sum, count);
      }
    }
  }
};

// Clenshaw's recurrence on `count` columns from `column` on, packed to Width numbers a row.
template <class T, int Width>
void clenshaw(Csr<T> matrix, const Index* order, const T* coefficients, Size terms, const T* x, T* out, Size n, Size c,
              Size column, Size count, bool threaded) {
  constexpr int vectors = Width / kLanes<T>;
  Buffer<T> memory(3 * n * Width);
  T *signal = memory, *newer = signal + n * Width, *older = newer + n * Width;
  auto each_row = [&](auto body) {
    if (threaded) parallel_for(n, std::max<Size>(2048, n / (4 * context.threads)), body);
    else body(0, n);
  };
  each_row([&](Size first, Size last) {
    for (T* array : {signal, newer, older}) std::fill(array + first * Width, array + last * Width, T(0));
    for (Size i = first; i < last; ++i) std::copy_n(x + order[i] * c + column, count, signal + i * Width);
  });
  for (Size k = terms - 1; k >= 0; --k) {
    T weights[Width] = {};
    std::copy_n(coefficients + k * c + column, count, weights);
    each_row([&, newer, older, signal, matrix](Size first, Size last) {
      const T factor = k ? 2 : 1;
      const bool empty = k == terms - 1;
      if constexpr (Width == 1) {
        auto update = [=, weight = weights[0]](Size i, T sum) { older[i] = factor * sum - older[i] + weight * signal[i]; };
        if (!empty) return matrix.dots(first, last, newer, update);
        for (Size i = first; i < last; ++i) update(i, 0);
      } else {
        for (Size i = first; i < last; ++i) {
          Vec<T> sums[vectors] = {};
          if (!empty) matrix.template dot<vectors>(i, newer, Width, sums);
          for (int r = 0; r < vectors; ++r) {
            Size at = i * Width + r * kLanes<T>;
            store(older + at, factor * sums[r] - load(older + at) + load(weights + r * kLanes<T>) * load(signal + at));
          }
        }
      }
    });
    std::swap(newer, older);
  }
  each_row([&](Size first, Size last) {
    for (Size i = first; i < last; ++i) std::copy_n(newer + i * Width, count, out + order[i] * c + column);
  });
}

}  // namespace

void sparse_product(Array crow, Array col, Array values, Array x, Array out) {
  Size batch = x.shape[0], m = x.shape[1], c = x.shape[2], n = out.shape[1];
  with_type(x, [&](auto zero) {
    using T = decltype(zero);
    Csr<T> matrix{crow.indices(), col.indices(), values.as<T>()};
    expect_writes(out.pointer, batch * n * c * sizeof(T));
    parallel_for(batch * n, grain_for((1 + col.shape[0] / (n + 1)) * pieces_of(c, kLanes<T>)), [&](Size first, Size last) {
      for (Size b = first / n; b * n < last; ++b)
        matrix.multiply(std::max<Size>(first - b * n, 0), std::min(last - b * n, n), x.as<T>() + b * m * c, c,
                        out.as<T>() + b * n * c);
    });
  });
}

void sampled_product(Array crow, Array col, Array left, Array right, Array out) {
  Size batch = left.shape[0], n = left.shape[1], c = left.shape[2], m = right.shape[1];
  with_type(left, [&](auto zero) {
    using T = decltype(zero);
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
  Size n = x.shape[0], c = x.shape[1], terms = coefficients.shape[0];
  with_type(x, [&](auto zero) {
    using T = decltype(zero);
    constexpr int line = 64 / sizeof(T);
    Csr<T> matrix{crow.indices(), col.indices(), values.as<T>()};
    expect_writes(out.pointer, n * c * sizeof(T));
    auto run = [&](auto width) {
      // With a block of columns for every thread, no thread waits for another between terms.
      Size blocks = pieces_of(c, width);
      bool threaded = blocks < context.threads;
      auto body = [&](Size first, Size last) {
        for (Size column = first * width; column < last * width; column += width)
          clenshaw<T, decltype(width)::value>(matrix, order.indices(), coefficients.as<T>(), terms, x.as<T>(), out.as<T>(), n,
                                              c, column, std::min<Size>(width, c - column), threaded);
      };
      if (threaded) body(0, blocks);
      else parallel_for(blocks, 1, body);
    };
    if (c <= 2) run(std::integral_constant<int, 1>{});
    else if (c < 2 * line * context.threads) run(std::integral_constant<int, line>{});
    else run(std::integral_constant<int, 2 * line>{});
  });
}

}  // namespace ft
