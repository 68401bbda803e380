// An order of elimination that keeps a sparse factor small: approximate minimum degree (Amestoy, Davis and Duff, 1996).
//
// Eliminating a node joins all its neighbours. In place of those edges the node stays as an "element", which lists
// them. A node's degree is then the size of the union of its elements and its remaining neighbours. It is bounded by
// counting, for each element, only the members outside the newest one. Nodes with equal lists are merged, and carry a
// weight.
#include <cmath>
#include <numeric>

#include "cpu/parallel.h"

namespace ft {
namespace {

constexpr Index kNobody = -1;

struct Node {
  Size start;  // of its list in the pool: elements, then neighbours; for an element, its members
  Index length = 0, elements = 0;
  Index weight = 1;       // the nodes that it stands for; zero once it is eliminated or merged
  Index degree = 0;       // for an element, the weight of its members; zero once it is absorbed
  Index stamp = kNobody;  // the last pivot whose element held it, or for an element, that counted it
  Index outside = 0;      // for an element, the weight of its members outside the newest one
};

// The nodes of each degree, in doubly linked lists.
class Buckets {
 public:
  explicit Buckets(Index count) : heads_(count + 1, kNobody), next_(count), previous_(count) {}

  void insert(Index node, Index degree) {
    next_[node] = heads_[degree];
    previous_[node] = kNobody;
    if (heads_[degree] != kNobody) previous_[heads_[degree]] = node;
    heads_[degree] = node;
    least_ = std::min(least_, degree);
  }

  void remove(Index node, Index degree) {
    (previous_[node] == kNobody ? heads_[degree] : next_[previous_[node]]) = next_[node];
    if (next_[node] != kNobody) previous_[next_[node]] = previous_[node];
  }

  Index take_least() {
    while (heads_[least_] == kNobody) ++least_;
    const Index node = heads_[least_];
    remove(node, least_);
    return node;
  }

 private:
  std::vector<Index> heads_, next_, previous_;
  Index least_ = 0;
};

class Elimination {
 public:
  Elimination(const Index* crow, const Index* col, Index count)
      : nodes_(count), buckets_(count), follower_(count, kNobody), last_(count), seen_(count, kNobody), left_(count) {
    std::iota(last_.begin(), last_.end(), 0);
    // A hub would be visited at every step. It is left out, and eliminated last.
    const Index crowd = 16 + Index(10 * std::sqrt(count));
    for (Index i = 0; i < count; ++i) {
      if (crow[i + 1] - crow[i] <= crowd) continue;
      hubs_.push_back(i);
      nodes_[i].weight = 0;
      --left_;
    }
    pool_.reserve(2 * Size(crow[count]));
    for (Index i = 0; i < count; ++i) {
      Node& node = nodes_[i];
      node.start = pool_.size();
      if (!node.weight) continue;
      for (Index e = crow[i]; e < crow[i + 1]; ++e)
        if (col[e] != i && nodes_[col[e]].weight) pool_.push_back(col[e]);
      node.degree = node.length = pool_.size() - node.start;
      buckets_.insert(i, node.degree);
    }
  }

  void run(Index* order) {
    for (Size step = 0; left_ > 0; ++step) {
      heed_signals(step);
      const Index pivot = buckets_.take_least();
      form_element(pivot);
      count_outside(pivot);
      update_lists(pivot);
      merge_twins();
      finish_degrees(pivot);
      for (Index node = pivot; node != kNobody; node = follower_[node]) *order++ = node;
    }
    std::copy(hubs_.begin(), hubs_.end(), order);
  }

 private:
  Index* list(const Node& node) { return pool_.data() + node.start; }

  // `node`, and all that follow it, are eliminated right after `leader` and its followers.
  void append(Index leader, Index node) {
    follower_[last_[leader]] = node;
    last_[leader] = last_[node];
    nodes_[node].weight = nodes_[node].degree = 0;
  }

