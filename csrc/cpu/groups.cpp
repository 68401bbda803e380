// Groups of like patches in images and volumes: finding them, and shrinking each as a whole.
// torchft/ops/groups.py has the formulas. A patch has 64 samples: 8 x 8, or 4 x 4 x 4.
#include <limits>

#include "cpu/parallel.h"

namespace ft {
namespace {

constexpr int kSamples = 64, kMostMembers = 32;

// The rows of a patch with that `Side`, as offsets from its corner.
template <int Side>
struct Runs {
  static constexpr int kCount = kSamples / Side;
  Size offsets[kCount];
  Runs(Size height, Size width) {
    for (int run = 0; run < kCount; ++run) offsets[run] = (run / Side * height + run % Side) * width;
  }
};

// The nearest patches so far, in order. Of two that tie, the earlier stays ahead.
template <class T>
struct Nearest {
  T distances[kMostMembers];
  Index* corners;
  int count;

  Nearest(Index* corners, int count, Index own) : corners(corners), count(count) {
    std::fill(distances, distances + count, std::numeric_limits<T>::infinity());
    std::fill(corners, corners + count, own);
    distances[0] = -1;
  }
  T worst() const { return distances[count - 1]; }
  void offer(T distance, Index corner) {
    if (!(distance < worst()) || corner == corners[0]) return;
    int place = count - 1;
    for (; distances[place - 1] > distance; --place)
      distances[place] = distances[place - 1], corners[place] = corners[place - 1];
    distances[place] = distance, corners[place] = corner;
  }
};

// Compares a patch with a vector's worth of neighbours along a row, in four such rows at once.
template <class T, int Side, bool Whole>
void compare(const T* image, const Runs<Side>& runs, Size own, const Size* starts, const Size* counts,
             Nearest<T>& nearest) {
  Vec<T> sums[4] = {};
  for (Size run : runs.offsets) {
    const T *ours = image + own + run, *theirs[4];
    for (int k = 0; k < 4; ++k) theirs[k] = image + starts[k] + run;
#pragma GCC unroll 8
    for (int x = 0; x < Side; ++x) {
      const Vec<T> value = splat(ours[x]);
#pragma GCC unroll 4
      for (int k = 0; k < 4; ++k) {
        const Vec<T> step = value - (Whole ? load(theirs[k] + x) : load(theirs[k] + x, counts[k]));
        sums[k] += step * step;
      }
    }
  }
  for (int k = 0; k < 4; ++k)
    if (any_at_most(sums[k], splat(nearest.worst())))
      for (Size lane = 0; lane < counts[k]; ++lane) nearest.offer(sums[k][lane], Index(starts[k] + lane));
}

template <class T, int Side>
void match(Array images, Array corners, Array window, Array out) {
  const Size height = images.shape[2], width = images.shape[3], plane = height * width, count = corners.shape[0];
  const Size places[3] = {images.shape[1] - (Side == 4 ? 3 : 0), height - Side + 1, width - Side + 1};
  const Index* spans = window.indices();
  const Runs<Side> runs(height, width);
  parallel_for(images.shape[0] * count, 32, [&](Size first, Size last) {
    std::vector<Size> starts, counts;
    for (Size task = first; task < last; ++task) {
      const Size own = corners.indices()[task % count], at[3] = {own / plane, own / width % height, own % width};
      Size from[3];
      for (int a = 0; a < 3; ++a) from[a] = std::clamp<Size>(at[a] - spans[a] / 2, 0, places[a] - spans[a]);
      starts.clear(), counts.clear();
      // Rows go outward from the middle: near patches tend to be alike, and then few later ones get in.
      for (Size z = 0; z < spans[0]; ++z)
        for (Size turn = 0; turn < spans[1]; ++turn)
          for (Size x = 0; x < spans[2]; x += kLanes<T>) {
            const Size y = spans[1] / 2 + (turn % 2 ? -(turn + 1) / 2 : turn / 2);
            starts.push_back((from[0] + z) * plane + (from[1] + y) * width + from[2] + x);
            counts.push_back(std::min<Size>(kLanes<T>, spans[2] - x));
          }
      while (starts.size() % 4) starts.push_back(starts[0]), counts.push_back(0);
      const T* image = images.as<T>() + task / count * images.shape[1] * plane;
      Nearest<T> nearest(out.indices() + task * out.shape[2], int(out.shape[2]), Index(own));
      for (std::size_t k = 0; k < starts.size(); k += 4)
        spans[2] % kLanes<T> ? compare<T, Side, false>(image, runs, own, &starts[k], &counts[k], nearest)
                             : compare<T, Side, true>(image, runs, own, &starts[k], &counts[k], nearest);
    }
  });
}

// A patch as a matrix of `Rows` x `Columns`, and the change of basis X -> left X right.
template <class T, int Side>
struct Basis {
  static constexpr int Rows = Side, Columns = kSamples / Side;
  static constexpr int Lanes = std::min(Columns, kLanes<T>), Parts = Columns / Lanes;
  using V = typename Vector<T, Lanes * sizeof(T)>::Type;
  T left[Rows * Rows];
  V right[Columns * Parts];

