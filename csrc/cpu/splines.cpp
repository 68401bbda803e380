// B-splines between scattered points and a grid: spreading values onto the nodes, and reading the nodes back.
// A point covers `Order` nodes along each axis. The weights along the last axis lie in SIMD lanes.
#include "cpu/parallel.h"

namespace ft {
namespace {

constexpr Size kPoints = 4096;                 // in one piece of work
constexpr Size kPrivateBytes = Size(1) << 28;  // of the threads' own copies of a grid

#define UNROLLED(i, count) _Pragma("GCC unroll 16") for (int i = 0; i < count; ++i)

template <class T, int Order, int D>
struct Stencil {
  static constexpr int kWidth = std::min<int>(Order % 8 ? 4 : 8, kLanes<T>), kParts = Order / kWidth;
  static constexpr int kOuter = D > 2 ? Order : 1, kInner = D > 1 ? Order : 1;
  using V = typename Vector<T, kWidth * sizeof(T)>::Type;
  union Weights {
    V parts[kParts];
    T each[Order];
  };

  const double *points, *origin;
  double rate;
  const T* pieces;  // (Order, Order): the weights as polynomials in the offset, highest power first
  Size sizes[3];    // padded in front with ones

  static FT_INLINE V get(const T* source) {
    V vector;
    std::memcpy(&vector, source, sizeof vector);
    return vector;
  }
  static FT_INLINE T total(V vector) { return lane_sum<T, sizeof(V)>(vector); }

  // Returns the point's first node. Axis a of the point fills entry 3 - D + a.
  template <bool Slopes>
  FT_INLINE Size locate(Size i, Weights* weights, Weights* slopes) const {
    Size node = 0;
    UNROLLED(a, D) {
      const int axis = 3 - D + a;
      const double place = (points[i * D + a] - origin[a]) * rate;
      const Size first = place > 0 ? Size(std::min(place, double(sizes[axis] - Order))) : 0;
      const T offset = T(place - first);
      node = node * sizes[axis] + first;
      UNROLLED(part, kParts) {
        V value = get(pieces + part * kWidth), slope{};
        UNROLLED(power, Order - 1) {
          if constexpr (Slopes) slope = slope * offset + value;
          value = value * offset + get(pieces + (power + 1) * Order + part * kWidth);
        }
        weights[axis].parts[part] = value;
        if constexpr (Slopes) slopes[axis].parts[part] = slope;
      }
    }
    return node;
  }

  void spread(Size first, Size last, const T* values, Size stride, T* grid) const {
    const Size row = sizes[2], plane = sizes[1] * row;
    for (Size i = first; i < last; ++i) {
      Weights w[3];
      T* corner = grid + locate<false>(i, w, nullptr);
      for (int a = 0; a < kOuter; ++a) {
        const T share = values[i * stride] * (D > 2 ? w[0].each[a] : 1);
        V line[kParts];
        UNROLLED(part, kParts) line[part] = w[2].parts[part] * share;
        UNROLLED(b, kInner) UNROLLED(part, kParts) {
          T* target = corner + a * plane + b * row + part * kWidth;
          const V sum = get(target) + line[part] * (D > 1 ? w[1].each[b] : 1);
          std::memcpy(target, &sum, sizeof sum);
        }
      }
    }
  }

  void read(Size first, Size last, const T* grid, T* out, Size stride) const {
    const Size row = sizes[2], plane = sizes[1] * row;
    for (Size i = first; i < last; ++i) {
      Weights w[3];
      const T* corner = grid + locate<false>(i, w, nullptr);
      V sums[kParts] = {}, all{};
      for (int a = 0; a < kOuter; ++a) UNROLLED(part, kParts) {
          V line{};
          UNROLLED(b, kInner) line += get(corner + a * plane + b * row + part * kWidth) * (D > 1 ? w[1].each[b] : 1);
          sums[part] += line * (D > 2 ? w[0].each[a] : 1);
        }
      UNROLLED(part, kParts) all += sums[part] * w[2].parts[part];
      out[i * stride] = total(all);
    }
  }

