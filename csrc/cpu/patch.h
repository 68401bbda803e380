// A patch of BM3D has 64 samples: 8 x 8, or 4 x 4 x 4.
#pragma once

#include "cpu/parallel.h"

namespace ft {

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

}  // namespace ft
