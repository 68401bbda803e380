// Block matching. torchft/ops/matching.py has the formulas.
// References that follow each other along a row share most columns of their patches. So the squared differences are
// summed down each column once, with the offsets along the row in the lanes of a vector.
#include <limits>

#include "cpu/patch.h"

namespace ft {
namespace {

constexpr int kSlotBits = 11;  // a candidate's slot takes the place of the last bits of its distance
constexpr Size kStrip = 12;    // references whose distances are held at once
constexpr int kMinima = 64;

// Picks the least of a reference's keys, which are all different, without a branch that depends on their order.
template <class T>
struct Selector {
  using Key = Bits<T>;
  static constexpr int L = kLanes<T>;
  static constexpr Key kNone = std::numeric_limits<Key>::max();
  std::vector<Key> kept;

  // How many of `count` keys are less than each lane of `some`.
  static Vec<Key> ranks(Vec<Key> some, const Key* keys, Size count) {
    Vec<Key> less{};
    for (Size k = 0; k < count; ++k) less -= keys[k] < some;
    return less;
  }

  // Appends the lanes that are at most the bound, and returns the new end. It may write a whole vector.
  static Key* keep(Vec<Key> some, Key bound, Key* end) {
#ifdef __AVX512F__
    if constexpr (sizeof(Key) == 4) {
      const __mmask16 chosen = _mm512_cmple_epi32_mask((__m512i)some, _mm512_set1_epi32(bound));
      store(end, (Vec<Key>)_mm512_maskz_compress_epi32(chosen, (__m512i)some));
      return end + __builtin_popcount(chosen);
    }
#endif
    if (any_at_most(some, splat(bound)))
      for (int lane = 0; lane < L; ++lane) *end = some[lane], end += some[lane] <= bound;
    return end;
  }

  // `count` is a multiple of kMinima. The members-th least of that many minima bounds the members-th least key.
  void pick(const Key* keys, Size count, int members, Key* best) {
    Key minima[kMinima], bound = kNone - 1;
    for (int part = 0; part < kMinima; part += L) {
      Vec<Key> least = load(keys + part);
      for (Size k = kMinima; k < count; k += kMinima) least = smaller(least, load(keys + k + part));
      store(minima + part, least);
    }
    Vec<Key> bounds = splat(bound);
    for (int part = 0; part < kMinima; part += L) {
      const Vec<Key> some = load(minima + part);
      bounds = ranks(some, minima, kMinima) == members - 1 ? smaller(some, bounds) : bounds;
    }
    for (int lane = 0; lane < L; ++lane) bound = std::min(bound, Key(bounds[lane]));

    kept.resize(count + L);
    Key* end = kept.data();
    for (Size k = 0; k < count; k += L) end = keep(load(keys + k), bound, end);
    const Size size = end - kept.data();
    std::fill_n(end, L, kNone);
    for (Size k = 0; k < size; k += L) {
      const Vec<Key> places = smaller(ranks(load(&kept[k]), kept.data(), size), splat(Key(members)));
      for (int lane = 0; lane < L; ++lane) best[places[lane]] = kept[k + lane];
    }
  }
};

// sums (columns, Vectors) = the squared differences down each column, between `ours` and the run from `theirs` on.
template <class T, int Side, int Vectors>
FT_INLINE void sum_columns(const T* ours, const T* theirs, const Runs<Side>& runs, Size columns, Size stride, T* sums) {
  for (Size x = 0; x < columns; ++x) {
    Vec<T> total[Vectors] = {};
#pragma GCC unroll 8
    for (Size run : runs.offsets) {
      const Vec<T> value = splat(ours[run + x]);
#pragma GCC unroll 4
      for (int v = 0; v < Vectors; ++v) {
        const Vec<T> step = value - load(theirs + run + x + v * kLanes<T>);
        total[v] += step * step;
      }
    }
    for (int v = 0; v < Vectors; ++v) store(sums + x * stride + v * kLanes<T>, total[v]);
  }
}

template <class T, int Side>
struct Matcher {
  using Key = Bits<T>;
  static constexpr int L = kLanes<T>;
  static constexpr Key kSlots = (Key(1) << kSlotBits) - 1;
  const Size depth, height, width, spans[3], places[3];
  const Size padded = pieces_of(spans[2], L) * L, slots = pieces_of(spans[0] * spans[1] * padded, kMinima) * kMinima;
  const Runs<Side> runs{height, width};
  std::vector<T> sums = std::vector<T>(kStrip * Side * padded);
  std::vector<Key> keys = std::vector<Key>(kStrip * slots, Selector<T>::kNone);
  Selector<T> selector{};
  const std::vector<Index> offsets = offsets_of_slots();

