// Crisp cells on a graph, as linalg/cells.py describes them. Every choice here is the same as there, to the bit.
#include <cmath>
#include <numeric>

#include "cpu/parallel.h"

namespace ft {
namespace {

constexpr Size kRows = 4096;  // in one thread's share

std::int32_t bits_of(float value) {
  std::int32_t bits;
  std::memcpy(&bits, &value, sizeof bits);
  return bits;
}

// The members of each group, in order: a counting sort of those items that `is_listed`.
struct Groups {
  std::vector<Index> starts, members;

  template <class Listed>
  Groups(const Index* group, Size items, Size count, Listed is_listed) : starts(count + 2), members(items) {
    for (Size i = 0; i < items; ++i) starts[group[i] + 2] += is_listed(i);
    std::partial_sum(starts.begin(), starts.end(), starts.begin());
    for (Size i = 0; i < items; ++i)
      if (is_listed(i)) members[starts[group[i] + 1]++] = i;
  }
};

// Within each piece, clears the flag of all but the `allowed(piece)` best of those that `is_listed`.
template <class Listed, class Allowed>
void keep_best(const Index* piece, Size n, Size pieces, const float* scores, Listed is_listed, Allowed allowed,
               char* flags) {
  const Groups groups(piece, n, pieces, is_listed);
  std::vector<std::int64_t> keys;
  for (Size p = 0; p < pieces; ++p) {
    const Size first = groups.starts[p], size = groups.starts[p + 1] - first, kept = allowed(p);
    if (size <= kept) continue;
    keys.resize(size);
    for (Size s = 0; s < size; ++s) {
      const Index i = groups.members[first + s];
      keys[s] = (std::int64_t(INT32_MAX - bits_of(scores[i])) << 32) + i;
    }
    std::nth_element(keys.begin(), keys.begin() + kept, keys.end());
    for (Size s = kept; s < size; ++s) flags[Index(keys[s])] = false;
  }
}

}  // namespace

void positive_links(Array crow, Array col, Array values, Array offsets, Array out_crow, Array out_col, Array weights) {
  const Index *rows = crow.indices(), *columns = col.indices(), *shapes = offsets.indices();
  expect_writes(out_col.pointer, col.shape[0] * sizeof(Index));
  expect_writes(weights.pointer, col.shape[0] * sizeof(float));
  with_type(values, [&](auto zero) {
    using T = decltype(zero);
    const T* entries = values.as<T>();
    Index count = out_crow.indices()[0] = 0;
    for (Size shape = 0; shape + 1 < offsets.shape[0]; ++shape) {
      T greatest = 0;
      for (Index i = shapes[shape]; i < shapes[shape + 1]; ++i)
        for (Index e = rows[i]; e < rows[i + 1]; ++e) greatest = std::max(greatest, columns[e] == i ? 0 : -entries[e]);
      for (Index i = shapes[shape]; i < shapes[shape + 1]; ++i) {
        for (Index e = rows[i]; e < rows[i + 1]; ++e) {
          out_col.indices()[count] = columns[e];
          weights.as<float>()[count] = columns[e] == i ? 0 : -entries[e] / greatest;
          count += columns[e] == i || entries[e] < 0;
        }
        out_crow.indices()[i + 1] = count;
      }
    }
  });
}

void connected_pieces(Array crow, Array col, Array out) {
  const Size n = out.shape[0];
  const Index *rows = crow.indices(), *columns = col.indices();
  Index* root = out.indices();
  std::iota(root, root + n, 0);
  auto find = [&](Index i) {
    while (root[i] != i) i = root[i] = root[root[i]];
    return i;
  };
  for (Index i = 0; i < n; ++i)
    for (Index e = rows[i]; e < rows[i + 1]; ++e) {
      if (columns[e] >= i) continue;
      const Index own = find(i), other = find(columns[e]);
      root[std::max(own, other)] = std::min(own, other);
    }
  // A point's root is never a later point, and so has its number already.
  for (Index i = 0, pieces = 0; i < n; ++i) root[i] = root[i] == i ? pieces++ : root[root[i]];
}

void choose_cells(Array crow, Array col, Array weights, Array mass, Array piece, Array luck, Array grip, Array eligible,
                  Array spare, double by_luck, double weak, Array joined) {
  const Size n = mass.shape[0];
  const Index *rows = crow.indices(), *columns = col.indices(), *lucks = luck.indices();
  const float *w = weights.as<float>(), *m = mass.as<float>(), rate = by_luck;
  Buffer<float> thinness(n), scores(n);
  parallel_for(n, kRows, [&](Size first, Size last) {
    for (Size i = first; i < last; ++i) {
      double degree = 0;
      for (Index e = rows[i]; e < rows[i + 1]; ++e) degree += columns[e] == i ? 0 : w[e];
      thinness[i] = degree > 0 ? 1 / degree : 0;
    }
  });

  Index* choice = joined.indices();
  parallel_for(n, kRows, [&](Size first, Size last) {
    for (Size i = first; i < last; ++i) {
      std::int64_t best = i;
      const float least = grip.shape[0] ? weak * grip.as<float>()[i] : 0;
      for (Index e = rows[i]; e < rows[i + 1]; ++e) {
        const Index j = columns[e];
        const float score = w[e] * (thinness[i] + thinness[j]) / (m[i] + m[j]) * (1 + rate * (lucks[i] ^ lucks[j]));
        best = std::max(best, j == i || w[e] < least ? 0 : (std::int64_t(bits_of(score)) << 32) + j);
      }
      const std::int32_t bits = best >> 32;
      choice[i] = Index(best);
      std::memcpy(&scores[i], &bits, sizeof bits);
    }
  });

  std::vector<char> leaves(n);
  auto is_paired = [&](Index i) { return choice[choice[i]] == i; };
  parallel_for(n, kRows, [&](Size first, Size last) {
    for (Index i = first; i < last; ++i) leaves[i] = is_paired(i) ? i > choice[i] : is_paired(choice[i]);
  });
  auto narrow = [&](auto is_listed, Array most) {
    auto allowed = [&](Size p) { return most.as<std::int64_t>()[p]; };
    keep_best(piece.indices(), n, most.shape[0], scores, is_listed, allowed, leaves.data());
  };
  narrow([](Size) { return true; }, eligible);
  narrow([&](Size i) { return bool(leaves[i]); }, spare);
  for (Index i = 0; i < n; ++i) choice[i] = leaves[i] ? choice[i] : i;
}

void contract_links(Array crow, Array col, Array weights, Array parent, Array out_crow, Array out_col, Array out) {
  const Size count = out_crow.shape[0] - 1;
  const Index *rows = crow.indices(), *columns = col.indices(), *parents = parent.indices();
  const Groups children(parents, parent.shape[0], count, [](Size) { return true; });
  expect_writes(out_col.pointer, col.shape[0] / 2 * sizeof(Index));
  expect_writes(out.pointer, col.shape[0] / 2 * sizeof(float));
  std::vector<Index> place(count, -1);  // of each column in the result, the last time that a row had it
  std::vector<double> sums;
  Index end = out_crow.indices()[0] = 0;
  for (Size cell = 0; cell < count; ++cell) {
    heed_signals(cell);
    const Index start = end;
    sums.clear();
    for (Index s = children.starts[cell]; s < children.starts[cell + 1]; ++s) {
      const Index i = children.members[s];
      for (Index e = rows[i]; e < rows[i + 1]; ++e) {
        const Index other = parents[columns[e]];
        if (place[other] < start) {
          out_col.indices()[end] = other;
          place[other] = end++;
          sums.push_back(0);
        }
        sums[place[other] - start] += other == cell ? 0 : weights.as<float>()[e];
      }
    }
    std::copy(sums.begin(), sums.end(), out.as<float>() + start);
    out_crow.indices()[cell + 1] = end;
  }
}

}  // namespace ft
