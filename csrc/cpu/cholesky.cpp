// The sparse factorisation A + shift I = L D L^T, by panels, each of which gathers the updates of earlier ones.
//
// The parent of column j is the first row under its diagonal in L. Row i of L is the part of that tree which lies on
// the paths from the entries of row i of A up to i. Subtrees do not touch each other, so threads take them apart.
#include <thread>
#include <utility>

#include "cpu/panels.h"

namespace ft {
namespace {

constexpr Index kNobody = -1;

// A symmetric pattern, in which row order[i] has the number i.
struct Renumbered {
  const Index *crow, *col, *order, *places;

  template <class Visit>
  FT_INLINE void each_entry(Index i, Visit visit) const {
    for (Index e = crow[order[i]]; e < crow[order[i] + 1]; ++e) visit(places[col[e]], e);
  }
};

std::vector<Index> elimination_tree(Renumbered matrix, Index n) {
  std::vector<Index> parent(n, kNobody), ancestor(n, kNobody);
  for (Index i = 0; i < n; ++i)
    matrix.each_entry(i, [&](Index j, Index) {
      while (j < i) {  // up to the root so far, with shortcuts left on the way
        const Index above = std::exchange(ancestor[j], i);
        if (above == kNobody) parent[j] = i;
        j = above == kNobody ? i : above;
      }
    });
  return parent;
}

// New numbers under which each subtree is a run that ends in its root.
std::vector<Index> postorder(const std::vector<Index>& parent) {
  const Index n = parent.size();
  std::vector<Index> sizes(n, 1), numbers(n), free_under(n);
  for (Index j = 0; j < n; ++j)
    if (parent[j] != kNobody) sizes[parent[j]] += sizes[j];
  for (Index j = n - 1, free_at_top = n; j >= 0; --j) {
    Index& end = parent[j] == kNobody ? free_at_top : free_under[parent[j]];
    free_under[j] = numbers[j] = end - 1;
    end -= sizes[j];
  }
  return numbers;
}

// The number of rows under the diagonal in each column of L.
std::vector<Index> column_counts(Renumbered matrix, const Index* parent, Index n) {
  std::vector<Index> counts(n), visitor(n, kNobody);
  for (Index i = 0; i < n; ++i) {
    heed_signals(i);
    matrix.each_entry(i, [&](Index j, Index) {
      for (; j < i && visitor[j] != i; j = parent[j]) {
        visitor[j] = i;
        ++counts[j];
      }
    });
  }
  return counts;
}

class Factorisation {
 public:
  Factorisation(Renumbered matrix, const double* entries, double shift, Panels panels, double* pivots, Index n)
      : matrix_(matrix),
        entries_(entries),
        shift_(shift),
        panels_(panels),
        pivots_(pivots),
        n_(n),
        owner_(n),
        above_(panels.count, kNobody),
        starts_(panels.count + 1),
        is_done_(panels.count) {}

  // Fills in each panel's rows, and lists for each the earlier panels that reach it.
  void find_rows(const Index* parent) {
    for (Size p = 0; p < panels_.count; ++p) std::fill_n(&owner_[panels_[p].first], panels_[p].width, p);
    std::vector<Index> filled(panels_.count), visitor(panels_.count, kNobody);
    for (Size p = 0; p < panels_.count; ++p) {
      heed_signals(p);
      const Panel target = panels_[p];
      const Index end = target.first + target.width;
      if (parent[end - 1] != kNobody) above_[p] = owner_[parent[end - 1]];
      for (Index i = target.first; i < end; ++i)
        matrix_.each_entry(i, [&](Index j, Index) {
          for (Index q = owner_[j]; q < p && visitor[q] != i; q = above_[q]) {
            if (visitor[q] < target.first) sources_.push_back({q, filled[q]});
            visitor[q] = i;
            panels_.rows[panels_.table[3 * q + 1] + filled[q]++] = i;
          }
        });
      starts_[p + 1] = sources_.size();
    }
  }

  void run() {
    const std::vector<Task> tasks = plan();
    std::atomic<std::size_t> next{0};
    // Tasks begin in order, and nothing is allocated inside one. So whatever a task waits for will be finished,
    // unless a signal ends them all.
    parallel_for(panels_.table[3 * panels_.count + 2] > 50000 ? context.threads : 1, 1, [&](Size, Size) {
      std::vector<Index> place_of(n_);
      for (std::size_t task; (task = next++) < tasks.size();)
        for (Index p = tasks[task].first; p < tasks[task].last; ++p) factor_panel(p, place_of.data());
    });
  }

 private:
  struct Source {
    Index panel, row;  // the first of its rows that lies in the target
  };
  struct Task {
    Index first, last;
  };

  // Whole subtrees with a small share of the work, and then the panels above them one by one.
  std::vector<Task> plan() const {
    std::vector<double> work(panels_.count);
    double total = 0;
    for (Size p = 0; p < panels_.count; ++p) {
      const double own = 100 + double(panels_[p].width) * panels_[p].height() * panels_[p].height();
      total += own;
      work[p] += own;
      if (above_[p] != kNobody) work[above_[p]] += work[p];
    }
    const double small = total / (32 * context.threads);
    std::vector<Task> tasks, upper;
    for (Index p = 0, first = 0; p < panels_.count; ++p) {
      if (above_[p] != kNobody && work[above_[p]] <= small) continue;
      (work[p] <= small ? tasks : upper).push_back({first, p + 1});
      first = p + 1;
    }
    tasks.insert(tasks.end(), upper.begin(), upper.end());
    return tasks;
  }

