// Filters that keep jumps, and their backward. torchft/ops/edges.py has the formulas.
#include "cpu/bundle.h"

namespace ft {
namespace {

template <class T, int Lanes>
struct Filters : Bundle<T, Lanes> {
  using Base = Bundle<T, Lanes>;
  using Base::col, Base::crow, Base::first, Base::for_nodes, Base::gather, Base::rows, Base::scatter, Base::size;
  using typename Base::V;

  // The matrix A - I, with (A u)_i = factor_i sum over j of weight_ij (u_i - u_j).
  struct Guided {
    const Base& bundle;
    const Size size = bundle.size;
    Buffer<V> guide{size}, sigma{size}, factor{size}, weights{bundle.crow[size]};

    V level(Size i, Size j) const { return (sigma[i] + sigma[j]) / 2; }
    V rise(Size i, Size j) const { return (guide[i] - guide[j]) / level(i, j); }
    static V unlikeness(V rise) { return 1 + smaller(rise * rise, V{} + T(1e4)) / 4; }

    void set_up(const T* pilot, const T* deviation, const T* factors, Size each, const T* strengths) {
      bundle.gather(pilot, size, guide), bundle.gather(deviation, each, sigma), bundle.gather(factors, each, factor);
      bundle.for_nodes([&](Size i) {
        for (Size e = bundle.crow[i]; e < bundle.crow[i + 1]; ++e) {
          const Size j = bundle.col[e];
          const V base = unlikeness(rise(i, j)), squared = base * base, loud = larger(sigma[i], sigma[j]);
          weights[e] = strengths[e] * level(i, j) / (loud * loud * squared * squared);
        }
      });
    }

    // Calls visit(degree, i, T_degree x at i), and leaves the last two terms in `older` and `newer`.
    template <class Visit>
    void ascend(Size terms, V*& older, V*& newer, Visit visit) const {
      bundle.for_nodes([&](Size i) { older[i] = V{}, visit(0, i, newer[i]); });
      for (Size degree = 1; degree < terms; ++degree, std::swap(older, newer))
        bundle.for_nodes([&](Size i) {
          V own = newer[i], flow{};
          for (Size e = bundle.crow[i]; e < bundle.crow[i + 1]; ++e) flow += weights[e] * (own - newer[bundle.col[e]]);
          const V image = factor[i] * flow - own;
          visit(degree, i, older[i] = degree > 1 ? 2 * image - older[i] : image);
        });
    }
  };

  void filter(const T* signal, const T* pilot, const T* deviation, const T* factors, Size each, const T* strengths,
              const T* coefficients, Size filters, Size terms, T* out, Size stride) const {
    Guided matrix{*this};
    matrix.set_up(pilot, deviation, factors, each, strengths);
    Buffer<V> recent(2 * size), sums(filters * size);
    V *older = recent, *newer = older + size;
    gather(signal, size, newer);
    // Memory traffic bounds this loop, so the terms join the sums two at a time.
    matrix.ascend(terms, older, newer, [&](Size degree, Size i, V term) {
      if ((terms - degree) % 2 == 0) return;
      for (Size f = 0; f < filters; ++f) {
        V sum = coefficients[degree * filters + f] * term;
        if (degree) sum += coefficients[(degree - 1) * filters + f] * newer[i];
        sums[f * size + i] = degree > 1 ? sums[f * size + i] + sum : sum;
      }
    });
    for (Size f = 0; f < filters; ++f) scatter(sums + f * size, out + f * stride);
  }

