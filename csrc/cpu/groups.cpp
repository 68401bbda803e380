// Shrinks groups of like patches, and the backward of that. torchft/ops/groups.py has the formulas.
#include <utility>

#include "cpu/patch.h"

namespace ft {
namespace {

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

#ifdef __AVX512F__
// A row of 8 floats fills only half a vector, so two rows share one.
template <>
struct Basis<float, 8> {
  Floats left[4][8], right[8];

  explicit Basis(const float* packed) {
    for (int k = 0; k < 8; ++k)
      for (int lane = 0; lane < 16; ++lane) {
        right[k][lane] = packed[kSamples + 8 * k + lane % 8];
        for (int pair = 0; pair < 4; ++pair) left[pair][k][lane] = packed[8 * (2 * pair + lane / 8) + k];
      }
  }

  FT_INLINE void apply(float* patch) const {
    const Vec<std::int32_t> starts = {0, 0, 0, 0, 0, 0, 0, 0, 8, 8, 8, 8, 8, 8, 8, 8};
    Floats middle[4] = {}, result[4] = {};
#pragma GCC unroll 8
    for (int k = 0; k < 8; ++k) {
      const Floats row = _mm512_broadcast_f32x8(_mm256_loadu_ps(patch + 8 * k));
      for (int pair = 0; pair < 4; ++pair) middle[pair] += left[pair][k] * row;
    }
#pragma GCC unroll 8
    for (int k = 0; k < 8; ++k)
      for (int pair = 0; pair < 4; ++pair)
        result[pair] += Floats(_mm512_permutexvar_ps((__m512i)(starts + k), middle[pair])) * right[k];
    for (int pair = 0; pair < 4; ++pair) store(patch + 16 * pair, result[pair]);
  }
};
#endif

// The Haar transform across the members, or its inverse, in place. All of its levels stay in registers.
template <class T, int Members, bool IsInverse>
void haar_across(T* group) {
  for (int s = 0; s < kSamples; s += kLanes<T>) {
    Vec<T> values[Members];
#pragma GCC unroll 32
    for (int k = 0; k < Members; ++k) values[k] = load(group + k * kSamples + s);
#pragma GCC unroll 5
    for (int level = 1; level < Members; level *= 2) {
      const int gap = IsInverse ? Members / 2 / level : level;
#pragma GCC unroll 16
      for (int k = 0; k < Members; k += 2 * gap) {
        const Vec<T> a = values[k] * T(0.7071067811865476), b = values[k + gap] * T(0.7071067811865476);
        values[k] = a + b, values[k + gap] = a - b;
      }
    }
#pragma GCC unroll 32
    for (int k = 0; k < Members; ++k) store(group + k * kSamples + s, values[k]);
  }
}

// A coefficient's gain, and what its derivatives need.
template <class T>
struct Gain {
  Vec<T> value, slope;  // the slope is in q = judged^2 rate

  FT_INLINE Gain(Vec<T> q, bool is_threshold) {
    Vec<T> odds = q, rise = splat(T(1));
    if (is_threshold) {
      const Vec<T> bounded = smaller(q, splat(T(100))), second = bounded * bounded, fourth = second * second;
      odds = fourth * fourth, rise = 8 * fourth * second * bounded;
    }
    const Vec<T> loss = 1 / (1 + odds);
    value = odds * loss, slope = rise * loss * loss;
  }
};

// The noise in a group's coefficients: one patch of them for the mean of the members, and one for their differences.
template <class T>
struct Levels {
  alignas(64) T variance[2 * kSamples], rate[2 * kSamples];

  Levels(T scale, const T* powers, T threshold) {
    for (int s = 0; s < 2 * kSamples; ++s)
      variance[s] = scale * powers[s], rate[s] = 1 / (threshold * threshold * variance[s]);
  }
  static int place(int s) { return s < kSamples ? s : kSamples + s % kSamples; }
};

template <class T, int Side>
struct Shrinker {
  using Run = typename Vector<T, Side * sizeof(T)>::Type;
  static constexpr int kPacked = Side * Side + (kSamples / Side) * (kSamples / Side);
  const Runs<Side> runs;
  const Basis<T, Side> forward, inverse, forward_transposed, inverse_transposed;
  const T* taper;
  const int members;
  const T threshold;

  Shrinker(Array images, Array bases, Array taper, int members, T threshold)
      : runs(images.shape[2], images.shape[3]),
        forward(bases.as<T>()),
        inverse(bases.as<T>() + kPacked),
        forward_transposed(bases.as<T>() + 2 * kPacked),
        inverse_transposed(bases.as<T>() + 3 * kPacked),
        taper(taper.as<T>()),
        members(members),
        threshold(threshold) {}

  void gather(const T* image, const Index* corners, T* group) const {
    for (int k = 0; k < members; ++k)
      for (int run = 0; run < runs.kCount; ++run)
        std::memcpy(group + k * kSamples + run * Side, image + corners[k] + runs.offsets[run], sizeof(Run));
  }

