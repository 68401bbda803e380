// Normals of a surface that is known by its points. torchft/ops/orientation.py has the formulas and the numbers.
#include <cmath>
#include <numeric>
#include <vector>

#include "cpu/parallel.h"

namespace ft {
namespace {

constexpr Size kGrain = 1024;

struct Tuning {
  double core, doubt, step, most_step, few_links, closure, depth, patience, rounds;
};

struct Triple {
  double x, y, z;

  Triple operator+(Triple b) const { return {x + b.x, y + b.y, z + b.z}; }
  Triple operator-(Triple b) const { return {x - b.x, y - b.y, z - b.z}; }
  Triple operator*(double b) const { return {x * b, y * b, z * b}; }
};

double dot(Triple a, Triple b) { return a.x * b.x + a.y * b.y + a.z * b.z; }
Triple cross(Triple a, Triple b) { return {a.y * b.z - a.z * b.y, a.z * b.x - a.x * b.z, a.x * b.y - a.y * b.x}; }
double over(double x) { return x > 0 ? 1 / x : 0; }
Triple unit(Triple a) { return a * over(std::sqrt(dot(a, a))); }

// The steps from one point to its neighbours.
class Steps {
 public:
  Steps(Array points, Array near, Array softening, double core)
      : k(near.shape[1]),
        directions(k),
        closeness(k),
        points_(points.as<Triple>()),
        near_(near.indices()),
        softening_(softening.as<double>()),
        core_(core) {}

  void from(Size i) {
    others = near_ + i * k;
    mean = 0;
    for (Size j = 0; j < k; ++j) {
      directions[j] = points_[others[j]] - points_[i];
      closeness[j] = dot(directions[j], directions[j]);
      mean += closeness[j];
    }
    mean /= k;
    for (Size j = 0; j < k; ++j) {
      const double softened = closeness[j] + softening_[i] * mean;
      directions[j] = directions[j] * std::sqrt(over(softened));
      closeness[j] = mean * over(softened + core_ * mean);
    }
  }

  const Size k;
  std::vector<Triple> directions;
  std::vector<double> closeness;
  const Index* others = nullptr;
  double mean = 0;  // of the squared lengths

 private:
  const Triple* points_;
  const Index* near_;
  const double* softening_;
  double core_;
};

// Calls body(i, steps) for each point.
template <class Body>
void for_points(Array points, Array near, Array softening, const Tuning& tuning, Body body) {
  parallel_for(points.shape[0], kGrain, [&](Size first, Size last) {
    Steps steps(points, near, softening, tuning.core);
    for (Size i = first; i < last; ++i) {
      steps.from(i);
      body(i, steps);
    }
  });
}

Triple longest(Triple a, Triple b, Triple c) {
  const Triple first = dot(a, a) >= dot(b, b) ? a : b;
  return dot(first, first) >= dot(c, c) ? first : c;
}

// The least eigenvector of the symmetric matrix with those rows, from the cubic's formula for the eigenvalues.
Triple least_direction(Triple a, Triple b, Triple c, double& thickness) {
  const double mean = (a.x + b.y + c.z) / 3;
  a.x -= mean, b.y -= mean, c.z -= mean;
  const double spread = std::sqrt((dot(a, a) + dot(b, b) + dot(c, c)) / 6);
  const double angle = std::acos(std::clamp(dot(a, cross(b, c)) * over(2 * spread * spread * spread), -1.0, 1.0)) / 3;
  const double most = 2 * spread * std::cos(angle), least = 2 * spread * std::cos(angle + 2 * kPi / 3);
  thickness = std::max(mean + least, 0.0) / (std::max(mean - least - most, 0.0) + 1e-7 * (mean + most) + 1e-300);
  a.x -= least, b.y -= least, c.z -= least;
  // The rows now span the plane. Where they span a line alone, any direction across it will do.
  const Triple normal = longest(cross(a, b), cross(b, c), cross(c, a));
  if (dot(normal, normal) > 1e-24 * mean * mean * mean * mean) return unit(normal);
  const Triple line = longest(a, b, c), across = longest(cross(line, {1, 0, 0}), cross(line, {0, 1, 0}), {});
  return dot(across, across) > 0 ? unit(across) : Triple{0, 0, 1};
}

struct Border {
  Index first, second;
  float votes, weight;
};

// Sums over its points, each times its area.
struct Patch {
  double area, units;
  Triple places, normals;
  double flux, hinted;