  // The recurrence of the terms t_k can be run backward as stably as forward, so none is stored. Beside it runs
  // Clenshaw's b_k = sum over f of c_kf g_f + 2 B^T b_(k+1) - b_(k+2), and B gets the sum of min(k, 2) b_k t_(k-1)^T.
  // `out` holds the gradients in the signal, the pilot, the deviation and the factors, each for every sample.
  void filter_backward(const T* signal, const T* pilot, const T* deviation, const T* factors, Size each,
                       const T* strengths, const T* coefficients, Size filters, Size terms, const T* g, T* out,
                       Size stride) const {
    Guided matrix{*this};
    matrix.set_up(pilot, deviation, factors, each, strengths);
    Buffer<V> recent(4 * size), incoming(filters * size), by_weights(crow[size]), by_factor(size);
    V *lower = recent, *upper = lower + size, *b = upper + size, *next_b = b + size;
    gather(signal, size, upper);
    matrix.ascend(terms, lower, upper, [](auto...) {});
    for (Size f = 0; f < filters; ++f) gather(g + f * stride, size, incoming + f * size);
    auto source = [&](Size degree, Size i) {
      V sum{};
      for (Size f = 0; f < filters; ++f) sum += coefficients[degree * filters + f] * incoming[f * size + i];
      return sum;
    };
    std::fill_n(&by_weights[0], crow[size], V{});
    for_nodes([&](Size i) { b[i] = source(terms - 1, i), next_b[i] = by_factor[i] = V{}; });

    for (Size degree = terms - 1; degree > 0; --degree, std::swap(lower, upper), std::swap(b, next_b))
      for_nodes([&](Size i) {
        const T times = T(std::min<Size>(degree, 2));
        const V own = matrix.factor[i] * b[i];
        V flow{}, back{};
        for (Size e = crow[i]; e < crow[i + 1]; ++e) {
          const Size j = col[e];
          const V fall = lower[i] - lower[j], pull = own - matrix.factor[j] * b[j];
          flow += matrix.weights[e] * fall, back += matrix.weights[e] * pull;
          by_weights[e] += times * pull * fall;
        }
        by_factor[i] += times * b[i] * flow;
        upper[i] = 2 * (matrix.factor[i] * flow - lower[i]) - upper[i];
        next_b[i] = source(degree - 1, i) + times * (back - b[i]) - next_b[i];
      });

    V *by_pilot = lower, *by_sigma = upper;
    for_nodes([&](Size i) {
      by_pilot[i] = by_sigma[i] = V{};
      for (Size e = crow[i]; e < crow[i + 1]; ++e) {
        const Size j = col[e];
        const V by_log = by_weights[e] * matrix.weights[e], rise = matrix.rise(i, j), level = matrix.level(i, j);
        const V by_rise = rise * rise < T(1e4) ? -2 * by_log * rise / matrix.unlikeness(rise) : V{};
        const V own = matrix.sigma[i], other = matrix.sigma[j];
        const V as_loudest = own > other ? 2 / own : own == other ? 1 / own : V{};
        by_pilot[i] += by_rise / level;
        by_sigma[i] += (by_log - by_rise * rise) / (2 * level) - by_log * as_loudest;
      }
    });
    scatter(b, out), scatter(by_pilot, out + stride), scatter(by_sigma, out + 2 * stride);
    scatter(by_factor, out + 3 * stride);
  }
};

}  // namespace

void guided_filters(Array crow, Array col, Array strengths, Array x, Array pilot, Array deviation, Array factors,
                    Array coefficients, Array out) {
  with_type(x, [&](auto zero) {
    using T = decltype(zero);
    for_bundles<Filters, T>(crow, col, x.shape[0], [&](const auto& bundle) {
      bundle.filter(x.as<T>(), pilot.as<T>(), deviation.as<T>(), factors.as<T>(), deviation.shape[1], strengths.as<T>(),
                    coefficients.as<T>(), coefficients.shape[1], coefficients.shape[0], out.as<T>(),
                    x.shape[0] * x.shape[1]);
    });
  });
}

void guided_filters_backward(Array crow, Array col, Array strengths, Array x, Array pilot, Array deviation,
                             Array factors, Array coefficients, Array g, Array out) {
  with_type(x, [&](auto zero) {
    using T = decltype(zero);
    for_bundles<Filters, T>(crow, col, x.shape[0], [&](const auto& bundle) {
      bundle.filter_backward(x.as<T>(), pilot.as<T>(), deviation.as<T>(), factors.as<T>(), deviation.shape[1],
                             strengths.as<T>(), coefficients.as<T>(), coefficients.shape[1], coefficients.shape[0],
                             g.as<T>(), out.as<T>(), x.shape[0] * x.shape[1]);
    });
  });
}

}  // namespace ft
