// The adaptive weights of a cloud's Laplacian, as _manifold in torchft/domains/cloud_weights.py derives them.
#include <cmath>
#include <limits>
#include <numeric>

#include "cpu/parallel.h"

namespace ft {

void adaptive_weights(Array squared, Array near, Array shares, Array dims, Array insides, double decay, int steps,
                      double cap, Array weights, Array mass) {
  const Size n = near.shape[0], k = near.shape[1];
  with_type(squared, [&](auto zero) {
    using T = decltype(zero);
    T *kernel = weights.as<T>(), *masses = mass.as<T>();
    Buffer<T> integrals(n), next(n);
    auto for_points = [&](auto body) {
      parallel_for(n, 2048, [&](Size first, Size last) {
        for (Size i = first; i < last; ++i) body(i, kernel + i * k, squared.as<T>() + i * k, near.indices() + i * k);
      });
    };
    auto seen = [&](Size i, Index other) { return std::min(masses[other], T(cap) * masses[i]); };
    expect_writes(kernel, n * k * sizeof(T));
    for_points([&](Size i, T* own, const T* s, const Index*) {
      const T dim = dims.as<T>()[i], mean = std::accumulate(s, s + k, zero) / k;
      const T reach = std::max(mean * (dim + 2) / dim, std::numeric_limits<T>::min()), width = T(kPi / decay) * reach;
      Vec<T> total{};
      for (Size j = 0; j < k; j += kLanes<T>) {
        const Size count = std::min<Size>(kLanes<T>, k - j);
        store(own + j, power_of_two(load(s + j, count) * (T(-decay * kLog2e) / reach)), count);
        if (shares.shape[0]) store(own + j, load(own + j, count) * load(shares.as<T>() + i * k + j, count), count);
        total += load(own + j, count);
      }
      integrals[i] = (dim == 2 ? width : std::pow(width, dim / 2)) * insides.as<T>()[i];
      masses[i] = integrals[i] / lane_sum<T>(total);
    });
    for (int step = 0; step < steps; ++step) {
      for_points([&](Size i, const T* own, const T*, const Index* others) {
        T sum = masses[i];
        for (Size j = 0; j < k; ++j) sum += own[j] * seen(i, others[j]);
        next[i] = masses[i] * (integrals[i] / sum);
      });
      std::copy_n(&next[0], n, masses);
    }
    for_points([&](Size i, T* own, const T* s, const Index* others) {
      T energy = 0;
      for (Size j = 0; j < k; ++j) own[j] *= seen(i, others[j]) / masses[i], energy += own[j] * s[j];
      for (Size j = 0; j < k; ++j) own[j] *= dims.as<T>()[i] * masses[i] / energy;
    });
  });
}

// Sums are made in the order of the edges, as the torch version makes them. Each thread takes the rows that it owns.
void laplacian_values(Array crow, Array col, Array slots, Array weights, Array values) {
  const Size n = crow.shape[0] - 1, count = slots.shape[0] * 2;
  const Index *rows = crow.indices(), *places = slots.indices();
  with_type(values, [&](auto zero) {
    using T = decltype(zero);
    T* out = values.as<T>();
    expect_writes(out, rows[n] * sizeof(T));
    parallel_for(n, std::max<Size>(4096, pieces_of(n, std::min(context.threads, 4))), [&](Size first, Size last) {
      const Index begin = rows[first], length = rows[last] - begin;
      std::fill_n(out + begin, length, zero);
      T spare[16] = {};
      // Other threads' entries go to spare numbers, by arithmetic: a branch could not be foreseen.
      auto target = [&](Size e) {
        const std::uintptr_t own = -std::uintptr_t(unsigned(places[e] - begin) < unsigned(length));
        return reinterpret_cast<T*>((std::uintptr_t(out + places[e]) & own) | (std::uintptr_t(spare + e % 16) & ~own));
      };
      for_steps(count, [&](Size e) {
        __builtin_prefetch(target(std::min(e + 64, count - 1)), 1);
        *target(e) -= weights.as<T>()[e / 2];
      });
      for (Size i = first; i < last; ++i) {
        T sum = 0;
        Index diagonal = rows[i];
        for (Index e = rows[i]; e < rows[i + 1]; ++e)
          diagonal = col.indices()[e] == i ? e : diagonal, sum += col.indices()[e] == i ? 0 : out[e];
        out[diagonal] = -sum;
      }
    });
  });
}

}  // namespace ft
