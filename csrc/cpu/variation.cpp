// Total variation on a graph, and its backward. torchft/ops/edges.py has the formulas.
#include "cpu/bundle.h"

namespace ft {
namespace {

template <class T, int Lanes>
struct Variation : Bundle<T, Lanes> {
  using Base = Bundle<T, Lanes>;
  using Base::col, Base::crow, Base::first, Base::for_nodes, Base::gather, Base::rows, Base::scatter, Base::size;
  using typename Base::V;

  // The dual of each edge is held twice, with opposite signs, so that a step is one pass over the nodes.
  struct Flow {
    const Base& bundle;
    const T* bounds;
    const T pace;
    const bool varies;
    const Size size = bundle.size, edges = bundle.crow[size];
    Buffer<V> y{size}, sigma{size}, x{size}, leading{2 * size}, dual{edges}, rates{varies ? edges : 0};
    V even_rate{};

    T share(Size i) const { return pace / (pace + std::max(1, bundle.crow[i + 1] - bundle.crow[i])); }
    V rate(Size e) const { return varies ? rates[e] : even_rate; }

    // Calls at_edge(step, e, whether its dual is within the bounds) and at_node(step, i, its value ahead, its pull).
    template <class AtEdge, class AtNode>
    void run(const T* signal, const T* deviation, int steps, AtEdge at_edge, AtNode at_node) {
      const Index *crow = bundle.crow, *col = bundle.col;
      bundle.gather(signal, size, y), bundle.gather(deviation, varies ? size : 1, sigma);
      V *ahead = leading, *next = ahead + size;
      bundle.for_nodes([&](Size i) {
        x[i] = ahead[i] = y[i];
        for (Size e = crow[i]; e < crow[i + 1]; ++e) {
          dual[e] = V{};
          if (varies) rates[e] = 1 / (pace * (sigma[i] + sigma[col[e]]));
        }
      });
      even_rate = 1 / (2 * pace * sigma[0]);
      for (int step = 0; step < steps; ++step, std::swap(ahead, next))
        bundle.for_nodes([&](Size i) {
          V pull{}, own = ahead[i];
          for (Size e = crow[i]; e < crow[i + 1]; ++e) {
            const V bound = bounds[e] - V{}, moved = dual[e] + rate(e) * (own - ahead[col[e]]);
            const V held = smaller(larger(moved, -bound), bound);
            at_edge(step, e, held == moved);
            pull += dual[e] = held;
          }
          at_node(step, i, own, pull);
          const V change = share(i) * (y[i] - x[i] - sigma[i] * pull);
          next[i] = x[i] + 2 * change;
          x[i] += change;
        });
    }
  };

  void flatten(const T* signal, const T* deviation, Size each, const T* bounds, T pace, int steps, T* out) const {
    Flow flow{*this, bounds, pace, each > 1};
    flow.run(signal, deviation, steps, [](auto...) {}, [](auto...) {});
    scatter(flow.x, out);
  }

  // Runs the flow again, with one bit for each edge and step that says whether its dual was free, and then backward.
  // A deviation that varies needs the values of every step too. A constant one does not, since the result is
  // homogeneous in the signal and the deviation together: <g, u> = <by_y, y> + by_sigma sigma.
  void flatten_backward(const T* signal, const T* deviation, Size each, const T* bounds, T pace, int steps, const T* g,
                        T* by_signal, T* by_deviation) const {
    using Flags = typename Vector<Bits<T>, sizeof(V)>::Type;
    constexpr int kBits = 8 * sizeof(T) - 1;
    const bool varies = each > 1;
    const Size edges = crow[size], kept = varies ? steps * size : 0;
    Buffer<Flags> was_free(pieces_of(steps, kBits) * edges);
    Buffer<V> aheads(kept), pulls(kept), by_x(size), by_y(size), by_sigma(size), by_pulls(2 * size), incoming(size);
    std::fill_n(&was_free[0], pieces_of(steps, kBits) * edges, Flags{});
    Flow flow{*this, bounds, pace, varies};
    flow.run(
        signal, deviation, steps,
        [&](int step, Size e, Flags is_free) {
          was_free[step / kBits * edges + e] |= is_free & (Bits<T>(1) << step % kBits);
        },
        [&](int step, Size i, V ahead, V pull) {
          if (varies) aheads[step * size + i] = ahead, pulls[step * size + i] = pull;
        });

    // Takes node i back through the primal half of a step, from the gradient in its value ahead.
    auto primal = [&](int step, Size i, V by_ahead, V* by_pull) {
      const V by_residual = flow.share(i) * (by_x[i] + 2 * by_ahead);
      by_x[i] += by_ahead - by_residual, by_y[i] += by_residual;
      by_pull[i] = -flow.sigma[i] * by_residual;
      if (varies) by_sigma[i] -= by_residual * pulls[step * size + i];
    };
    V *by_pull = by_pulls, *earlier = by_pull + size, *by_dual = flow.dual;
    gather(g, size, incoming);
    std::fill_n(by_dual, edges, V{});
    for_nodes([&](Size i) { by_x[i] = incoming[i], by_y[i] = by_sigma[i] = V{}, primal(steps - 1, i, V{}, by_pull); });
    for (int step = steps - 1; step >= 0; --step, std::swap(by_pull, earlier))
      for_nodes([&](Size i) {
        V by_ahead{};
        for (Size e = crow[i]; e < crow[i + 1]; ++e) {
          const Flags is_free = was_free[step / kBits * edges + e] & (Bits<T>(1) << step % kBits);
          by_dual[e] = is_free != 0 ? by_dual[e] + by_pull[i] - by_pull[col[e]] : V{};
          const V push = flow.rate(e) * by_dual[e];
          by_ahead += push;
          if (varies)
            by_sigma[i] -= pace * flow.rate(e) * push * (aheads[step * size + i] - aheads[step * size + col[e]]);
        }
        step ? primal(step - 1, i, by_ahead, earlier) : void(by_y[i] += by_x[i] + by_ahead);
      });

    scatter(by_y, by_signal);
    if (varies) return scatter(by_sigma, by_deviation);
    for (Size lane = 0; lane < rows; ++lane) {
      double total = 0;
      for (Size i = 0; i < size; ++i)
        total += double(incoming[i][lane]) * flow.x[i][lane] - double(by_y[i][lane]) * flow.y[i][lane];
      by_deviation[first + lane] = T(total / flow.sigma[0][lane]);
    }
  }
};

}  // namespace

void total_variation(Array crow, Array col, Array bounds, Array x, Array deviation, double pace, int steps, Array out) {
  with_type(x, [&](auto zero) {
    using T = decltype(zero);
    for_bundles<Variation, T>(crow, col, x.shape[0], [&](const auto& bundle) {
      bundle.flatten(x.as<T>(), deviation.as<T>(), deviation.shape[1], bounds.as<T>(), T(pace), steps, out.as<T>());
    });
  });
}

void total_variation_backward(Array crow, Array col, Array bounds, Array x, Array deviation, double pace, int steps,
                              Array g, Array by_x, Array by_deviation) {
  with_type(x, [&](auto zero) {
    using T = decltype(zero);
    for_bundles<Variation, T>(crow, col, x.shape[0], [&](const auto& bundle) {
      bundle.flatten_backward(x.as<T>(), deviation.as<T>(), deviation.shape[1], bounds.as<T>(), T(pace), steps,
                              g.as<T>(), by_x.as<T>(), by_deviation.as<T>());
    });
  });
}

}  // namespace ft