  // Adds shares (samples) times each member to its place.
  void scatter(const T* group, const T* shares, const Index* corners, T* image) const {
    for (int k = 0; k < members; ++k)
      for (int run = 0; run < runs.kCount; ++run) {
        Run share, value, sum;
        T* target = image + corners[k] + runs.offsets[run];
        std::memcpy(&share, shares + run * Side, sizeof(Run)), std::memcpy(&sum, target, sizeof(Run));
        std::memcpy(&value, group + k * kSamples + run * Side, sizeof(Run));
        sum += share * value;
        std::memcpy(target, &sum, sizeof(Run));
      }
  }

  void analyse(const Basis<T, Side>& basis, T* group) const {
    for (int k = 0; k < members; ++k) basis.apply(group + k * kSamples);
    with_constant<1, 2, 4, 8, 16, 32>(members, [&](auto count) { haar_across<T, count, false>(group); });
  }

  void synthesise(const Basis<T, Side>& basis, T* group) const {
    with_constant<1, 2, 4, 8, 16, 32>(members, [&](auto count) { haar_across<T, count, true>(group); });
    for (int k = 0; k < members; ++k) basis.apply(group + k * kSamples);
  }

  // Fills in the coefficients of the image and of the guide. The group's mean is taken out, and returned.
  T coefficients(const T* image, const T* guide, const Index* corners, T* group, T* pilot) const {
    gather(image, corners, group), analyse(forward, group);
    if (guide != image) gather(guide, corners, pilot), analyse(forward, pilot), pilot[0] = 0;
    return std::exchange(group[0], T(0));
  }

  // The weights are added at the corners alone: see `spread_weights`.
  void run(const T* image, const T* guide, const Levels<T>& levels, const Index* corners, T* sums, T* weights) const {
    alignas(64) T group[kMostMembers * kSamples], pilot[kMostMembers * kSamples], shares[kSamples];
    const T mean = coefficients(image, guide, corners, group, pilot);
    const T* judged = guide == image ? group : pilot;
    Vec<T> kept{};
    for (int s = 0; s < members * kSamples; s += kLanes<T>) {
      const Vec<T> p = load(judged + s);
      const Gain<T> gain(p * p * load(levels.rate + levels.place(s)), guide == image);
      kept += gain.value * gain.value * load(levels.variance + levels.place(s));
      store(group + s, load(group + s) * gain.value);
    }
    group[0] = mean;
    const T weight = 1 / (levels.variance[0] + lane_sum<T>(kept));
    for (int s = 0; s < kSamples; ++s) shares[s] = weight * taper[s];
    synthesise(inverse, group);
    scatter(group, shares, corners, sums);
    for (int k = 0; k < members; ++k) weights[corners[k]] += weight;
  }

