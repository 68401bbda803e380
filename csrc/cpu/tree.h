// A k-d tree whose leaves are full, so that a leaf's points fill SIMD lanes.
#pragma once

#include <limits>
#include <numeric>

#include "cpu/parallel.h"

namespace ft {

constexpr Size kLeaf = 16;

// Puts the `rank` smallest of distinct keys first. The partition has no branch to mispredict.
inline void select_smallest(std::uint64_t* keys, Size count, Size rank) {
  for (int budget = 64; count > 1 && rank > 0 && rank < count; --budget) {
    if (!budget) return std::nth_element(keys, keys + rank, keys + count);
    std::uint64_t a = keys[0], b = keys[count / 2], c = keys[count - 1];
    std::uint64_t pivot = std::max(std::min(a, b), std::min(std::max(a, b), c));
    if (count > 512) {
      std::uint64_t sample[63];
      for (Size s = 0; s < 63; ++s) sample[s] = keys[s * count / 63];
      Size place = std::clamp<Size>(rank * 63 / count + (2 * rank < count ? 2 : -2), 1, 62);
      std::nth_element(sample, sample + place, sample + 63);
      pivot = sample[place];
    }
    Size below = 0;
    for (Size i = 0; i < count; ++i) {
      std::uint64_t key = keys[i];
      keys[i] = keys[below];
      keys[below] = key;
      below += key < pivot;
    }
    if (rank <= below)
      count = below;
    else
      keys += below, count -= below, rank -= below;
  }
}

// One tree for each cloud, over shared arrays. D is the dimension where it is known at compile time, else 0.
template <class T, int D>
struct Forest {
  struct Node {
    Index first, last;  // its points, in tree order
    Index right;        // its second child, or 0 for a leaf; the first child follows the node
    Index lowest;       // the least original index under it, which settles ties
    Index axis;
  };
  struct Leaf {
    Index node, root;
  };

  Size n, d;
  Buffer<T> coordinates;  // (n, d) in tree order; a second half is scratch
  Buffer<Index> ids;      // the original index at each place; likewise
  std::vector<Node> nodes;
  std::vector<T> boxes;  // (nodes, 2, d)
  std::vector<Leaf> leaves;

  FT_INLINE Size dimension() const { return D ? D : d; }
  FT_INLINE const T* point(Size place) const { return coordinates + place * dimension(); }
  FT_INLINE const T* box(Size node) const { return &boxes[node * 2 * dimension()]; }

  Forest(const T* points, Size n, Size d, const Index* offsets, Size clouds)
      : n(n), d(d), coordinates(2 * n * d), ids(2 * n) {
    std::copy_n(points, n * d, &coordinates[0]);
    std::iota(&ids[0], ids + n, 0);
    std::vector<Index> level;
    for (Size cloud = 0; cloud < clouds; ++cloud) {
      if (offsets[cloud] == offsets[cloud + 1]) continue;
      level.push_back(nodes.size());
      lay_out(offsets[cloud], offsets[cloud + 1], level.back());
    }
    boxes.resize(nodes.size() * 2 * d);
    Buffer<std::uint64_t> keys(n);
    // Split level by level until there is a subtree for every thread, then finish each on its own.
    for (int half = 0; !level.empty(); half ^= 1) {
      bool finish = Size(level.size()) >= 4 * context.threads || n < 4096;
      parallel_for(level.size(), 1, [&](Size i, Size) { split(level[i], half, keys, finish); });
      std::vector<Index> next;
      for (Index node : level)
        if (!finish && nodes[node].right) next.insert(next.end(), {node + 1, nodes[node].right});
      level.swap(next);
    }
    for (Size node = nodes.size() - 1; node >= 0; --node)
      if (nodes[node].right) nodes[node].lowest = std::min(nodes[node + 1].lowest, nodes[nodes[node].right].lowest);
  }

 private:
  void lay_out(Index first, Index last, Index root) {
    Index node = nodes.size(), middle = first + pieces_of(last - first, kLeaf) / 2 * kLeaf;
    nodes.push_back({first, last, 0, 0, 0});
    if (middle == first) return leaves.push_back({node, root});
    lay_out(first, middle, root);
    nodes[node].right = nodes.size();
    lay_out(middle, last, root);
  }

  // The node's points are in `half` of the arrays. Its children's go to the other half; a leaf's to the first.
  void split(Index index, int half, std::uint64_t* keys, bool recurse) {
    Node& node = nodes[index];
    const Size dims = dimension(), count = node.last - node.first;
    const Size from = half * n + node.first, to = (1 - half) * n + node.first;
    const T* source = coordinates + from * dims;
    T *low = &boxes[index * 2 * dims], *high = low + dims;
    for (Size a = 0; a < dims; a += kLanes<T>) {
      Size lanes = std::min<Size>(kLanes<T>, dims - a);
      Vec<T> least = load(source + a, lanes), most = least;
      for (Size i = 1; i < count; ++i) {
        Vec<T> p = load(source + i * dims + a, lanes);
        least = smaller(least, p), most = larger(most, p);
      }
      store(low + a, least, lanes), store(high + a, most, lanes);
    }
    if (!node.right) {
      node.lowest = *std::min_element(ids + from, ids + from + count);
      if (half) std::copy_n(source, count * dims, coordinates + to * dims), std::copy_n(ids + from, count, ids + to);
      return;
    }
    if (count > 4096) heed_signals();
    Size axis = 0;
    for (Size a = 1; a < dims; ++a)
      if (high[a] - low[a] > high[axis] - low[axis]) axis = a;
    node.axis = axis;
    // A rounded key is enough: the boxes are exact wherever the split falls.
    std::uint64_t* own = keys + node.first;
    for (Size i = 0; i < count; ++i) {
      float offset = source[i * dims + axis] - low[axis];
      std::uint32_t bits;
      std::memcpy(&bits, &offset, 4);
      own[i] = std::uint64_t(bits & 0x7fffffff) << 32 | i;
    }
    select_smallest(own, count, nodes[index + 1].last - node.first);
    for (Size i = 0; i < count; ++i) {
      Size place = std::uint32_t(own[i]);
      for (Size a = 0; a < dims; ++a) coordinates[(to + i) * dims + a] = source[place * dims + a];
      ids[to + i] = ids[from + place];
    }
    if (recurse) split(index + 1, 1 - half, keys, true), split(node.right, 1 - half, keys, true);
  }
};

}  // namespace ft
