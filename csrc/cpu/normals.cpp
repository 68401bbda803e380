// Smoothing a mesh through its face normals. torchft/ops/normals.py has the formulas.
// A vector of three is padded to four, so that it fills one register.
#include "cpu/parallel.h"

namespace ft {
namespace {

constexpr Size kGrain = 2048;

template <class T>
using Quad = typename Vector<T, 4 * sizeof(T)>::Type;

template <class T>
FT_INLINE T dot(Quad<T> a, Quad<T> b) {
  return lane_sum<T, 4 * sizeof(T)>(a * b);
}

template <class T>
void widen(const T* triples, Size count, Quad<T>* quads) {
  for (Size i = 0; i < count; ++i) quads[i] = Quad<T>{triples[3 * i], triples[3 * i + 1], triples[3 * i + 2], 0};
}

template <class T>
void narrow(const Quad<T>* quads, Size count, T* triples) {
  for (Size i = 0; i < 3 * count; ++i) triples[i] = quads[i / 3][i % 3];
}

}  // namespace

void filter_normals(Array crow, Array col, Array weights, Array normals, double rate, int steps, Array out) {
  const Size count = normals.shape[0];
  const Index *starts = crow.indices(), *others = col.indices();
  with_type(normals, [&](auto zero) {
    using T = decltype(zero);
    Buffer<Quad<T>> both(2 * count);
    Quad<T>*now = both, *next = now + count;
    widen(normals.as<T>(), count, now);
    for (int step = 0; step < steps; ++step, std::swap(now, next))
      parallel_for(count, kGrain, [&](Size first, Size last) {
        for (Size f = first; f < last; ++f) {
          Quad<T> sum{};
          for (Size e = starts[f]; e < starts[f + 1]; ++e) {
            const Quad<T> other = now[others[e]], turn = other - now[f];
            T likeness = larger(1 - T(rate / 8) * dot<T>(turn, turn), T(0));
            likeness *= likeness, likeness *= likeness, likeness *= likeness;
            sum += weights.as<T>()[e] * likeness * other;
          }
          next[f] = sum * inverse_root(dot<T>(sum, sum) + T(1e-30));
        }
      });
    narrow(now, count, out.as<T>());
  });
}

void fit_vertices(Array crow, Array col, Array shares, Array faces, Array normals, Array points, int steps, Array out) {
  const Size count = points.shape[0], face_count = faces.shape[0];
  const Index *starts = crow.indices(), *around = col.indices(), *corners = faces.indices();
  with_type(points, [&](auto zero) {
    using T = decltype(zero);
    Buffer<Quad<T>> x(count), n(face_count), centres(face_count);
    widen(points.as<T>(), count, &x[0]), widen(normals.as<T>(), face_count, &n[0]);
    for (int step = 0; step < steps; ++step) {
      parallel_for(face_count, kGrain, [&](Size first, Size last) {
        for (Size f = first; f < last; ++f)
          centres[f] = (x[corners[3 * f]] + x[corners[3 * f + 1]] + x[corners[3 * f + 2]]) * T(1.0 / 3);
      });
      parallel_for(count, kGrain, [&](Size first, Size last) {
        for (Size i = first; i < last; ++i) {
          Quad<T> move{};
          for (Size e = starts[i]; e < starts[i + 1]; ++e)
            move += shares.as<T>()[e] * dot<T>(n[around[e]], centres[around[e]] - x[i]) * n[around[e]];
          x[i] += move;
        }
      });
    }
    narrow(&x[0], count, out.as<T>());
  });
}

}  // namespace ft