  explicit Basis(const T* packed) {
    std::memcpy(left, packed, sizeof left);
    std::memcpy(right, packed + Rows * Rows, sizeof right);
  }

  FT_INLINE void apply(T* patch) const {
    for (int part = 0; part < Parts; ++part) {
      V middle[Rows] = {};
      for (int k = 0; k < Columns; ++k)
#pragma GCC unroll 8
        for (int r = 0; r < Rows; ++r) middle[r] += patch[r * Columns + k] * right[k * Parts + part];
      std::memcpy(halfway[part], middle, sizeof middle);
    }
    for (int part = 0; part < Parts; ++part) {
      V result[Rows] = {};
      for (int k = 0; k < Rows; ++k)
#pragma GCC unroll 8
        for (int r = 0; r < Rows; ++r) result[r] += left[r * Rows + k] * halfway[part][k];
#pragma GCC unroll 8
      for (int r = 0; r < Rows; ++r) std::memcpy(patch + r * Columns + part * Lanes, &result[r], sizeof(V));
    }
  }
  mutable V halfway[Parts][Rows];
};

// One level of the Haar transform across the members, in place. It is its own inverse.
template <class T>
FT_INLINE void butterflies(T* group, int members, int gap) {
  for (int k = 0; k < members; k += 2 * gap)
    for (int s = 0; s < kSamples; s += kLanes<T>) {
      T *first = group + k * kSamples + s, *second = first + gap * kSamples;
      const Vec<T> a = load(first) * T(0.7071067811865476), b = load(second) * T(0.7071067811865476);
      store(first, a + b), store(second, a - b);
    }
}

template <class T, int Side>
struct Shrinker {
  Runs<Side> runs;
  Basis<T, Side> forward, inverse;
  const T* taper;
  int members;
  T threshold;

  void analyse(const T* image, const Index* corners, T* group) const {
    for (int k = 0; k < members; ++k)
      for (int run = 0; run < runs.kCount; ++run)
        std::memcpy(group + k * kSamples + run * Side, image + corners[k] + runs.offsets[run], Side * sizeof(T));
    for (int gap = 1; gap < members; gap *= 2) butterflies(group, members, gap);
    for (int k = 0; k < members; ++k) forward.apply(group + k * kSamples);
  }

  // Returns the sum of the squared gains. The group's mean passes as it is.
  T shrink(T* group, const T* pilot, T variance) const {
    const T mean = group[0], rate = 1 / (threshold * threshold * variance);
    group[0] = 0;
    Vec<T> kept{};
    for (int s = 0; s < members * kSamples; s += kLanes<T>) {
      const Vec<T> value = load(group + s), judged = pilot ? load(pilot + s) : value;
      Vec<T> odds = judged * judged * rate;
      if (!pilot) odds = smaller(odds, splat(T(100))), odds *= odds, odds *= odds, odds *= odds;
      const Vec<T> gain = odds / (1 + odds);
      kept += gain * gain;
      store(group + s, value * gain);
    }
    group[0] = mean;
    return 1 + lane_sum<T>(kept);
  }