  // The pivot's members are its neighbours and the members of its elements, which it absorbs.
  void form_element(Index pivot) {
    Node& own = nodes_[pivot];
    left_ -= own.weight;
    own.weight = 0;
    members_.clear();
    auto admit = [&](Index candidate) {
      Node& node = nodes_[candidate];
      if (!node.weight || node.stamp == pivot) return;
      node.stamp = pivot;
      buckets_.remove(candidate, node.degree);
      members_.push_back(candidate);
    };
    for (Index s = 0; s < own.elements; ++s) {
      Node& element = nodes_[list(own)[s]];
      if (element.degree) std::for_each(list(element), list(element) + element.length, admit);
      element.degree = 0;
    }
    std::for_each(list(own) + own.elements, list(own) + own.length, admit);
  }

  void count_outside(Index pivot) {
    for (Index member : members_) {
      const Node& node = nodes_[member];
      for (Index s = 0; s < node.elements; ++s) {
        Node& element = nodes_[list(node)[s]];
        element.outside = (element.stamp == pivot ? element.outside : element.degree) - node.weight;
        element.stamp = pivot;
      }
    }
  }

  // Drops what the new element covers, and adds that element. A list never grows, since it reached the pivot somehow.
  void update_lists(Index pivot) {
    hashes_.clear();
    for (Index member : members_) {
      Node& node = nodes_[member];
      Index *items = list(node), kept = 0;
      Size degree = 0;
      std::uint32_t hash = 0;
      for (Index s = 0; s < node.elements; ++s) {
        Node& element = nodes_[items[s]];
        if (element.outside <= 0) element.degree = 0;
        if (!element.degree) continue;
        degree += element.outside;
        hash += items[kept++] = items[s];
      }
      const Index elements = kept;
      for (Index s = node.elements; s < node.length; ++s) {
        const Node& other = nodes_[items[s]];
        if (!other.weight || other.stamp == pivot) continue;
        degree += other.weight;
        hash += items[kept++] = items[s];
      }
      if (!kept) {  // the element is all that it has, so it causes no further fill
        left_ -= node.weight;
        append(pivot, member);
        continue;
      }
      items[kept] = items[elements];
      items[elements] = pivot;
      node.elements = elements + 1;
      node.length = kept + 1;
      node.degree = std::min<Size>(node.degree, degree);
      hashes_.push_back(std::uint64_t(hash) << 32 | member);
    }
  }

  bool have_equal_lists(const Node& first, const Node& second) {
    if (first.length != second.length || first.elements != second.elements) return false;
    ++comparisons_;
    std::for_each(list(first), list(first) + first.length, [&](Index item) { seen_[item] = comparisons_; });
    return std::all_of(list(second), list(second) + second.length,
                       [&](Index item) { return seen_[item] == comparisons_; });
  }

  void merge_twins() {
    std::sort(hashes_.begin(), hashes_.end());
    for (std::size_t a = 0; a < hashes_.size(); ++a)
      for (std::size_t b = a + 1; b < hashes_.size() && hashes_[a] >> 32 == hashes_[b] >> 32; ++b) {
        const Index first = Index(hashes_[a]), second = Index(hashes_[b]);
        if (!nodes_[first].weight) break;
        if (!nodes_[second].weight || !have_equal_lists(nodes_[first], nodes_[second])) continue;
        nodes_[first].weight += nodes_[second].weight;
        append(first, second);
      }
  }

  void finish_degrees(Index pivot) {
    Node& own = nodes_[pivot];
    own.start = pool_.size();
    own.degree = 0;
    for (Index member : members_) own.degree += nodes_[member].weight;
    for (Index member : members_) {
      Node& node = nodes_[member];
      if (!node.weight) continue;
      node.degree = std::min<Size>(Size(node.degree) + own.degree, left_) - node.weight;
      buckets_.insert(member, node.degree);
      pool_.push_back(member);
    }
    own.length = pool_.size() - own.start;
  }

  std::vector<Node> nodes_;
  Buckets buckets_;
  std::vector<Index> pool_, members_, hubs_, follower_, last_;
  std::vector<Size> seen_;
  std::vector<std::uint64_t> hashes_;  // a list's sum in the high half, and its node in the low
  Size comparisons_ = 0;
  Index left_;
};

}  // namespace

void minimum_degree(Array crow, Array col, Array order) {
  Elimination(crow.indices(), col.indices(), order.shape[0]).run(order.indices());
}

}  // namespace ft
