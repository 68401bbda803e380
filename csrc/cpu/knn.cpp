// Exact nearest neighbours. The points of a leaf walk the tree together, one in each SIMD lane.
// Compiled without fused multiply-adds, so that every back end rounds distances, and so breaks ties, alike.
#include "cpu/pattern.h"
#include "cpu/tree.h"

namespace ft {
namespace {

constexpr Index kNone = std::numeric_limits<Index>::max();

template <class T, int D>
struct Search {
  using V = Vec<T>;
  using I = Vec<Bits<T>>;
  const Forest<T, D>& forest;
  Size k;
  Buffer<V> queries, best;  // best[s] holds every lane's s-th least squared distance,
  Buffer<I> found;          // and found[s] the index that goes with it
  I self;

  Search(const Forest<T, D>& forest, Size k) : forest(forest), k(k), queries(forest.d), best(k), found(k) {}

  // Whether (distance, id) comes before the k-th neighbour in any lane.
  FT_INLINE bool improves(V distance, Index id) const {
    if (!any_at_most(distance, best[k - 1])) return false;
    I candidate = distance < best[k - 1] ? I{} : distance == best[k - 1] ? I{} + id + 1 : I{} + kNone;
    return any_at_most(candidate, smaller(found[k - 1], I{} + (kNone - 1)));
  }

  FT_INLINE void insert(V distance, I id) {
    V* __restrict distances = best;
    I* __restrict ids = found;
    for (Size s = 0, count = k; s < count; ++s) {
      V held = distances[s];
      I holder = ids[s];
      I kept = distance < held ? id : holder, passed = distance < held ? holder : id;
      ids[s] = distance == held ? smaller(id, holder) : kept;
      id = distance == held ? larger(id, holder) : passed;
      distances[s] = smaller(distance, held);
      distance = larger(distance, held);
    }
  }

  void scan(Index first, Index last) {
    const V far = splat(std::numeric_limits<T>::infinity());
    for (Index place = first; place < last; ++place) {
      V distance{};
      for (Size a = 0; a < forest.dimension(); ++a) {
        V step = queries[a] - forest.point(place)[a];
        distance += step * step;
      }
      Index id = forest.ids[place];
      if (improves(distance, id)) insert(self == id ? far : distance, self == id ? I{} + kNone : I{} + id);
    }
  }

