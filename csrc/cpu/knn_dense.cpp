// Exact nearest neighbours in many dimensions, from a matrix of inner products.
// |x|^2 + |y|^2 - 2<x, y> bounds each distance to within its rounding. Only those that may be among the k least are
// then measured, with the very sums of knn.cpp. Compiled without fused multiply-adds, as that is.
#include <limits>
#include <tuple>

#include "cpu/parallel.h"

namespace ft {
namespace {

constexpr int kTogether = 8;  // distances in flight, since each is one long chain of additions

template <class T>
struct Row {
  using Found = std::pair<T, Index>;
  const T *points, *norms;
  Size n, d, k;
  T slack;  // the share of |x|^2 + |y|^2 that rounding may reach
  std::vector<T> uppers, minima;
  std::vector<Found> found;

  // A bound on the k-th least of the upper bounds: that of the minima of disjoint groups.
  T threshold(Size i, const T* products) {
    const Size groups = minima.size();
    for (Size j = 0; j < n; ++j) uppers[j] = (norms[i] + norms[j]) * (1 + slack) - 2 * products[j];
    uppers[i] = HUGE_VAL;
    std::fill(minima.begin(), minima.end(), T(HUGE_VAL));
    for (Size first = 0; first < n; first += groups)
      for (Size g = 0; g < groups; g += kLanes<T>)
        store(&minima[g], smaller(load(&minima[g]), load(&uppers[first + g])));
    std::nth_element(minima.begin(), minima.begin() + k - 1, minima.end());
    return minima[k - 1];
  }

  void search(Size i, const T* products) {
    T limit = threshold(i, products);
    auto lower = [&](auto upper, auto norm) { return upper - 2 * slack * (norm + norms[i]); };
    found.clear();
    for (Size j = 0; j < n; j += kLanes<T>) {
      const Size count = std::min<Size>(kLanes<T>, n - j);
      if (!any_at_most(lower(load(&uppers[j]), load(norms + j, count)), splat(limit))) continue;
      for (Size own = j; own < j + count; ++own)
        if (own != i && lower(uppers[own], norms[own]) <= limit) found.push_back({uppers[own], Index(own)});
    }
    std::nth_element(found.begin(), found.begin() + k - 1, found.end());
    limit = found[k - 1].first;
    auto is_beyond = [&](Found other) { return lower(other.first, norms[other.second]) > limit; };
    found.erase(std::remove_if(found.begin(), found.end(), is_beyond), found.end());
    for (Size first = 0; first < Size(found.size()); first += kTogether) measure(i, first);
    std::partial_sort(found.begin(), found.begin() + k, found.end());
  }

  void measure(Size i, Size first) {
    using V = typename Vector<T, kTogether * sizeof(T)>::Type;
    const Size count = std::min<Size>(kTogether, found.size() - first);
    const T* others[kTogether];
    for (int t = 0; t < kTogether; ++t) others[t] = points + found[first + std::min<Size>(t, count - 1)].second * d;
    V sums{};
    Size a = 0;
    for (; a + kTogether <= d; a += kTogether) {
      V steps[kTogether], own, other;
      std::memcpy(&own, points + i * d + a, sizeof own);
      for (int t = 0; t < kTogether; ++t)
        std::memcpy(&other, others[t] + a, sizeof other), steps[t] = (own - other) * (own - other);
      T by_axis[kTogether * kTogether];
      transpose(reinterpret_cast<const T*>(steps), kTogether, kTogether, by_axis);
      for (int t = 0; t < kTogether; ++t) std::memcpy(&other, by_axis + t * kTogether, sizeof other), sums += other;
    }
    for (; a < d; ++a)
      for (int t = 0; t < kTogether; ++t)
        sums[t] += (points[i * d + a] - others[t][a]) * (points[i * d + a] - others[t][a]);
    for (Size t = 0; t < count; ++t) found[first + t].first = sums[t];
  }
};

}  // namespace

void knn_from_products(Array points, Array norms, Array products, Size first_row, Array squared, Array indices) {
  const Size n = points.shape[0], d = points.shape[1], k = indices.shape[1], groups = pieces_of(4 * k, 16) * 16;
  with_type(points, [&](auto zero) {
    using T = decltype(zero);
    parallel_for(products.shape[0], 64, [&](Size first, Size last) {
      Row<T> row{points.as<T>(),
                 norms.as<T>(),
                 n,
                 d,
                 k,
                 (2 * d + 16) * std::numeric_limits<T>::epsilon(),
                 std::vector<T>(n + groups, T(HUGE_VAL)),
                 std::vector<T>(groups),
                 {}};
      for (Size i = first_row + first; i < first_row + last; ++i) {
        row.search(i, products.as<T>() + (i - first_row) * n);
        for (Size s = 0; s < k; ++s) std::tie(squared.as<T>()[i * k + s], indices.indices()[i * k + s]) = row.found[s];
      }
    });
  });
}

}  // namespace ft