  void factor_panel(Index p, Index* place_of) {
    const Panel target = panels_[p];
    for (Index k = 0; k < target.width; ++k) place_of[target.first + k] = k;
    for (Index r = 0; r < target.below; ++r) place_of[target.rows[r]] = target.width + r;
    std::fill_n(target.values, target.height() * target.width, 0.0);
    for (Index k = 0; k < target.width; ++k) {
      target.column(k)[k] = shift_;
      matrix_.each_entry(target.first + k, [&](Index i, Index e) {
        if (i >= target.first + k) target.column(k)[place_of[i]] += entries_[e];
      });
    }
    for (Size s = starts_[p]; s < starts_[p + 1]; ++s) {
      heed_signals(s);
      while (!is_done_[sources_[s].panel].load(std::memory_order_acquire)) heed_signals(), std::this_thread::yield();
      update(target, panels_[sources_[s].panel], sources_[s].row, place_of);
    }
    factor_dense(target);
    is_done_[p].store(true, std::memory_order_release);
  }

  void update(const Panel& target, const Panel& source, Index row, const Index* place_of) const {
    Index end = row;
    while (end < source.below && source.rows[end] < target.first + target.width) ++end;
    for (; row + 4 <= end; row += 4) update_columns<4>(target, source, row, place_of);
    for (; row + 2 <= end; row += 2) update_columns<2>(target, source, row, place_of);
    if (row < end) update_columns<1>(target, source, row, place_of);
  }

  // target(i, j) -= sum over k of L(i, k) D(k) L(j, k), for Count of the source's rows j, and its rows i from there on.
  template <int Count>
  FT_INLINE void update_columns(const Panel& target, const Panel& source, Index row, const Index* place_of) const {
    constexpr int lanes = kLanes<double>;
    double factors[kPanelWidth][Count], *columns[Count];
    for (int c = 0; c < Count; ++c) {
      columns[c] = target.column(source.rows[row + c] - target.first);
      for (Index k = 0; k < source.width; ++k)
        factors[k][c] = pivots_[source.first + k] * source.column(k)[source.width + row + c];
    }
    for (Index i = row; i < source.below; i += 2 * lanes) {
      Doubles sums[Count][2] = {};
      const double* own = source.values + source.width + i;  // reading past a column is harmless: the array has room
      for (Index k = 0; k < source.width; ++k, own += source.height())
        for (int c = 0; c < Count; ++c) {
          sums[c][0] += factors[k][c] * load(own);
          sums[c][1] += factors[k][c] * load(own + lanes);
        }
      double products[Count][2 * lanes];
      std::memcpy(products, sums, sizeof sums);
      for (Index r = 0; r < std::min(2 * lanes, source.below - i); ++r) {
        const Index place = place_of[source.rows[i + r]];
        for (int c = 0; c < Count; ++c) columns[c][place] -= products[c][r];
      }
    }
  }

  void factor_dense(const Panel& panel) const {
    for (Index k = 0; k < panel.width; ++k) {
      double* __restrict own = panel.column(k);
      for (Index j = 0; j < k; ++j) {
        const double *earlier = panel.column(j), factor = pivots_[panel.first + j] * earlier[k];
        for (Size i = k; i < panel.height(); ++i) own[i] -= factor * earlier[i];
      }
      pivots_[panel.first + k] = own[k];
      const double inverse = 1 / own[k];
      for (Size i = k + 1; i < panel.height(); ++i) own[i] *= inverse;
    }
  }

  Renumbered matrix_;
  const double* entries_;
  double shift_;
  Panels panels_;
  double* pivots_;
  Index n_;
  std::vector<Index> owner_, above_;  // each column's panel, and each panel's parent
  std::vector<Size> starts_;          // of each panel's sources
  std::vector<Source> sources_;
  std::vector<std::atomic<bool>> is_done_;
};

}  // namespace

void plan_factor(Array crow, Array col, Array order, Array places, Array parents, Array table, Array count) {
  const Index n = order.shape[0];
  Index *old_numbers = order.indices(), *new_numbers = places.indices(), *parent = parents.indices();
  const Renumbered matrix{crow.indices(), col.indices(), old_numbers, new_numbers};
  for (Index i = 0; i < n; ++i) new_numbers[old_numbers[i]] = i;
  const std::vector<Index> tree = elimination_tree(matrix, n), numbers = postorder(tree);
  for (Index i = 0; i < n; ++i) {
    parent[numbers[i]] = tree[i] == kNobody ? kNobody : numbers[tree[i]];
    new_numbers[i] = numbers[new_numbers[i]];
    old_numbers[new_numbers[i]] = i;
  }

  const std::vector<Index> counts = column_counts(matrix, parent, n);
  Size* line = table.as<Size>();
  std::fill_n(line, 3, 0);
  for (Index j = 0; j < n; ++j) {
    const Size width = j + 1 - line[0];
    if (parent[j] == j + 1 && counts[j] == counts[j + 1] + 1 && width < kPanelWidth) continue;
    line[3] = j + 1;
    line[4] = line[1] + counts[j];
    line[5] = line[2] + width * (width + counts[j]);
    line += 3;
  }
  *count.as<Size>() = (line - table.as<Size>()) / 3;
}

void factorise(Array crow, Array col, Array entries, double shift, Array order, Array places, Array parents,
               Array table, Array rows, Array values, Array pivots) {
  expect_writes(values.pointer, values.shape[0] * sizeof(double));
  const Renumbered matrix{crow.indices(), col.indices(), order.indices(), places.indices()};
  Factorisation factorisation(matrix, entries.as<double>(), shift, {table, rows, values}, pivots.as<double>(),
                              order.shape[0]);
  factorisation.find_rows(parents.indices());
  factorisation.run();
}

}  // namespace ft
