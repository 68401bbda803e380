// The backward of the patch average, out_p = sum over q of w_pq x_q / Z_p, with w = exp(-rate max(0, D - bias)).
// With h_p = g_p / Z_p and m_p = <h_p, out_p>, a pair of pixels p and q = p + shift, which share their weight, gives
//   dx_q += w h_p,   dx_p += w h_q,   dD = -rate w (<h_p, x_q> - m_p + <h_q, x_p> - m_q)   where D > bias.
// D is a box sum of (x_p - x_q)^2, so a box sum of dD goes back to those differences.
// Every array has the padded image's layout, with h = 0 in the margin, so that a band of rows is one flat run.
#include "cpu/parallel.h"

namespace ft {
namespace {

constexpr Size kBand = 32;

// out[i] = the sum of in[i + k step] for k from -radius to radius.
template <class T>
void box_sums(const T* in, Size step, int radius, Size count, T* out) {
  for (Size i = 0; i < count; i += kLanes<T>) {
    Vec<T> sum = load(in + i - radius * step);
    for (int k = 1 - radius; k <= radius; ++k) sum += load(in + i + k * step);
    store(out + i, sum);
  }
}

// A band's first pixels p are its `count` places from `halo` on. Its copies of the arrays reach that far to each side.
template <class T>
struct Band {
  Size channels, stride, count, halo, length;
  int patch, search;
  T rate, bias;
  std::vector<T> x, squares, columns, distances;

  Band(const T* image, Size channels, Size rows, Size stride, Size top, int patch, int search, T rate, T bias)
      : channels(channels),
        stride(stride),
        count(std::min(kBand, rows - top) * stride),
        halo((search + 2 * patch + 1) * (stride + 1) + 2 * kLanes<T>),
        length(count + 2 * halo),
        patch(patch),
        search(search),
        rate(rate),
        bias(bias),
        x(window(image, channels, rows * stride, top * stride)),
        squares(length),
        columns(length),
        distances(length) {}

  std::vector<T> window(const T* planes, Size number, Size plane, Size start) const {
    std::vector<T> copy(number * length);
    const Size first = std::max<Size>(0, start - halo), last = std::min(plane, start + count + halo);
    for (Size c = 0; c < number; ++c)
      std::copy(planes + c * plane + first, planes + c * plane + last, &copy[c * length + first - start + halo]);
    return copy;
  }

  void add_window(const std::vector<T>& copy, Size plane, Size start, T* planes) const {
    const Size first = std::max<Size>(0, start - halo), last = std::min(plane, start + count + halo);
    for (Size c = 0; c < Size(copy.size()) / length; ++c)
      for (Size i = first; i < last; ++i) planes[c * plane + i] += copy[c * length + i - start + halo];
  }

  // The sums over patches of `in`, at the first pixels and `wider` places to each side.
  void over_patches(const std::vector<T>& in, Size wider, std::vector<T>& out) {
    box_sums(&in[halo - wider - patch], stride, patch, count + 2 * (wider + patch), &columns[halo - wider - patch]);
    box_sums(&columns[halo - wider], 1, patch, count + 2 * wider, &out[halo - wider]);
  }

  // Calls body(shift) for half of the offsets, with `distances` ready.
  template <class Body>
  void for_shifts(Body body) {
    const Size reach = patch * (stride + 1);
    for (int dy = 0; dy <= search; ++dy)
      for (int dx = dy ? -search : 1; dx <= search; ++dx) {
        heed_signals();
        const Size shift = dy * stride + dx;
        for (Size i = halo - reach; i < halo + count + reach; i += kLanes<T>) {
          Vec<T> sum{};
          for (Size c = 0; c < channels; ++c) {
            const Vec<T> step = load(&x[c * length + i]) - load(&x[c * length + i + shift]);
            sum += step * step;
          }
          store(&squares[i], sum);
        }
        over_patches(squares, 0, distances);
        body(shift);
      }
  }

  FT_INLINE Vec<T> excess(Size i) const { return larger(load(&distances[i]) - bias, Vec<T>{}); }
  // Zero past the last first pixel.
  FT_INLINE Vec<T> weights(Size i) const {
    Vec<T> w = power_of_two(excess(i) * (T(-kLog2e) * rate));
    for (Size lane = halo + count - i; lane < kLanes<T>; ++lane) w[lane] = 0;
    return w;
  }
  static FT_INLINE void add(T* target, Vec<T> amount) { store(target, load(target) + amount); }

  std::vector<T> totals() {
    std::vector<T> sums(length), w(length);
    for_shifts([&](Size shift) {
      for (Size i = halo; i < halo + count; i += kLanes<T>) store(&w[i], weights(i)), add(&sums[i], load(&w[i]));
      for (Size i = halo; i < halo + count; i += kLanes<T>) add(&sums[i + shift], load(&w[i]));
    });
    return sums;
  }

