// Kernel sums over the pairs within a radius. Both sets of points come sorted in space.
// A tile of rows lies along SIMD lanes. A tree of boxes finds the points near it, and each is broadcast against it.
#include "cpu/parallel.h"
// After the vector overloads, which the profiles call.
#include "common/profiles.h"

namespace ft {
namespace {

constexpr int kVectors = kBytes == 64 ? 2 : 3;  // vectors of rows in a tile
constexpr int kTabulated = 6;                   // the kind after those of with_profile
constexpr Size kLeaf = 16, kBranches = 4;       // of the tree
constexpr Size kRun = 128;                      // near points that are gathered before they are used

#define EACH(r) _Pragma("GCC unroll 8") for (int r = 0; r < kVectors; ++r)

struct Box {
  double low[3] = {HUGE_VAL, HUGE_VAL, HUGE_VAL}, high[3] = {-HUGE_VAL, -HUGE_VAL, -HUGE_VAL};

  void add(const double* least, const double* greatest) {
    for (int a = 0; a < 3; ++a) low[a] = std::min(low[a], least[a]), high[a] = std::max(high[a], greatest[a]);
  }
  FT_INLINE double squared_gap(const double* least, const double* greatest) const {
    double sum = 0;
    for (int a = 0; a < 3; ++a) {
      const double gap = larger(larger(low[a] - greatest[a], least[a] - high[a]), 0.0);
      sum += gap * gap;
    }
    return sum;
  }
};

// Boxes around runs of consecutive points, around runs of those boxes, and so on.
class BoxTree {
 public:
  BoxTree(const double* points, Size count) : levels_(1, std::vector<Box>(pieces_of(count, kLeaf))) {
    parallel_for(count, kLeaf << 10, [&](Size first, Size last) {
      for (Size j = first; j < last; ++j) levels_[0][j / kLeaf].add(points + 3 * j, points + 3 * j);
    });
    while (levels_.back().size() > 1) {
      std::vector<Box> above(pieces_of(levels_.back().size(), kBranches));
      for (size_t i = 0; i < levels_.back().size(); ++i)
        above[i / kBranches].add(levels_.back()[i].low, levels_.back()[i].high);
      levels_.push_back(std::move(above));
    }
  }

  // Calls visit(leaf) for each leaf that comes within the radius of the box.
  template <class Visit>
  void near(const Box& box, double squared_radius, Visit& visit) const {
    descend(levels_.size() - 1, 0, box, squared_radius, visit);
  }

 private:
  template <class Visit>
  void descend(size_t level, Size node, const Box& box, double squared_radius, Visit& visit) const {
    if (!(box.squared_gap(levels_[level][node].low, levels_[level][node].high) < squared_radius)) return;
    if (!level) return visit(node);
    const Size end = std::min<Size>((node + 1) * kBranches, levels_[level - 1].size());
    for (Size child = node * kBranches; child < end; ++child) descend(level - 1, child, box, squared_radius, visit);
  }

  std::vector<std::vector<Box>> levels_;
};

// Cubic pieces in the distance, lowest power first.
template <class T>
struct Tabulated {
  const T* table;
  Size pieces;
  T rate;

  template <bool Slope>
  FT_INLINE Vec<T> evaluate(Vec<T> r) const {
    const Vec<T> places = smaller(r * rate, splat(T(pieces)));
    Vec<T> t, c[4];
    for (int lane = 0; lane < kLanes<T>; ++lane) {
      const int piece = std::min(int(places[lane]), int(pieces - 1));
      t[lane] = places[lane] - piece;
      for (int power = 0; power < 4; ++power) c[power][lane] = table[4 * piece + power];
    }
    return Slope ? (c[1] + t * (2 * c[2] + 3 * t * c[3])) * rate : c[0] + t * (c[1] + t * (c[2] + t * c[3]));
  }
  FT_INLINE Vec<T> value(Vec<T> s) const { return evaluate<false>(root(s)); }
  FT_INLINE Vec<T> slope(Vec<T> s) const { return s > 0 ? evaluate<true>(root(s)) / (2 * root(s)) : Vec<T>{}; }
};

// One tile of rows, and the run of near points in hand. Coordinates count from the tile's corner.
template <class T, class Profile>
struct Tile {
  using V = Vec<T>;
  static constexpr Size kRows = kVectors * kLanes<T>;
  Profile profile;
  const T* polynomial;  // in 1 - s / radius^2, highest power first; it is taken off the profile
  Size terms;
  T squared_radius;
  V rows[3][kVectors];
  T near[3][kRun + kLeaf];
  Size ids[kRun + kLeaf], count = 0;

  // The kernel between the rows and near point j, or its derivative in the squared distance.
  template <bool Slope>
  FT_INLINE void evaluate(Size j, V* out) const {
    V s[kVectors] = {}, u[kVectors], value[kVectors] = {}, slope[kVectors] = {};
    for (int a = 0; a < 3; ++a) EACH(r) s[r] += (rows[a][r] - near[a][j]) * (rows[a][r] - near[a][j]);
    const T rate = 1 / squared_radius;
    EACH(r) u[r] = 1 - s[r] * rate;
    for (Size term = 0; term < terms; ++term) EACH(r) {
        if constexpr (Slope) slope[r] = slope[r] * u[r] + value[r];
        value[r] = value[r] * u[r] + polynomial[term];
      }
    EACH(r) out[r] = u[r] > 0 ? (Slope ? profile.slope(s[r]) + slope[r] * rate : profile.value(s[r]) - value[r]) : V{};
  }