  // Adds the gradient of the spline at each point, times that point's factor.
  void add_slopes(Size first, Size last, const T* grid, const T* factors, Size stride, double* out) const {
    const Size row = sizes[2], plane = sizes[1] * row;
    for (Size i = first; i < last; ++i) {
      Weights w[3], s[3];
      const T* corner = grid + locate<true>(i, w, s);
      V along[3] = {};
      for (int a = 0; a < kOuter; ++a) UNROLLED(part, kParts) {
          V line{}, sloped{};
          UNROLLED(b, kInner) {
            const V nodes = get(corner + a * plane + b * row + part * kWidth);
            line += nodes * (D > 1 ? w[1].each[b] : 1);
            if constexpr (D > 1) sloped += nodes * s[1].each[b];
          }
          const T weight = D > 2 ? w[0].each[a] : 1;
          if constexpr (D > 2) along[0] += line * w[2].parts[part] * s[0].each[a];
          along[1] += sloped * w[2].parts[part] * weight;
          along[2] += line * s[2].parts[part] * weight;
        }
      UNROLLED(a, D) out[i * D + a] += rate * factors[i * stride] * total(along[3 - D + a]);
    }
  }
};

// Calls body(stencil, zero), for a grid (c, ...) with as many further axes as the points have coordinates.
template <class Body>
void with_stencil(Array points, Array origin, double rate, Array pieces, Array grid, Body body) {
  with_type(grid, [&](auto zero) {
    using T = decltype(zero);
    auto with_order = [&](auto dimension) {
      constexpr int D = dimension;
      auto run = [&](auto order) {
        Stencil<T, order, D> stencil{points.as<double>(), origin.as<double>(), rate, pieces.as<T>(), {1, 1, 1}};
        std::copy_n(grid.shape + 1, D, stencil.sizes + 3 - D);
        body(stencil, zero);
      };
      with_constant<4, 8, 12, 16>(pieces.shape[0], run);
    };
    with_constant<1, 2, 3>(points.shape[1], with_order);
  });
}

Size nodes_of(Array grid) { return grid.shape[1] * grid.shape[2] * grid.shape[3]; }

}  // namespace

void spline_spread(Array points, Array origin, double rate, Array pieces, Array values, Array grid) {
  const Size n = points.shape[0], c = grid.shape[0], nodes = nodes_of(grid);
  with_stencil(points, origin, rate, pieces, grid, [&](const auto& stencil, auto zero) {
    using T = decltype(zero);
    // With fewer columns than threads, each column's points are dealt to several copies of its grid.
    const Size most = std::min(1 + n / kPoints, 1 + kPrivateBytes / Size(c * nodes * sizeof(T)));
    const Size parts = std::clamp<Size>(context.threads / c, 1, most), share = pieces_of(n, parts);
    Buffer<T> copies((parts - 1) * c * nodes);
    parallel_for(parts * c, 1, [&](Size task, Size) {
      const Size part = task / c, column = task % c;
      T* own = part ? copies + (task - c) * nodes : grid.as<T>() + column * nodes;
      std::fill_n(own, nodes, zero);
      for (Size first = part * share, end = std::min(n, first + share); first < end; first += kPoints) {
        heed_signals();
        stencil.spread(first, std::min(end, first + kPoints), values.as<T>() + column, c, own);
      }
    });
    parallel_for(parts > 1 ? c * nodes : 0, 1 << 16, [&](Size first, Size last) {
      for (Size part = 1; part < parts; ++part)
        for (Size i = first; i < last; ++i) grid.as<T>()[i] += copies[(part - 1) * c * nodes + i];
    });
  });
}

void spline_read(Array points, Array origin, double rate, Array pieces, Array grid, Array out) {
  const Size c = grid.shape[0], nodes = nodes_of(grid);
  with_stencil(points, origin, rate, pieces, grid, [&](const auto& stencil, auto zero) {
    using T = decltype(zero);
    parallel_for(points.shape[0], kPoints, [&](Size first, Size last) {
      for (Size column = 0; column < c; ++column)
        heed_signals(), stencil.read(first, last, grid.as<T>() + column * nodes, out.as<T>() + column, c);
    });
  });
}

void spline_slopes(Array points, Array origin, double rate, Array pieces, Array grid, Array factors, Array out) {
  const Size c = grid.shape[0], nodes = nodes_of(grid), d = points.shape[1];
  with_stencil(points, origin, rate, pieces, grid, [&](const auto& stencil, auto zero) {
    using T = decltype(zero);
    parallel_for(points.shape[0], kPoints, [&](Size first, Size last) {
      std::fill(out.as<double>() + first * d, out.as<double>() + last * d, 0.0);
      for (Size column = 0; column < c; ++column) {
        heed_signals();
        stencil.add_slopes(first, last, grid.as<T>() + column * nodes, factors.as<T>() + column, c, out.as<double>());
      }
    });
  });
}

}  // namespace ft