  void add(const Patch& other, double sign) {
    area += other.area, units += other.units, places = places + other.places;
    normals = normals + other.normals * sign, flux += sign * other.flux, hinted += sign * other.hinted;
  }
  double volume() const { return flux - dot(normals, places) * over(area); }
  double closure(double depth) const {
    const double closed = 1 - std::sqrt(dot(normals, normals)) * over(area);
    return closed > 1e-9 ? std::tanh(volume() * over(depth * units)) * closed * closed * closed : 0;
  }
};

// Where a patch goes in one round.
struct Move {
  Index parent;
  int sign;
};

// Leaves one border between any two of the `count` patches. `spare` is scratch memory.
void unite(std::vector<Border>& borders, std::vector<Border>& spare, Size count) {
  std::vector<Size> starts(count + 1), place(count, -1);
  for (const Border& border : borders) ++starts[border.first + 1];
  std::partial_sum(starts.begin(), starts.end(), starts.begin());
  spare.resize(borders.size());
  for (const Border& border : borders) spare[starts[border.first]++] = border;
  Size used = 0;
  for (const Border& border : spare) {
    Size& known = place[border.second];
    if (known >= 0 && borders[known].first == border.first)
      borders[known].votes += border.votes, borders[known].weight += border.weight;
    else
      borders[known = used++] = border;
  }
  borders.resize(used);
}

// Each patch's surest neighbour, with its confidence. Of equal borders the last wins, so that no cycle forms.
std::vector<Move> choices(const std::vector<Border>& borders, const std::vector<Patch>& patches, const Tuning& tuning,
                          std::vector<float>& confidence) {
  std::vector<Move> moves(patches.size());
  std::vector<float> closure(patches.size());
  for (std::size_t i = 0; i < patches.size(); ++i) closure[i] = float(patches[i].closure(tuning.depth));
  confidence.assign(patches.size(), -1);
  for (const auto& [a, b, votes, weight] : borders) {
    const float verdict = votes / (weight + float(tuning.few_links)) + float(tuning.closure) * closure[a] * closure[b];
    const float sure = std::abs(verdict) >= 0 ? std::abs(verdict) : 0;  // even a NaN must end in a merger
    const int sign = verdict < 0 ? -1 : 1;
    if (sure >= confidence[a]) confidence[a] = sure, moves[a] = {b, sign};
    if (sure >= confidence[b]) confidence[b] = sure, moves[b] = {a, sign};
  }
  return moves;
}

// Follows the choices that are sure enough to their roots, and numbers those. Returns how many there are.
Size settle(std::vector<Move>& moves, const std::vector<float>& confidence, double needed) {
  const Index count = Index(moves.size());
  for (Index i = 0; i < count; ++i)
    if (confidence[i] < needed) moves[i] = {i, 1};
  std::vector<Index> numbers(count), path;
  Index roots = 0;
  for (Index i = 0; i < count; ++i) {
    if (moves[moves[i].parent].parent == i && i <= moves[i].parent) moves[i] = {i, 1}, numbers[i] = roots++;
  }
  for (Index i = 0; i < count; ++i) {
    for (Index j = i; moves[moves[j].parent].parent != moves[j].parent; j = moves[j].parent) path.push_back(j);
    for (; !path.empty(); path.pop_back()) {
      Move& move = moves[path.back()];
      move = {moves[move.parent].parent, move.sign * moves[move.parent].sign};
    }
  }
  for (Move& move : moves) move.parent = numbers[move.parent];
  return roots;
}

// Boruvka's rounds. Returns the sign of each of the first patches.
std::vector<int> signs_of(std::vector<Border> borders, std::vector<Patch> patches, const Tuning& tuning) {
  std::vector<std::vector<Move>> rounds;
  std::vector<Border> spare;
  std::vector<float> confidence;
  for (int turn = 1; !borders.empty(); ++turn) {
    heed_signals();
    unite(borders, spare, patches.size());
    heed_signals();
    std::vector<Move> moves = choices(borders, patches, tuning, confidence);
    const double surest = *std::max_element(confidence.begin(), confidence.end());
    while (turn < tuning.rounds && std::pow(tuning.patience, turn) > surest) ++turn;
    std::vector<Patch> merged(settle(moves, confidence, turn < tuning.rounds ? std::pow(tuning.patience, turn) : 0));
    for (std::size_t i = 0; i < moves.size(); ++i) merged[moves[i].parent].add(patches[i], moves[i].sign);

    Size left = 0;
    for (const Border border : borders) {
      const Move a = moves[border.first], b = moves[border.second];
      borders[left] = {std::min(a.parent, b.parent), std::max(a.parent, b.parent), border.votes * a.sign * b.sign,
                       border.weight};
      left += a.parent != b.parent;
    }
    borders.resize(left);
    patches = std::move(merged);
    rounds.push_back(std::move(moves));
  }

  std::vector<int> signs;
  for (const Patch& piece : patches) signs.push_back(piece.volume() + piece.hinted < 0 ? -1 : 1);
  for (; !rounds.empty(); rounds.pop_back()) {
    std::vector<int> earlier;
    for (const Move& move : rounds.back()) earlier.push_back(move.sign * signs[move.parent]);
    signs = std::move(earlier);
  }
  return signs;
}

}  // namespace

void fit_planes(Array points, Array near, Array softening, Array numbers, int peers, Array normals, Array thickness,
                Array steepest) {
  for_points(points, near, softening, *numbers.as<Tuning>(), [&](Size i, const Steps& steps) {
    Triple a{}, b{}, c{};
    for (Size j = 0; j < steps.k; ++j) {
      const double closeness = std::min(steps.closeness[j], steps.closeness[peers - 1]);
      const Triple e = steps.directions[j] * (closeness * closeness);
      a = a + e * e.x, b = b + e * e.y, c = c + e * e.z;
    }
    const Triple normal = normals.as<Triple>()[i] = least_direction(a, b, c, thickness.as<double>()[i]);
    double most = 0;
    for (const Triple& e : steps.directions) most = std::max(most, std::abs(dot(e, normal)));
    steepest.as<double>()[i] = most;
  });
}

void orient_normals(Array points, Array near, Array softening, Array numbers, Array unsigned_normals, Array thickness,
                    Array hints, double inertia, Array out) {
  const Size n = points.shape[0], k = near.shape[1];
  const Tuning& tuning = *numbers.as<Tuning>();
  const Triple *places = points.as<Triple>(), *normals = unsigned_normals.as<Triple>();
  std::vector<double> trust(n);
  for (Size i = 0; i < n; ++i) trust[i] = std::exp(-tuning.doubt * thickness.as<double>()[i]);

  std::vector<Border> borders(n * k);
  std::vector<Patch> patches(n);
  for_points(points, near, softening, tuning, [&](Size i, const Steps& steps) {
    const double area = steps.mean,
                 scale = k * over(std::accumulate(steps.closeness.begin(), steps.closeness.end(), 0.0));
    const Triple normal = normals[i], flux = normal * area;
    patches[i] = {area, area * std::sqrt(area), places[i] * area,
                  flux, dot(flux, places[i]),   dot(flux, hints.as<Triple>()[i])};
    for (Size j = 0; j < k; ++j) {
      const Index other = steps.others[j];
      const double rise = dot(steps.directions[j], normal), other_rise = dot(steps.directions[j], normals[other]);
      const double across = dot(normal, normals[other]) - rise * other_rise;
      const double slope = (across < 0 ? rise - other_rise : rise + other_rise) / (2 * tuning.step);
      const double vote = across * (1 - std::min(slope * slope, tuning.most_step)) - rise * other_rise;
      const double weight = scale * steps.closeness[j];
      borders[i * k + j] = {std::min(Index(i), other), std::max(Index(i), other),
                            float(weight * vote * trust[i] * trust[other]), float(weight)};
    }
  });

  const std::vector<int> signs = signs_of(std::move(borders), std::move(patches), tuning);
  for_points(points, near, softening, tuning, [&](Size i, const Steps& steps) {
    Triple field = normals[i] * (signs[i] * k * inertia);
    for (Size j = 0; j < k; ++j) {
      const Triple e = steps.directions[j], other = normals[steps.others[j]] * signs[steps.others[j]];
      field = field + other - e * (3 * dot(e, other));
    }
    out.as<Triple>()[i] = unit(field);
  });
}

}  // namespace ft