  // `h` has a plane for each channel, and then m. `numbers` gets the gradients of the rate and the bias.
  std::vector<T> gradient(const std::vector<T>& h, T* numbers) {
    std::vector<T> grad(channels * length), w(length), slopes(length), pulls(length);
    const T* m = &h[channels * length];
    const Size reach = patch * (stride + 1);
    for_shifts([&](Size shift) {
      Vec<T> by_rate{}, by_bias{};
      for (Size i = halo; i < halo + count; i += kLanes<T>) {
        Vec<T> sum = -load(m + i) - load(m + i + shift);
        for (Size p = i; p < channels * length; p += length)
          sum += load(&h[p]) * load(&x[p + shift]) + load(&h[p + shift]) * load(&x[p]);
        const Vec<T> weight = weights(i), slope = excess(i) > 0 ? weight * sum : Vec<T>{};
        by_rate -= slope * excess(i), by_bias += slope;
        store(&w[i], weight), store(&slopes[i], slope * (-2 * rate));
      }
      numbers[0] += lane_sum<T>(by_rate), numbers[1] += rate * lane_sum<T>(by_bias);
      over_patches(slopes, reach, pulls);
      for (Size plane = 0; plane < channels * length; plane += length) {
        const T *own = &x[plane], *incoming = &h[plane];
        const Size first = halo - reach, last = halo + count + reach;
        for (Size i = first; i < last; i += kLanes<T>)
          add(&grad[plane + i],
              load(&w[i]) * load(incoming + i + shift) + load(&pulls[i]) * (load(own + i) - load(own + i + shift)));
        for (Size i = first; i < last; i += kLanes<T>)
          add(&grad[plane + i + shift],
              load(&w[i]) * load(incoming + i) - load(&pulls[i]) * (load(own + i) - load(own + i + shift)));
      }
    });
    return grad;
  }
};

template <class T>
void backward(Array image, const T* rate, const T* bias, int patch, int search, Array out, const T* g, T* grad,
              T* numbers) {
  const Size items = out.shape[0], channels = out.shape[1], height = out.shape[2], width = out.shape[3];
  const Size rows = image.shape[2], stride = image.shape[3], plane = rows * stride, margin = patch + search;
  const Size bands = pieces_of(rows, kBand);
  // Bands that add to the same rows take turns, so the result does not depend on the threads.
  const Size turns = 2 + 2 * (search + 2 * patch + 2 + 2 * kLanes<T> / stride + margin) / kBand;
  auto for_bands = [&](auto body) {
    for (Size turn = 0; turn < turns; ++turn)
      parallel_for(items * pieces_of(bands, turns), 1, [&](Size task, Size) {
        const Size b = task % items, band = task / items * turns + turn;
        if (band >= bands) return;
        Band<T> own(image.as<T>() + b * channels * plane, channels, rows, stride, band * kBand, patch, search, rate[b],
                    bias[b]);
        body(own, b, band);
      });
  };
  std::vector<T> totals(items * plane, T(1)), h(items * (channels + 1) * plane);
  for_bands([&](Band<T>& own, Size b, Size band) {
    own.add_window(own.totals(), plane, band * kBand * stride, &totals[b * plane]);
  });
  parallel_for(items * height, 16, [&](Size first, Size last) {
    for (Size line = first; line < last; ++line) {
      const Size b = line / height, place = (line % height + margin) * stride + margin;
      for (Size c = 0; c < channels; ++c)
        for (Size i = 0; i < width; ++i) {
          const Size source = ((b * channels + c) * height + line % height) * width + i;
          const T share = g[source] / totals[b * plane + place + i];
          h[(b * (channels + 1) + c) * plane + place + i] = share;
          h[(b * (channels + 1) + channels) * plane + place + i] += share * out.as<T>()[source];
          grad[(b * channels + c) * plane + place + i] += share;  // a pixel's weight for itself is 1
        }
    }
  });
  for_bands([&](Band<T>& own, Size b, Size band) {
    const Size start = band * kBand * stride;
    const auto incoming = own.window(&h[b * (channels + 1) * plane], channels + 1, plane, start);
    own.add_window(own.gradient(incoming, numbers + 2 * (b * rows + band)), plane, start, grad + b * channels * plane);
  });
}

}  // namespace

void patch_average_backward(Array image, Array rate, Array bias, int patch, int search, Array out, Array g,
                            Array grad_image, Array grad_numbers) {
  with_type(image, [&](auto zero) {
    using T = decltype(zero);
    backward<T>(image, rate.as<T>(), bias.as<T>(), patch, search, out, g.as<T>(), grad_image.as<T>(),
                grad_numbers.as<T>());
  });
}

}  // namespace ft
