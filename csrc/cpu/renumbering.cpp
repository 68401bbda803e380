// An order of a graph's nodes that suits the caches, and a matrix in that order.
#include "cpu/parallel.h"

namespace ft {
namespace {

constexpr Size kBall = 512;  // nodes, whose rows of a block of vectors fit in a core's own cache
constexpr Size kRows = 4096, kAhead = 8;

}  // namespace

// Balls are grown breadth first, each from a free neighbour of the earliest node that still has one.
void local_order(Array crow, Array col, Array order) {
  const Size n = crow.shape[0] - 1, wanted = order.shape[0];
  const Index *rows = crow.indices(), *columns = col.indices();
  Index* nodes = order.indices();
  std::vector<char> is_taken(n);
  Size count = 0, earliest = 0, passed = 0, unlinked = 0;  // `passed` counts the earliest node's entries

  auto next_seed = [&]() -> Index {
    for (; earliest < count; ++earliest, passed = 0) {
      const Index i = nodes[earliest];
      if (earliest + kAhead < count) __builtin_prefetch(columns + rows[nodes[earliest + kAhead]]);
      for (; rows[i] + passed < rows[i + 1]; ++passed)
        if (!is_taken[columns[rows[i] + passed]]) return columns[rows[i] + passed];
    }
    while (is_taken[unlinked]) ++unlinked;
    return unlinked;
  };
  auto take = [&](Index i) {
    is_taken[i] = true;
    nodes[count++] = i;
    __builtin_prefetch(columns + rows[i]);
  };

  for (Size ball = 0; count < wanted; ++ball) {
    heed_signals(ball);
    Size head = count;
    const Size full = std::min(wanted, count + kBall);
    for (take(next_seed()); head < count && count < full; ++head)
      for (Index e = rows[nodes[head]]; e < rows[nodes[head] + 1] && count < full; ++e)
        if (!is_taken[columns[e]]) take(columns[e]);
  }
}

void renumber(Array crow, Array col, Array values, Array order, Array out_crow, Array out_col, Array out) {
  const Size n = crow.shape[0] - 1, count = order.shape[0];
  const Index *rows = crow.indices(), *columns = col.indices(), *nodes = order.indices();
  std::vector<Index> places(n, -1);
  for (Size i = 0; i < count; ++i) places[nodes[i]] = i;

  Index* starts = out_crow.indices();
  starts[0] = 0;
  auto is_kept = [&](Index column) { return places[column] >= 0; };
  for (Size i = 0; i < count; ++i) {
    const Index *first = columns + rows[nodes[i]], *last = columns + rows[nodes[i] + 1];
    starts[i + 1] = starts[i] + (count == n ? last - first : std::count_if(first, last, is_kept));
  }

  with_type(values, [&](auto zero) {
    using T = decltype(zero);
    expect_writes(out_col.pointer, Size(starts[count]) * sizeof(Index));
    expect_writes(out.pointer, Size(starts[count]) * sizeof(T));
    parallel_for(count, kRows, [&](Size first, Size last) {
      for (Size i = first; i < last; ++i) {
        if (i + kAhead < last) {
          __builtin_prefetch(columns + rows[nodes[i + kAhead]]);
          __builtin_prefetch(values.as<T>() + rows[nodes[i + kAhead]]);
        }
        for (Index e = rows[nodes[i]], at = starts[i]; e < rows[nodes[i] + 1]; ++e) {
          if (!is_kept(columns[e])) continue;
          out_col.indices()[at] = places[columns[e]];
          out.as<T>()[at++] = values.as<T>()[e];
        }
      }
    });
  });
}

}  // namespace ft
