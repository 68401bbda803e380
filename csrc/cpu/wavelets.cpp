// Shrinkage in an undecimated wavelet basis, on periodic rows. torchft/ops/wavelets.py has the formulas.
#include "cpu/parallel.h"

namespace ft {
namespace {

constexpr Size kBlock = 2048;  // samples that go through every tap while they are in cache

// out[i] += sum over k of taps[k] in[(i + k step) mod size], for i in [first, last). The step may be negative.
template <class T>
void add_filtered(const std::vector<T>& taps, Size step, const T* in, Size size, Size first, Size last,
                  T* __restrict out) {
  const Size count = last - first, length = taps.size(), reach = (length - 1) * step;
  if (first + std::min<Size>(reach, 0) >= 0 && last + std::max<Size>(reach, 0) <= size) {
    constexpr Size lanes = kLanes<T>;
    Size i = 0;
    for (; i + 2 * lanes <= count; i += 2 * lanes) {
      Vec<T> left = load(out + i), right = load(out + i + lanes);
      for (Size k = 0; k < length; ++k) {
        left += taps[k] * load(in + first + i + k * step);
        right += taps[k] * load(in + first + i + lanes + k * step);
      }
      store(out + i, left), store(out + i + lanes, right);
    }
    for (; i < count; ++i)
      for (Size k = 0; k < length; ++k) out[i] += taps[k] * in[first + i + k * step];
    return;
  }
  for (Size k = 0; k < length; ++k) {
    const Size start = ((first + k * step) % size + size) % size, before_wrap = std::min(count, size - start);
    for (Size i = 0; i < before_wrap; ++i) out[i] += taps[k] * in[start + i];
    for (Size i = before_wrap; i < count; ++i) out[i] += taps[k] * in[i - before_wrap];
  }
}

template <class T>
struct Row {
  std::vector<T> low, high, low_squared, high_squared;
  Size size, levels;
  T threshold;

  Row(const T* taps, Size length, Size size, Size levels, T threshold)
      : size(size), levels(levels), threshold(threshold) {
    for (Size k = 0; k < length; ++k) {
      low.push_back(taps[k]);
      high.push_back(k % 2 ? -taps[length - 1 - k] : taps[length - 1 - k]);
      low_squared.push_back(low[k] * low[k]);
      high_squared.push_back(high[k] * high[k]);
    }
  }

  void filter(const std::vector<T>& taps, Size step, const T* in, Size first, Size last, T* out) const {
    std::fill(out, out + last - first, T(0));
    add_filtered(taps, step, in, size, first, last, out);
  }

  // Leaves in `removed` what the shrinkage takes from each detail.
  void analyse(const T* x, const T* guide, const T* variance, bool varies, const T* powers, T* removed,
               T* scratch) const {
    const bool guided = guide != x;
    for (Size level = 0; level < levels; ++level) {
      T *next_x = scratch + level % 2 * size, *next_guide = next_x + 2 * size, *next_variance = next_x + 4 * size;
      const Size step = Size(1) << level;
      parallel_for(size, 16 * kBlock, [&](Size start, Size end) {
        T pilot[kBlock], noise[kBlock];
        for (Size first = start; first < end; first += kBlock) {
          const Size last = std::min(end, first + kBlock), count = last - first;
          T* __restrict detail = removed + level * size + first;
          filter(low, step, x, first, last, next_x + first);
          filter(high, step, x, first, last, detail);
          if (guided) filter(low, step, guide, first, last, next_guide + first);
          if (guided) filter(high, step, guide, first, last, pilot);
          if (varies) filter(low_squared, step, variance, first, last, next_variance + first);
          varies ? filter(high_squared, step, variance, first, last, noise)
                 : std::fill(noise, noise + count, *variance);
          const T power = powers[level] * threshold * threshold;
          if (guided) {
            for (Size i = 0; i < count; ++i) detail[i] *= power * noise[i] / (power * noise[i] + pilot[i] * pilot[i]);
          } else {
            for (Size i = 0; i < count; ++i) {
              T ratio = smaller(detail[i] * detail[i] / (power * noise[i]), T(100));
              ratio *= ratio, ratio *= ratio;
              detail[i] /= 1 + ratio * ratio;
            }
          }
        }
      });
      x = next_x;
      guide = next_guide;
      if (varies) variance = next_variance;
    }
  }

  void run(const T* x, const T* guide, const T* variance, bool varies, const T* powers, T* out) const {
    Buffer<T> removed(levels * size), scratch(6 * size);
    analyse(x, guide, variance, varies, powers, removed, scratch);
    T *coarser = scratch, *finer = coarser + size;
    std::fill(coarser, coarser + size, T(0));
    for (Size level = levels - 1; level >= 0; --level, std::swap(coarser, finer))
      parallel_for(size, 16 * kBlock, [&](Size start, Size end) {
        for (Size first = start; first < end; first += kBlock) {
          const Size last = std::min(end, first + kBlock), step = -(Size(1) << level);
          filter(low, step, coarser, first, last, finer + first);
          add_filtered(high, step, removed + level * size, size, first, last, finer + first);
          for (Size i = first; i < last; ++i) finer[i] /= 2;
        }
      });
    for (Size i = 0; i < size; ++i) out[i] = x[i] - coarser[i];
  }

