// Assembly of Laplacians: the pattern of a list of edges, and heat weights on a pattern.
#include <numeric>

#include "common/heat.h"
#include "cpu/pattern.h"

namespace ft {

void edge_pattern(Array edges, Array crow, Array col, Array slots) {
  const Size n = crow.shape[0] - 1, ends = 2 * edges.shape[0];
  const Index* end = edges.indices();
  expect_writes(slots.pointer, ends * sizeof(Index));
  std::vector<Index> starts(n + 2), seen(n, -1), row;
  for_steps(ends, [&](Size e) { ++starts[end[e] + 2]; });
  std::partial_sum(starts.begin(), starts.end(), starts.begin());
  Buffer<Index> incident(ends), slot_of(n);
  constexpr Size ahead = 32;  // entries, by which a random place in memory is asked for early
  for_steps(ends, [&](Size e) {
    __builtin_prefetch(incident + starts[end[std::min(e + ahead, ends - 1)] + 1], 1);
    incident[starts[end[e] + 1]++] = e;
  });
  Index* rows = crow.indices();
  rows[0] = 0;
  for (Index i = 0; i < n; ++i) {
    heed_signals(i);
    row.resize(std::max<Size>(row.size(), starts[i + 1] - starts[i] + 2));
    Size count = 0;
    seen[i] = row[count++] = i;
    for (Index s = starts[i]; s < starts[i + 1]; ++s) {
      const Index later = incident[std::min(s + ahead, ends - 1)];
      __builtin_prefetch(end + later);
      __builtin_prefetch(slots.indices() + later, 1);
      Index j = row[count] = end[incident[s] ^ 1];
      count += seen[j] != i;
      seen[j] = i;
    }
    sort_distinct(row.data(), count, col.indices() + rows[i]);
    rows[i + 1] = rows[i] + count;
    for (Index e = rows[i]; e < rows[i + 1]; ++e) slot_of[col.indices()[e]] = e;
    for (Index s = starts[i]; s < starts[i + 1]; ++s) slots.indices()[incident[s]] = slot_of[end[incident[s] ^ 1]];
  }
}

// Most neighbours name each other, so only the few that do not have to be carried to the other's row.
void table_pattern(Array near, Array crow, Array col, Array slots) {
  const Size n = near.shape[0], k = near.shape[1];
  constexpr Size ahead = 24;
  const Index* named = near.indices();
  Index *rows = crow.indices(), *places = slots.indices();
  expect_writes(places, 2 * n * k * sizeof(Index));
  auto each_link = [&](auto body) {
    parallel_for(n, 1024, [&](Size first, Size last) {
      for (Size i = first; i < last; ++i)
        for (Size e = i * k; e < (i + 1) * k; ++e) body(Index(i), e, std::min(e + ahead, n * k - 1));
    });
  };

  Buffer<Index> opposite(n * k);  // the link that runs the other way, or -1
  each_link([&](Index i, Size e, Size later) {
    __builtin_prefetch(named + named[later] * k);
    const Index place = position(named + named[e] * k, k, i);
    opposite[e] = place < 0 ? -1 : named[e] * k + place;
  });

  // The links without an opposite, sorted by the row that they reach.
  std::vector<Index> starts(n + 2);
  Buffer<Index> lonely(n * k + 1);
  Size count = 0;
  for_steps(n * k, [&](Size e) {
    lonely[count] = e;
    count += opposite[e] < 0;
  });
  for_steps(count, [&](Size s) { ++starts[named[lonely[s]] + 2]; });
  std::partial_sum(starts.begin(), starts.end(), starts.begin());
  Buffer<Index> arriving(count);
  for_steps(count, [&](Size s) { arriving[starts[named[lonely[s]] + 1]++] = lonely[s]; });
  for (Size i = 0; i <= n; ++i) rows[i] = i * (k + 1) + starts[i];

  expect_writes(col.pointer, Size(rows[n]) * sizeof(Index));
  parallel_for(n, 1024, [&](Size first, Size last) {
    std::vector<Index> row, ranks;
    for (Size i = first; i < last; ++i) {
      row.assign(named + i * k, named + (i + 1) * k);
      for (Index s = starts[i]; s < starts[i + 1]; ++s) row.push_back(arriving[s] / Index(k));
      row.push_back(i);
      ranks.resize(row.size() + kLanes<Index>);
      rank_distinct(row.data(), row.size(), ranks.data());
      for (std::size_t s = 0; s < row.size(); ++s) col.indices()[rows[i] + ranks[s]] = row[s];
      for (Size s = 0; s < k; ++s) places[2 * (i * k + s)] = rows[i] + ranks[s];
      for (Index s = starts[i]; s < starts[i + 1]; ++s)
        places[2 * Size(arriving[s]) + 1] = rows[i] + ranks[k + s - starts[i]];
    }
  });
  each_link([&](Index, Size e, Size later) {
    __builtin_prefetch(places + 2 * Size(opposite[later]));
    const Size source = opposite[e] < 0 ? 2 * e + 1 : 2 * Size(opposite[e]);
    places[2 * e + 1] = places[source];
  });
}

void heat_weights(Array points, Array crow, Array col, Array rate, Array scale, Array values) {
  const Size n = points.shape[0], d = points.shape[1], total = col.shape[0];
  const Index *rows = crow.indices(), *columns = col.indices();
  with_type(points, [&](auto zero) {
    using T = decltype(zero);
    const T* p = points.as<T>();
    T* out = values.as<T>();
    expect_writes(out, total * sizeof(T));
    parallel_for(n, 256, [&](Size first, Size last) {
      Index diagonal[256];
      auto measure = [&](auto dimension) {
        for (Size i = first; i < last; ++i) {
          Index own = 0;
          for (Index e = rows[i]; e < rows[i + 1]; ++e) {
            __builtin_prefetch(p + columns[std::min<Size>(e + 48, total - 1)] * Size(dimension));
            out[e] = squared_distance(p + i * dimension, p + columns[e] * Size(dimension), dimension);
            own = columns[e] == i ? e : own;
          }
          diagonal[i - first] = own;
        }
      };
      d == 3 ? measure(std::integral_constant<Size, 3>{}) : measure(d);
      Vec<T> lanes;
      for (int lane = 0; lane < kLanes<T>; ++lane) lanes[lane] = lane;
      for (Size i = first; i < last; ++i) {
        Vec<T> sum{};
        for (Index e = rows[i]; e < rows[i + 1]; e += kLanes<T>) {
          Index count = std::min(kLanes<T>, rows[i + 1] - e);
          Vec<T> weight = scale.as<T>()[i] * power_of_two(load(out + e, count) * (T(-kLog2e) * rate.as<T>()[i]));
          weight = lanes == T(diagonal[i - first] - e) ? Vec<T>{} : weight;
          sum += lanes < T(count) ? weight : Vec<T>{};
          store(out + e, -weight, count);
        }
        out[diagonal[i - first]] = lane_sum<T>(sum);
      }
    });
  });
}

void heat_weights_backward(Array points, Array crow, Array col, Array rate, Array values, Array grad, Array grad_points,
                           Array grad_rate, Array grad_log_scale) {
  with_type(points, [&](auto zero) {
    using T = decltype(zero);
    HeatBackwardRow<T> row{points.as<T>(),         rate.as<T>(),   values.as<T>(),      grad.as<T>(),
                           crow.indices(),         col.indices(),  grad_points.as<T>(), grad_rate.as<T>(),
                           grad_log_scale.as<T>(), points.shape[1]};
    parallel_for(points.shape[0], 256, [&](Size first, Size last) {
      for (Size i = first; i < last; ++i) row(i);
    });
  });
}

}  // namespace ft