  // Adds to the gradients in the image and the guide, and fills in that in the logarithm of the levels' variances.
  void run_backward(const T* image, const T* guide, const Levels<T>& levels, const Index* corners, const T* by_sums,
                    const T* by_weights, T* by_image, T* by_guide, T* by_levels) const {
    alignas(64) T group[kMostMembers * kSamples], pilot[kMostMembers * kSamples], pull[kMostMembers * kSamples];
    const bool is_threshold = guide == image;
    const T mean = coefficients(image, guide, corners, group, pilot);
    const T* judged = is_threshold ? group : pilot;
    const int count = members * kSamples;

    Vec<T> kept{}, by_weight{};
    gather(by_weights, corners, pull);
    for (int s = 0; s < count; s += kLanes<T>) by_weight += load(pull + s) * load(taper + s % kSamples);
    gather(by_sums, corners, pull);
    for (int s = 0; s < count; s += kLanes<T>) store(pull + s, load(pull + s) * load(taper + s % kSamples));
    analyse(inverse_transposed, pull);
    for (int s = 0; s < count; s += kLanes<T>) {
      const Vec<T> p = load(judged + s);
      const Gain<T> gain(p * p * load(levels.rate + levels.place(s)), is_threshold);
      kept += gain.value * gain.value * load(levels.variance + levels.place(s));
      by_weight += load(pull + s) * gain.value * load(group + s);
    }
    const T weight = 1 / (levels.variance[0] + lane_sum<T>(kept));
    const T by_kept = -weight * (lane_sum<T>(by_weight) + pull[0] * mean) * weight;

    std::fill(by_levels, by_levels + 2 * kSamples, T(0));
    for (int s = 0; s < count; s += kLanes<T>) {
      const int place = levels.place(s);
      const Vec<T> p = load(judged + s), rate = load(levels.rate + place), by_shrunk = weight * load(pull + s);
      const Gain<T> gain(p * p * rate, is_threshold);
      const Vec<T> through_weight = by_kept * gain.value * load(levels.variance + place);
      const Vec<T> by_judged = (by_shrunk * load(group + s) + 2 * through_weight) * gain.slope * 2 * p * rate;
      store(by_levels + place, load(by_levels + place) + through_weight * gain.value - by_judged * p / 2);
      store(group + s, by_shrunk * gain.value + (is_threshold ? by_judged : Vec<T>{}));
      store(pilot + s, by_judged);
    }
    group[0] = weight * pull[0];
    by_levels[0] += by_kept * levels.variance[0];

    std::fill(pull, pull + kSamples, T(1));
    synthesise(forward_transposed, group), scatter(group, pull, corners, by_image);
    if (!is_threshold) synthesise(forward_transposed, pilot), scatter(pilot, pull, corners, by_guide);
  }
};

// Calls body(shrinker, image, band, reference, its corners) for each group of each image. Bands that are not neighbours
// write to no common sample, so the even ones go first, and then the odd ones.
template <class T, int Side, class Body>
void for_groups(Array images, Array groups, Array bands, Array bases, Array taper, T threshold, Body body) {
  const Size count = images.shape[0], references = groups.shape[1], members = groups.shape[2];
  for (Size parity = 0; parity < 2; ++parity) {
    const Size each = (bands.shape[0] - parity) / 2;
    parallel_for(count * each, 1, [&](Size task, Size) {
      const Size b = task / each, band = task % each * 2 + parity, owner = b / (count / groups.shape[0]);
      const Shrinker<T, Side> shrinker(images, bases, taper, int(members), threshold);
      for (Size r = bands.indices()[band]; r < bands.indices()[band + 1]; ++r) {
        heed_signals(r);
        body(shrinker, b, band, r, groups.indices() + (owner * references + r) * members);
      }
    });
  }
}

// Spreads the weights of an image from the corners over their patches, in place: a convolution with the taper.
template <class T, int Side>
void spread_weights(const Runs<Side>& runs, const T* taper, Size size, T* weights) {
  const Size reach = runs.offsets[runs.kCount - 1] + Side;
  constexpr int kVectors = 4, kWidth = kVectors * kLanes<T>;
  Buffer<T> padded(reach + size + kWidth);
  std::fill_n(std::copy_n(weights, size, std::fill_n(&padded[0], reach, T(0))), kWidth, T(0));
  parallel_for(size, 256 * kWidth, [&](Size first, Size last) {
    for (Size i = first; i < last; i += kWidth) {
      Vec<T> sums[kVectors] = {};
      for (int s = 0; s < kSamples; ++s) {
        const T* source = padded + reach + i - runs.offsets[s / Side] - s % Side;
        for (int v = 0; v < kVectors; ++v) sums[v] += taper[s] * load(source + v * kLanes<T>);
      }
      std::memcpy(weights + i, sums, std::min<Size>(kWidth, last - i) * sizeof(T));
    }
  });
}

}  // namespace

void shrink_groups(Array images, Array guide, Array variance, Array powers, Array groups, Array bands, Array bases,
                   Array taper, int side, double threshold, Array out) {
  const Size size = images.shape[1] * images.shape[2] * images.shape[3], all = images.shape[0] * size;
  with_type(images, [&](auto zero) {
    using T = decltype(zero);
    auto body = [&](const auto& shrinker, Size b, Size, Size r, const Index* corners) {
      const Levels<T> levels(variance.as<T>()[b * groups.shape[1] + r], powers.as<T>() + b * 2 * kSamples, threshold);
      T* sums = out.as<T>() + b * size;
      shrinker.run(images.as<T>() + b * size, guide.as<T>() + b * size, levels, corners, sums, sums + all);
    };
    with_constant<4, 8>(side, [&](auto side) {
      for_groups<T, side>(images, groups, bands, bases, taper, threshold, body);
      const Runs<side> runs(images.shape[2], images.shape[3]);
      for (Size first = all; first < 2 * all; first += size)
        spread_weights(runs, taper.as<T>(), size, out.as<T>() + first);
    });
  });
}

void shrink_groups_backward(Array images, Array guide, Array variance, Array powers, Array groups, Array bands,
                            Array bases, Array taper, int side, double threshold, Array g, Array by_images,
                            Array by_guide, Array by_variance, Array by_powers) {
  const Size size = images.shape[1] * images.shape[2] * images.shape[3], all = images.shape[0] * size;
  with_type(images, [&](auto zero) {
    using T = decltype(zero);
    auto body = [&](const auto& shrinker, Size b, Size band, Size r, const Index* corners) {
      const Size group = b * groups.shape[1] + r, first = b * size;
      const T* own_powers = powers.as<T>() + b * 2 * kSamples;
      const Levels<T> levels(variance.as<T>()[group], own_powers, threshold);
      alignas(64) T by_levels[2 * kSamples];
      shrinker.run_backward(images.as<T>() + first, guide.as<T>() + first, levels, corners, g.as<T>() + first,
                            g.as<T>() + all + first, by_images.as<T>() + first, by_guide.as<T>() + first, by_levels);
      T *by_own = by_powers.as<T>() + (b * by_powers.shape[1] + band) * 2 * kSamples, total = 0;
      for (int s = 0; s < 2 * kSamples; ++s) by_own[s] += by_levels[s] / own_powers[s];
      for (int s = 0; s < 2 * kSamples; s += kLanes<T>) total += lane_sum<T>(load(by_levels + s));
      by_variance.as<T>()[group] = total / variance.as<T>()[group];
    };
    with_constant<4, 8>(side,
                        [&](auto side) { for_groups<T, side>(images, groups, bands, bases, taper, threshold, body); });
  });
}

}  // namespace ft
