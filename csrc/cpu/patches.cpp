// The patch-similarity average. A band of rows is taken through every offset while it is in cache.
// The weight between two pixels serves both, so only half of the offsets are evaluated.
#include "cpu/parallel.h"

namespace ft {
namespace {

constexpr Size kBand = 32;

template <class T>
struct Band {
  const T* values;
  Size channels, height, width;  // of the image without its padding
  int patch, search;
  T rate, bias;

  void run(Size top, T* out) const {
    constexpr Size lanes = kLanes<T>;
    const Size margin = patch + search, stride = width + 2 * margin, plane = (height + 2 * margin) * stride;
    const Size rows = std::min(kBand, height - top), pitch = (pieces_of(stride, lanes) + 1) * lanes,
               window = 2 * patch + 1;
    std::vector<T> squares(window * pitch), column(pitch), weights((rows + search) * pitch);
    std::vector<T> sums((channels + 1) * rows * pitch);
    for (int dy = 0; dy <= search; ++dy)
      for (int dx = dy ? -search : 1; dx <= search; ++dx) {
        heed_signals();
        // Weights between p and p + shift, for p in the band and for p + shift in the band.
        const Size shift = dy * stride + dx, left = std::max(dx, 0), count = width + std::abs(dx);
        const T* corner = values + (top + search - dy) * stride + search - left;
        for (Size y = 0; y < rows + dy + 2 * patch; ++y) {
          T* newest = &squares[y % window * pitch];
          for (Size x = 0; x < count + 2 * patch; x += lanes) {
            Size inside = std::min(lanes, count + 2 * patch - x);
            Vec<T> sum{};
            for (Size g = 0; g < channels; ++g) {
              const T* p = corner + g * plane + y * stride + x;
              Vec<T> step = load(p, inside) - load(p + shift, inside);
              sum += step * step;
            }
            store(newest + x, sum);
          }
          if (y < 2 * patch) continue;
          for (Size x = 0; x < count + 2 * patch; x += lanes) {
            Vec<T> sum = load(&squares[x]);
            for (Size r = 1; r < window; ++r) sum += load(&squares[r * pitch + x]);
            store(&column[x], sum);
          }
          for (Size x = 0; x < count; x += lanes) {
            Vec<T> sum = load(&column[x]);
            for (Size r = 1; r < window; ++r) sum += load(&column[x + r]);
            store(&weights[(y - 2 * patch) * pitch + x], power_of_two(smaller((bias - sum) * rate, Vec<T>{})));
          }
        }
        for (Size y = 0; y < rows; ++y)
          for (Size x = 0; x < width; x += lanes) {
            Size inside = std::min(lanes, width - x);
            Vec<T> ahead = load(&weights[(y + dy) * pitch + left + x]),
                   behind = load(&weights[y * pitch + left - dx + x]);
            T* sum = &sums[y * pitch + x];
            const T* p = values + (top + y + margin) * stride + margin + x;
            for (Size c = 0; c < channels; ++c, sum += rows * pitch, p += plane)
              store(sum, load(sum) + ahead * load(p + shift, inside) + behind * load(p - shift, inside));
            store(sum, load(sum) + ahead + behind);
          }
      }
    for (Size c = 0; c < channels; ++c)
      for (Size y = 0; y < rows; ++y)
        for (Size x = 0; x < width; ++x)
          out[(c * height + top + y) * width + x] =
              (sums[(c * rows + y) * pitch + x] + values[c * plane + (top + y + margin) * stride + margin + x]) /
              (sums[(channels * rows + y) * pitch + x] + 1);
  }
};

}  // namespace

void patch_average(Array image, Array rate, Array bias, int patch, int search, Array out) {
  const Size channels = out.shape[1], height = out.shape[2], width = out.shape[3];
  const Size plane = image.shape[2] * image.shape[3], bands = pieces_of(height, kBand);
  with_type(image, [&](auto zero) {
    using T = decltype(zero);
    parallel_for(out.shape[0] * bands, 1, [&](Size task, Size) {
      const Size b = task / bands;
      Band<T> band{image.as<T>() + b * channels * plane, channels,       height, width, patch, search,
                   T(kLog2e) * rate.as<T>()[b],          bias.as<T>()[b]};
      band.run(task % bands * kBand, out.as<T>() + b * channels * height * width);
    });
  });
}

}  // namespace ft
