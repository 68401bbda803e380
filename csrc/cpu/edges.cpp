// Total variation and edge-keeping filters on a graph. torchft/ops/edges.py has the formulas.
// Signals go side by side in the lanes of a vector, so that one walk over the links serves them all.
#include "cpu/parallel.h"

namespace ft {
namespace {

constexpr Size kNodes = 4096;  // in one thread's share of a step

template <class T, int Lanes>
struct Bundle {
  using V = typename Vector<T, Lanes * sizeof(T)>::Type;
  const Index *crow, *col;
  Size size, first, rows;  // it holds `rows` signals from `first` on; spare lanes repeat the last

  void gather(const T* source, Size each, V* target) const {
    for (int lane = 0; lane < Lanes; ++lane) {
      const T* row = source + (first + std::min<Size>(lane, rows - 1)) * each;
      for (Size i = 0; i < size; ++i) target[i][lane] = row[each > 1 ? i : 0];
    }
  }

  void scatter(const V* source, T* target) const {
    for (Size lane = 0; lane < rows; ++lane)
      for (Size i = 0; i < size; ++i) target[(first + lane) * size + i] = source[i][lane];
  }

  template <class Body>
  void for_nodes(Body body) const {
    parallel_for(size, kNodes, [&](Size start, Size end) {
      for (Size i = start; i < end; ++i) body(i);
    });
  }

  // The dual of each link is held twice, with opposite signs, so that a step is one pass over the nodes.
  void flatten(const T* signal, const T* deviation, Size each, const T* bounds, T pace, int steps, T* out) const {
    Buffer<V> y(size), sigma(size), x(size), leading(2 * size), dual(crow[size]), rates(each > 1 ? crow[size] : 0);
    gather(signal, size, y), gather(deviation, each, sigma);
    V *ahead = leading, *next = ahead + size;
    for_nodes([&](Size i) {
      x[i] = ahead[i] = y[i];
      for (Size e = crow[i]; e < crow[i + 1]; ++e) {
        dual[e] = V{};
        if (each > 1) rates[e] = 1 / (pace * (sigma[i] + sigma[col[e]]));
      }
    });
    const V even_rate = 1 / (2 * pace * sigma[0]);
    for (int step = 0; step < steps; ++step, std::swap(ahead, next))
      for_nodes([&](Size i) {
        V pull{}, own = ahead[i];
        for (Size e = crow[i]; e < crow[i + 1]; ++e) {
          const V bound = bounds[e] - V{}, moved = dual[e] + (each > 1 ? rates[e] : even_rate) * (own - ahead[col[e]]);
          pull += dual[e] = smaller(larger(moved, -bound), bound);
        }
        const T share = pace / (pace + std::max(1, crow[i + 1] - crow[i]));
        const V change = share * (y[i] - x[i] - sigma[i] * pull);
        next[i] = x[i] + 2 * change;
        x[i] += change;
      });
    scatter(x, out);
  }

  void filter(const T* signal, const T* pilot, const T* deviation, const T* precision, Size each, const T* strengths,
              const T* coefficients, Size filters, Size terms, T* out, Size stride) const {
    Buffer<V> guide(size), sigma(size), mass(size), weights(crow[size]), recent(2 * size), sums(filters * size);
    V *older = recent, *newer = older + size;
    gather(signal, size, newer), gather(pilot, size, guide), gather(deviation, each, sigma),
        gather(precision, each, mass);
    V loudest = sigma[0];
    for (Size i = 0; i < size; ++i) loudest = larger(loudest, sigma[i]);
    for_nodes([&](Size i) {
      for (Size e = crow[i]; e < crow[i + 1]; ++e) {
        const Size j = col[e];
        const V level = (sigma[i] + sigma[j]) / 2, rise = (guide[i] - guide[j]) / level;
        const V likeness = 1 + smaller(rise * rise, V{} + T(1e4)) / 4, squared = likeness * likeness;
        weights[e] = strengths[e] * smaller(mass[i], mass[j]) * level / (mass[i] * loudest * squared * squared);
      }
      older[i] = V{};
      for (Size f = 0; f < filters; ++f) sums[f * size + i] = coefficients[f] * newer[i];
    });
    for (Size degree = 1; degree < terms; ++degree, std::swap(older, newer))
      for_nodes([&](Size i) {
        V own = newer[i], image = -own;
        for (Size e = crow[i]; e < crow[i + 1]; ++e) image += weights[e] * (own - newer[col[e]]);
        const V term = older[i] = degree > 1 ? 2 * image - older[i] : image;
        for (Size f = 0; f < filters; ++f) sums[f * size + i] += coefficients[degree * filters + f] * term;
      });
    for (Size f = 0; f < filters; ++f) scatter(sums + f * size, out + f * stride);
  }
};

// Calls body(bundle) for each run of signals. A lone bundle shares its nodes among the threads instead.
template <class T, class Body>
void for_bundles(Array crow, Array col, Size rows, Body body) {
  const Size size = crow.shape[0] - 1;
  if (rows <= 2) return body(Bundle<T, 2>{crow.indices(), col.indices(), size, 0, rows});
  parallel_for(rows, kLanes<T>, [&](Size first, Size last) {
    body(Bundle<T, kLanes<T>>{crow.indices(), col.indices(), size, first, last - first});
  });
}

}  // namespace

void total_variation(Array crow, Array col, Array bounds, Array x, Array deviation, double pace, int steps, Array out) {
  with_type(x, [&](auto zero) {
    using T = decltype(zero);
    for_bundles<T>(crow, col, x.shape[0], [&](const auto& bundle) {
      bundle.flatten(x.as<T>(), deviation.as<T>(), deviation.shape[1], bounds.as<T>(), T(pace), steps, out.as<T>());
    });
  });
}

void guided_filters(Array crow, Array col, Array strengths, Array x, Array pilot, Array deviation, Array precision,
                    Array coefficients, Array out) {
  with_type(x, [&](auto zero) {
    using T = decltype(zero);
    for_bundles<T>(crow, col, x.shape[0], [&](const auto& bundle) {
      bundle.filter(x.as<T>(), pilot.as<T>(), deviation.as<T>(), precision.as<T>(), deviation.shape[1],
                    strengths.as<T>(), coefficients.as<T>(), coefficients.shape[1], coefficients.shape[0], out.as<T>(),
                    x.shape[0] * x.shape[1]);
    });
  });
}

}  // namespace ft
