// The patch-similarity average of one pixel, for up to kChannels channels.
#pragma once

#include "common/scalar.h"

namespace ft {

template <class T>
struct PatchThread {
  static constexpr int kChannels = 4;
  const T *guide, *values, *rate, *bias;
  T* out;
  Size batch, guides, channels, height, width;
  int patch, search;

  FT_INLINE void operator()(Size thread) const {
    const Size margin = patch + search, stride = width + 2 * margin, plane = (height + 2 * margin) * stride;
    const Size x = thread % width, y = thread / width % height, b = thread / (width * height) % batch;
    const Size channel = thread / (width * height * batch) * kChannels, centre = (y + margin) * stride + x + margin;
    T sums[kChannels] = {}, total = 0;
    for (int dy = -search; dy <= search; ++dy)
      for (int dx = -search; dx <= search; ++dx) {
        const Size shift = dy * stride + dx;
        T distance = 0;
        for (Size g = 0; g < guides; ++g)
          for (int row = -patch; row <= patch; ++row) {
            const T* p = guide + (b * guides + g) * plane + centre + row * stride - patch;
            distance += squared_distance(p, p + shift, 2 * patch + 1);
          }
        T weight = power_of_two(smaller<T>((bias[b] - distance) * (T(kLog2e) * rate[b]), 0));
        total += weight;
        for (int c = 0; c < kChannels; ++c)
          if (channel + c < channels) sums[c] += weight * values[(b * channels + channel + c) * plane + centre + shift];
      }
    for (int c = 0; c < kChannels; ++c)
      if (channel + c < channels) out[((b * channels + channel + c) * height + y) * width + x] = sums[c] / total;
  }
};

}  // namespace ft