  void run(const T* image, const T* guide, T variance, const Index* corners, T* sums, T* weights) const {
    alignas(64) T group[kMostMembers * kSamples], pilot[kMostMembers * kSamples], shares[kSamples];
    analyse(image, corners, group);
    if (guide != image) analyse(guide, corners, pilot), pilot[0] = 0;
    const T weight = 1 / (variance * shrink(group, guide != image ? pilot : nullptr, variance));
    for (int s = 0; s < kSamples; ++s) shares[s] = weight * taper[s];
    for (int k = 0; k < members; ++k) inverse.apply(group + k * kSamples);
    for (int gap = members / 2; gap >= 1; gap /= 2) butterflies(group, members, gap);
    using Run = typename Vector<T, Side * sizeof(T)>::Type;
    for (int k = 0; k < members; ++k)
      for (int run = 0; run < runs.kCount; ++run) {
        Run share, value, sum, total;
        const Size place = corners[k] + runs.offsets[run];
        std::memcpy(&share, shares + run * Side, sizeof(Run)),
            std::memcpy(&value, group + k * kSamples + run * Side, sizeof(Run));
        std::memcpy(&sum, sums + place, sizeof(Run)), std::memcpy(&total, weights + place, sizeof(Run));
        sum += share * value, total += share;
        std::memcpy(sums + place, &sum, sizeof(Run)), std::memcpy(weights + place, &total, sizeof(Run));
      }
  }
};

template <class T, int Side>
void shrink(Array images, Array guide, Array variance, Array groups, Array bands, Array bases, Array taper, T threshold,
            Array out) {
  const Size count = images.shape[0], size = images.shape[1] * images.shape[2] * images.shape[3];
  const Size references = groups.shape[1], members = groups.shape[2], sharing = count / groups.shape[0];
  std::vector<T> weights(count * size);
  std::fill(out.as<T>(), out.as<T>() + count * size, T(0));
  // Bands that are not neighbours write to no common sample, so the even ones go first, and then the odd ones.
  for (Size parity = 0; parity < 2; ++parity) {
    const Size each = (bands.shape[0] - parity) / 2;
    parallel_for(count * each, 1, [&](Size task, Size) {
      const Size b = task / each, band = task % each * 2 + parity;
      const Shrinker<T, Side> shrinker{Runs<Side>(images.shape[2], images.shape[3]),
                                       Basis<T, Side>(bases.as<T>()),
                                       Basis<T, Side>(bases.as<T>() + bases.shape[1]),
                                       taper.as<T>(),
                                       int(members),
                                       threshold};
      for (Size r = bands.indices()[band]; r < bands.indices()[band + 1]; ++r)
        shrinker.run(images.as<T>() + b * size, guide.as<T>() + b * size, variance.as<T>()[b * references + r],
                     groups.indices() + (b / sharing * references + r) * members, out.as<T>() + b * size,
                     &weights[b * size]);
    });
  }
  for (Size i = 0; i < count * size; ++i) out.as<T>()[i] /= weights[i];
}

}  // namespace

void match_patches(Array images, Array corners, Array window, int side, Array out) {
  with_type(images, [&](auto zero) {
    using T = decltype(zero);
    (side == 4 ? match<T, 4> : match<T, 8>)(images, corners, window, out);
  });
}

void shrink_groups(Array images, Array guide, Array variance, Array groups, Array bands, Array bases, Array taper,
                   int side, double threshold, Array out) {
  with_type(images, [&](auto zero) {
    using T = decltype(zero);
    (side == 4 ? shrink<T, 4> : shrink<T, 8>)(images, guide, variance, groups, bands, bases, taper, T(threshold), out);
  });
}

}  // namespace ft