  // Calls use() on each run of the points of y that may be within the radius of rows first..last of x.
  template <class Use>
  void for_runs(const double* x, Size first, Size last, const double* y, Size m, const BoxTree& tree, Use use) {
    Box box;
    for (Size i = first; i < last; ++i) box.add(x + 3 * i, x + 3 * i);
    for (int a = 0; a < 3; ++a)
      for (Size i = 0; i < kRows; ++i)
        rows[a][i / kLanes<T>][i % kLanes<T>] = T(x[3 * std::min(first + i, last - 1) + a] - box.low[a]);
    auto gather = [&](Size leaf) {
      Size held = count;
      for (Size j = leaf * kLeaf; j < std::min(m, (leaf + 1) * kLeaf); ++j) {
        for (int a = 0; a < 3; ++a) near[a][held] = T(y[3 * j + a] - box.low[a]);
        ids[held] = j;
        held += box.squared_gap(y + 3 * j, y + 3 * j) < squared_radius;
      }
      count = held;
      if (count >= kRun) heed_signals(), use(), count = 0;
    };
    tree.near(box, squared_radius, gather);
    use(), count = 0;
  }

  // Adds the run's share to sums (c, kVectors).
  void add_products(const T* v, Size c, V* sums) const {
    V values[kRun + kLeaf][kVectors];
    for (Size j = 0; j < count; ++j) evaluate<false>(j, values[j]);
    for (Size column = 0; column < c; ++column) {
      V partial[kVectors] = {};
      for (Size j = 0; j < count; ++j) EACH(r) partial[r] += values[j][r] * v[ids[j] * c + column];
      EACH(r) sums[column * kVectors + r] += partial[r];
    }
  }

  // Adds the run's share of the gradient to sums (3, kVectors). `incoming` is (c, kVectors).
  void add_slopes(const T* v, Size c, const V* incoming, V* sums) const {
    V weights[kRun + kLeaf][kVectors];
    for (Size j = 0; j < count; ++j) evaluate<true>(j, weights[j]);
    V partial[3][kVectors] = {};
    for (Size j = 0; j < count; ++j) {
      V weight[kVectors] = {};
      for (Size column = 0; column < c; ++column)
        EACH(r) weight[r] += incoming[column * kVectors + r] * v[ids[j] * c + column];
      EACH(r) weight[r] *= weights[j][r];
      for (int a = 0; a < 3; ++a) EACH(r) partial[a][r] += weight[r] * (rows[a][r] - near[a][j]);
    }
    for (int a = 0; a < 3; ++a) EACH(r) sums[a * kVectors + r] += 2 * partial[a][r];
  }
};

// Calls body(tile, first, last) for each tile of n rows.
template <class T, class Body>
void for_tiles(int kind, double radius, Array table, Array polynomial, Size n, Body body) {
  auto run = [&](auto profile) {
    using Own = Tile<T, decltype(profile)>;
    parallel_for(n, 8 * Own::kRows, [&](Size begin, Size end) {
      Own tile{profile, polynomial.as<T>(), polynomial.shape[0], T(radius * radius)};
      for (Size first = begin; first < end; first += Own::kRows) body(tile, first, std::min(end, first + Own::kRows));
    });
  };
  if (kind == kTabulated) return run(Tabulated<T>{table.as<T>(), table.shape[0], T(table.shape[0] / radius)});
  with_profile<T>(kind, [&](auto tag) { run(typename decltype(tag)::Type(T(1))); });
}

}  // namespace

void nearby_sum(int kind, double radius, Array table, Array polynomial, Array x, Array y, Array v, Array out) {
  const Size m = y.shape[0], c = v.shape[1];
  const BoxTree tree(y.as<double>(), m);
  with_type(v, [&](auto zero) {
    using T = decltype(zero);
    for_tiles<T>(kind, radius, table, polynomial, x.shape[0], [&](auto& tile, Size first, Size last) {
      std::vector<Vec<T>> sums(c * kVectors);
      tile.for_runs(x.as<double>(), first, last, y.as<double>(), m, tree,
                    [&] { tile.add_products(v.as<T>(), c, sums.data()); });
      const T* flat = reinterpret_cast<const T*>(sums.data());
      for (Size i = first; i < last; ++i)
        for (Size column = 0; column < c; ++column) out.as<T>()[i * c + column] = flat[column * tile.kRows + i - first];
    });
  });
}

void nearby_slopes(int kind, double radius, Array table, Array polynomial, Array x, Array y, Array v, Array g,
                   Array out) {
  const Size m = y.shape[0], c = v.shape[1];
  const BoxTree tree(y.as<double>(), m);
  with_type(v, [&](auto zero) {
    using T = decltype(zero);
    for_tiles<T>(kind, radius, table, polynomial, x.shape[0], [&](auto& tile, Size first, Size last) {
      std::vector<Vec<T>> incoming(c * kVectors);
      T* flat = reinterpret_cast<T*>(incoming.data());
      for (Size i = first; i < last; ++i)
        for (Size column = 0; column < c; ++column) flat[column * tile.kRows + i - first] = g.as<T>()[i * c + column];
      Vec<T> sums[3 * kVectors] = {};
      tile.for_runs(x.as<double>(), first, last, y.as<double>(), m, tree,
                    [&] { tile.add_slopes(v.as<T>(), c, incoming.data(), sums); });
      for (Size i = 0; i < last - first; ++i)
        for (int a = 0; a < 3; ++a)
          out.as<double>()[3 * (first + i) + a] = sums[a * kVectors + i / kLanes<T>][i % kLanes<T>];
    });
  });
}

}  // namespace ft