  // Replaces `coarse` by its low-pass, and gives its detail.
  void split(const std::vector<T>& lowpass, const std::vector<T>& highpass, Size step, T*& coarse, T*& spare,
             T* detail) const {
    heed_signals();
    for (Size first = 0; first < size; first += kBlock) {
      const Size last = std::min(size, first + kBlock);
      filter(lowpass, step, coarse, first, last, spare + first),
          filter(highpass, step, coarse, first, last, detail + first);
    }
    std::swap(coarse, spare);
  }

  // The transpose of all splits: from gradients in the details (levels, size) to that in the series.
  void merge(const std::vector<T>& lowpass, const std::vector<T>& highpass, const T* details, T* spare, T* out) const {
    T *coarser = levels % 2 ? spare : out, *finer = levels % 2 ? out : spare;
    std::fill(coarser, coarser + size, T(0));
    for (Size level = levels - 1; level >= 0; --level, std::swap(coarser, finer))
      for (Size first = 0; first < size; first += kBlock) {
        heed_signals(first / kBlock);
        const Size last = std::min(size, first + kBlock), step = -(Size(1) << level);
        filter(lowpass, step, coarser, first, last, finer + first);
        add_filtered(highpass, step, details + level * size, size, first, last, finer + first);
      }
  }

  // What a detail d loses is d l, with l = 1 / (1 + r), and r = (d^2 / n)^8 or p^2 / n for the noise n.
  void run_backward(const T* x, const T* guide, const T* variance, bool varies, const T* powers, const T* g, T* by_x,
                    T* by_guide, T* by_variance, T* by_powers) const {
    const bool guided = guide != x;
    Buffer<T> by_levels(3 * levels * size), scratch(6 * size);
    T *own = scratch, *pilot = own + size, *noise = pilot + size, *pull = noise + size, *spare = pull + size;
    T* by_removed = spare + size;
    std::copy_n(x, size, own), std::copy_n(guide, size, pilot), std::copy_n(g, size, pull);
    if (varies) std::copy_n(variance, size, noise);
    double by_constant = 0;
    for (Size level = 0; level < levels; ++level) {
      const Size step = Size(1) << level;
      T* __restrict d = by_levels + level * size, * __restrict p = d + levels * size, * __restrict v = p + levels * size;
      split(low, high, step, own, spare, d), split(low, high, step, pull, spare, by_removed);
      if (guided) split(low, high, step, pilot, spare, p);
      varies ? split(low_squared, high_squared, step, noise, spare, v) : std::fill(v, v + size, *variance);
      const T power = powers[level] * threshold * threshold, scale = T(-0.5) / T(step);
      T by_log_power = 0;
#pragma omp simd reduction(+ : by_log_power)
      for (Size i = 0; i < size; ++i) {
        const T rate = 1 / (power * v[i]), judged = guided ? p[i] : d[i], q = judged * judged * rate;
        const T bounded = smaller(q, T(100)), second = bounded * bounded, fourth = second * second;
        const T loss = 1 / (1 + (guided ? q : fourth * fourth)), rise = guided ? 1 : 8 * fourth * second * bounded;
        const T by_judged = -scale * by_removed[i] * d[i] * loss * rise * loss * 2 * judged * rate;
        by_log_power -= by_judged * judged / 2;
        v[i] = -by_judged * judged / (2 * v[i]);
        p[i] = by_judged;
        d[i] = scale * by_removed[i] * loss + (guided ? 0 : by_judged);
      }
      by_powers[level] = by_log_power / powers[level], by_constant += by_log_power;
    }
    merge(low, high, by_levels, scratch, by_x);
    for (Size i = 0; i < size; ++i) by_x[i] += g[i];
    guided ? merge(low, high, by_levels + levels * size, scratch, by_guide)
           : std::fill(by_guide, by_guide + size, T(0));
    if (varies) return merge(low_squared, high_squared, by_levels + 2 * levels * size, scratch, by_variance);
    *by_variance = T(by_constant / *variance);
  }
};

}  // namespace

void shrink_wavelets(Array x, Array guide, Array variance, Array powers, Array lowpass, double threshold, Array out) {
  const Size size = x.shape[1], levels = powers.shape[1], each = variance.shape[1];
  with_type(x, [&](auto zero) {
    using T = decltype(zero);
    const Row<T> row(lowpass.as<T>(), lowpass.shape[0], size, levels, T(threshold));
    parallel_for(x.shape[0], 1, [&](Size r, Size) {
      row.run(x.as<T>() + r * size, guide.as<T>() + r * size, variance.as<T>() + r * each, each > 1,
              powers.as<T>() + r * levels, out.as<T>() + r * size);
    });
  });
}

void shrink_wavelets_backward(Array x, Array guide, Array variance, Array powers, Array lowpass, double threshold,
                              Array g, Array by_x, Array by_guide, Array by_variance, Array by_powers) {
  const Size size = x.shape[1], levels = powers.shape[1], each = variance.shape[1];
  with_type(x, [&](auto zero) {
    using T = decltype(zero);
    const Row<T> row(lowpass.as<T>(), lowpass.shape[0], size, levels, T(threshold));
    parallel_for(x.shape[0], 1, [&](Size r, Size) {
      row.run_backward(x.as<T>() + r * size, guide.as<T>() + r * size, variance.as<T>() + r * each, each > 1,
                       powers.as<T>() + r * levels, g.as<T>() + r * size, by_x.as<T>() + r * size,
                       by_guide.as<T>() + r * size, by_variance.as<T>() + r * each, by_powers.as<T>() + r * levels);
    });
  });
}

}  // namespace ft