  void run(typename Forest<T, D>::Leaf leaf, Index first, Index count) {
    const Size d = forest.dimension();
    for (int lane = 0; lane < kLanes<T>; ++lane) {
      Index place = first + std::min(lane, count - 1);
      self[lane] = forest.ids[place];
      for (Size a = 0; a < d; ++a) queries[a][lane] = forest.point(place)[a];
    }
    std::fill_n(&best[0], k, splat(std::numeric_limits<T>::infinity()));
    std::fill_n(&found[0], k, I{} + kNone);
    Index stack[64], depth = 0;
    stack[depth++] = leaf.root;
    for (Size visits = 0; depth; ++visits) {
      heed_signals(visits);
      Index index = stack[--depth];
      const auto& node = forest.nodes[index];
      const T* box = forest.box(index);
      V distance{};
      for (Size a = 0; a < d; ++a) {
        V gap = larger(larger(box[a] - queries[a], queries[a] - box[d + a]), V{});
        distance += gap * gap;
      }
      if (!improves(distance, node.lowest)) continue;
      if (!node.right) {
        scan(node.first, node.last);
        continue;
      }
      const T *own = forest.box(leaf.node), edge = forest.box(index + 1)[d + node.axis];
      T middle = (own[node.axis] + own[d + node.axis]) / 2;
      bool left = middle == edge ? forest.nodes[index + 1].lowest < forest.nodes[node.right].lowest : middle < edge;
      stack[depth++] = left ? node.right : index + 1;
      stack[depth++] = left ? index + 1 : node.right;
    }
  }
};

// Calls keep(place, search, lane) for every point, in tree order.
template <class T, int D, class Keep>
void search_all(const Forest<T, D>& forest, Size k, Keep keep) {
  parallel_for(forest.leaves.size(), std::clamp<Size>(forest.leaves.size() / 64, 4, 128), [&](Size first, Size last) {
    Search<T, D> search(forest, k);
    for (Size i = first; i < last; ++i) {
      const auto& node = forest.nodes[forest.leaves[i].node];
      for (Index place = node.first; place < node.last; place += kLanes<T>) {
        Index count = std::min(kLanes<T>, node.last - place);
        search.run(forest.leaves[i], place, count);
        for (int lane = 0; lane < count; ++lane) keep(place + lane, search, lane);
      }
    }
  });
}

template <class Body>
void with_forest(Array points, Array offsets, Body body) {
  Size n = points.shape[0], d = points.shape[1], clouds = offsets.shape[0] - 1;
  with_type(points, [&](auto zero) {
    using T = decltype(zero);
    if (d == 3)
      body(Forest<T, 3>(points.as<T>(), n, d, offsets.indices(), clouds), zero);
    else
      body(Forest<T, 0>(points.as<T>(), n, d, offsets.indices(), clouds), zero);
  });
}

}  // namespace

void knn(Array points, Array offsets, Array squared, Array indices) {
  Size k = indices.shape[1];
  with_forest(points, offsets, [&](const auto& forest, auto zero) {
    using T = decltype(zero);
    expect_writes(squared.pointer, forest.n * k * sizeof(T));
    expect_writes(indices.pointer, forest.n * k * sizeof(Index));
    search_all(forest, k, [&](Size place, const auto& search, int lane) {
      for (Size s = 0, row = forest.ids[place] * k; s < k; ++s) {
        squared.as<T>()[row + s] = search.best[s][lane];
        indices.indices()[row + s] = search.found[s][lane] == kNone ? -1 : search.found[s][lane];
      }
    });
  });
}

// Rows are joined in tree order, where a point's neighbours are close in memory too.
void knn_pattern(Array points, Array offsets, Size k, Array crow, Array col) {
  with_forest(points, offsets, [&](const auto& forest, auto) {
    const Size n = forest.n;
    const Index* ids = forest.ids;
    Buffer<Index> place_of(n), near(n * k), lonely(n * k);  // lonely: the places of neighbours that do not name it back
    std::vector<Index> starts(n + 2);
    parallel_for(n, 1 << 16, [&](Size first, Size last) {
      for (Size place = first; place < last; ++place) place_of[ids[place]] = place;
    });
    search_all(forest, k, [&](Size place, const auto& search, int lane) {
      for (Size s = 0; s < k; ++s) near[place * k + s] = search.found[s][lane];
    });
    Buffer<Index> lonely_count(n);
    Index* rows = crow.indices();
    parallel_for(n, 512, [&](Size first, Size last) {
      for (Size place = first; place < last; ++place) {
        Index count = 0, s = 0;
        for (; s < k && near[place * k + s] != kNone; ++s) {
          Size other = place_of[near[place * k + s]];
          lonely[place * k + count] = other;
          count += !contains(near + other * k, k, ids[place]);
        }
        lonely_count[place] = count;
        rows[ids[place] + 1] = s + 1;
      }
    });
    auto each_lonely = [&](auto body) {
      for_steps(n, [&](Size place) {
        for (Size s = 0; s < lonely_count[place]; ++s) body(place, lonely[place * k + s]);
      });
    };
    each_lonely([&](Size, Index other) { ++starts[other + 2]; });
    for (Size place = 0; place < n; ++place) rows[ids[place] + 1] += starts[place + 2];
    std::partial_sum(starts.begin(), starts.end(), starts.begin());
    Buffer<Index> extra(starts.back());
    each_lonely([&](Size place, Index other) { extra[starts[other + 1]++] = ids[place]; });
    rows[0] = 0;
    std::partial_sum(rows, rows + n + 1, rows);
    expect_writes(col.pointer, Size(rows[n]) * sizeof(Index));
    parallel_for(n, 512, [&](Size first, Size last) {
      std::vector<Index> row;
      for (Size place = first; place < last; ++place) {
        if (place + 16 < n) __builtin_prefetch(rows + ids[place + 16]);
        if (place + 8 < n) __builtin_prefetch(col.indices() + rows[ids[place + 8]], 1);
        if (place + 8 < n) __builtin_prefetch(col.indices() + rows[ids[place + 8]] + 16, 1);
        Index at = rows[ids[place]], length = rows[ids[place] + 1] - at, added = starts[place + 1] - starts[place];
        if (Size(row.size()) < length) row.resize(length);
        row[0] = ids[place];
        std::copy_n(extra + starts[place], added, &row[1]);
        std::copy_n(near + place * k, length - added - 1, row.data() + 1 + added);
        sort_distinct(row.data(), length, col.indices() + at);
      }
    });
  });
}

}  // namespace ft