  // The first candidate of a reference. Windows at the borders are shifted inward.
  Size window_of(Size own) const {
    const Size at[3] = {own / (height * width), own / width % height, own % width};
    Size first = 0;
    for (int a = 0; a < 3; ++a)
      first = first * (a == 1 ? height : width) + std::clamp<Size>(at[a] - spans[a] / 2, 0, places[a] - spans[a]);
    return first;
  }

  Size offset_of(Size row) const { return (row / spans[1] * height + row % spans[1]) * width; }

  std::vector<Index> offsets_of_slots() const {
    std::vector<Index> found(slots);
    for (Size slot = 0; slot < slots; ++slot) found[slot] = Index(offset_of(slot / padded) + slot % padded);
    return found;
  }

  // For `count` references along one row, whose windows all begin `shift` samples from them.
  void match(const T* image, const Index* corners, Size count, Size shift, int members, Index* out) {
    const T* ours = image + corners[0];
    const Size columns = corners[count - 1] - corners[0] + Side;
    Vec<Key> lanes;
    for (int lane = 0; lane < L; ++lane) lanes[lane] = lane;
    for (Size row = 0; row < spans[0] * spans[1]; ++row) {
      const T* theirs = ours + shift + offset_of(row);
      for (Size x = 0; x < padded; x += 4 * L)
        with_constant<1, 2, 3, 4>(std::min<Size>(4, (padded - x) / L), [&](auto vectors) {
          sum_columns<T, Side, vectors>(ours, theirs + x, runs, columns, padded, &sums[x]);
        });
      for (Size r = 0; r < count; ++r)
        for (Size x = 0; x < padded; x += L) {
          const T* column = &sums[(corners[r] - corners[0]) * padded + x];
          Vec<T> distance = load(column);
#pragma GCC unroll 8
          for (int k = 1; k < Side; ++k) distance += load(column + k * padded);
          const Vec<Key> key = ((Vec<Key>)distance & (Selector<T>::kNone ^ kSlots)) | (lanes + Key(row * padded + x));
          store(&keys[r * slots + row * padded + x], lanes < Key(spans[2] - x) ? key : splat(Selector<T>::kNone));
        }
    }

    const Size down = -shift / width, own_slot = (down / height * spans[1] + down % height) * padded + -shift % width;
    for (Size r = 0; r < count; ++r) {
      Key best[kMostMembers + 1] = {};
      keys[r * slots + own_slot] = -1;
      selector.pick(&keys[r * slots], slots, members, best);
      best[0] = Key(own_slot);
      for (int k = 0; k < members; ++k) out[r * members + k] = Index(corners[r] + shift + offsets[best[k] & kSlots]);
    }
  }
};

template <class T, int Side>
void match(Array images, Array corners, const int* spans, Array out) {
  const Size depth = images.shape[1], height = images.shape[2], width = images.shape[3], size = depth * height * width;
  const Size count = corners.shape[0], members = out.shape[2], total = images.shape[0] * size;
  const Index* at = corners.indices();
  Buffer<T> copy(total + kLanes<T>);  // the spare lanes of the last window read past the images
  std::fill(std::copy_n(images.as<T>(), total, &copy[0]), copy + total + kLanes<T>, T(0));

  parallel_for(images.shape[0] * count, 256, [&](Size first, Size last) {
    Matcher<T, Side> matcher{depth,
                             height,
                             width,
                             {spans[0], spans[1], spans[2]},
                             {depth - (Side == 4 ? 3 : 0), height - Side + 1, width - Side + 1}};
    for (Size task = first, length; task < last; task += length) {
      const Size r = task % count, shift = matcher.window_of(at[r]) - at[r];
      const Size most = std::min({kStrip, last - task, count - r});
      for (length = 1; length < most; ++length) {
        const Size next = at[r + length];
        const bool is_beside = next / width == at[r] / width && next - at[r + length - 1] <= Side;
        if (!is_beside || matcher.window_of(next) - next != shift) break;
      }
      matcher.match(copy + task / count * size, at + r, length, shift, int(members), out.indices() + task * members);
    }
  });
}

}  // namespace

void match_patches(Array images, Array corners, int deep, int tall, int wide, int side, Array out) {
  const int window[3] = {deep, tall, wide};
  with_type(images, [&](auto zero) {
    using T = decltype(zero);
    (side == 4 ? match<T, 4> : match<T, 8>)(images, corners, window, out);
  });
}

}  // namespace ft
