// One sparse matrix along each of the two axes of images (b, h, w, c), in a single pass over the larger side.
#include "cpu/parallel.h"

namespace ft {
namespace {

constexpr Size kKept = 8;  // rows of the input that are kept once they are widened

template <class T>
struct Matrix {
  const Index *crow, *col;
  const T* values;
  Size height;

  // out (length) = the sum of row i's entries times the lines that line_of(column) gives.
  template <class LineOf>
  FT_INLINE void mix_lines(Size i, LineOf line_of, Size length, T* out) const {
    if (crow[i] == crow[i + 1]) std::fill_n(out, length, T(0));
    for (Index e = crow[i]; e < crow[i + 1]; e += 3) {
      const Index last = std::min(e + 3, crow[i + 1]) - 1, middle = std::min(e + 1, last);
      const T *p = line_of(col[e]), *q = line_of(col[middle]), *r = line_of(col[last]);
      const T a = values[e], b = middle > e ? values[middle] : 0, c = last > middle ? values[last] : 0;
      const bool adds = e > crow[i];
      auto mix = [&](Size k) { return a * load(p + k) + b * load(q + k) + c * load(r + k); };
      Size k = 0;
      if (adds)
        for (; k + kLanes<T> <= length; k += kLanes<T>) store(out + k, load(out + k) + mix(k));
      else
        for (; k + kLanes<T> <= length; k += kLanes<T>) store(out + k, mix(k));
      for (; k < length; ++k) out[k] = (adds ? out[k] : 0) + a * p[k] + b * q[k] + c * r[k];
    }
  }

  // The product with one line (width, c). A vector of Lanes may reach past a pixel, so both lines need spare room.
  template <int Lanes>
  void along_by(const T* line, Size c, T* out) const {
    using V = std::conditional_t<Lanes == 1, T, typename Vector<T, std::max(Lanes, 2) * sizeof(T)>::Type>;
    for (Size i = 0; i < height; ++i)
      for (Size k = 0; k < c; k += Lanes) {
        V sum{}, pixel;
        for (Index e = crow[i]; e < crow[i + 1]; ++e)
          std::memcpy(&pixel, line + col[e] * c + k, sizeof pixel), sum += values[e] * pixel;
        std::memcpy(out + i * c + k, &sum, sizeof sum);
      }
  }

  // The same where a pixel is a whole number of vectors, which needs no spare room. Count of them go together.
  template <int Count>
  void along_whole(const T* __restrict line, Size c, T* __restrict out) const {
    for (Size i = 0; i < height; ++i)
      for (Size k = 0; k < c; k += Count * kLanes<T>) {
        Vec<T> sums[Count] = {};
        for (Index e = crow[i]; e < crow[i + 1]; ++e)
          for (int r = 0; r < Count; ++r) sums[r] += values[e] * load(line + col[e] * c + k + r * kLanes<T>);
        for (int r = 0; r < Count; ++r) store(out + i * c + k + r * kLanes<T>, sums[r]);
      }
  }

  void along(const T* line, Size c, T* out) const {
    if (c % (4 * kLanes<T>) == 0) return along_whole<4>(line, c, out);
    if (c % (2 * kLanes<T>) == 0) return along_whole<2>(line, c, out);
    if (c % kLanes<T> == 0) return along_whole<1>(line, c, out);
    c == 1 ? along_by<1>(line, 1, out) : c <= 4 ? along_by<4>(line, c, out) : along_by<kLanes<T>>(line, c, out);
  }
};

template <class T>
struct Pass {
  Matrix<T> down, across;
  Size height, width, c;  // of the input

  Size room() const { return (pieces_of(std::max(width, across.height) * c, 16) + 1) * 16; }
  bool needs_room() const { return c > 1 && c % kLanes<T>; }

  // Fewer rows come out: they are mixed first, so that each is filtered along its length once.
  void shrink(const T* image, Size first, Size last, T* out, T* work) const {
    T *mixed = work, *filtered = work + room();
    for (Size i = first; i < last; ++i) {
      down.mix_lines(i, [&](Size row) { return image + row * width * c; }, width * c, mixed);
      T* target = out + i * across.height * c;
      across.along(mixed, c, needs_room() ? filtered : target);
      if (needs_room()) std::copy_n(filtered, across.height * c, target);
    }
  }

  // More rows come out: each row of the input is filtered first, and kept for those that follow.
  void grow(const T* image, Size first, Size last, T* out, T* work) const {
    Size held[kKept], next = 0;
    std::fill_n(held, kKept, -1);
    auto filtered = [&](Size row) {
      Size slot = std::find(held, held + kKept, row) - held;
      const bool is_at_risk = slot < kKept && (slot - next + kKept) % kKept < 2;  // while two more rows are fetched
      if (slot == kKept || is_at_risk) {
        if (is_at_risk) held[slot] = -1;
        held[slot = next] = row, next = (next + 1) % kKept;
        const T* source = image + row * width * c;
        if (needs_room()) std::copy_n(source, width * c, work);
        across.along(needs_room() ? work : source, c, work + (1 + slot) * room());
      }
      return work + (1 + slot) * room();
    };
    for (Size i = first; i < last; ++i) down.mix_lines(i, filtered, across.height * c, out + i * across.height * c);
  }

  void run(const T* image, Size first, Size last, T* out, T* work) const {
    down.height <= height ? shrink(image, first, last, out, work) : grow(image, first, last, out, work);
  }
};

// Images of one channel go a vector's worth at a time, as the channels of one image, which fills the lanes.
template <class T>
void interleaved(Pass<T> pass, const T* x, Size items, T* out) {
  constexpr Size lanes = kLanes<T>;
  const Size before = pass.height * pass.width, after = pass.down.height * pass.across.height;
  pass.c = lanes;
  parallel_for(pieces_of(items, lanes), 4, [&](Size first, Size last) {
    Buffer<T> work((1 + kKept) * pass.room());
    Buffer<T> source(before * lanes), target(after * lanes);
    for (Size item = first * lanes; item < std::min(items, last * lanes); item += lanes) {
      const Size own =
          std::min(item, items - lanes);  // the last group overlaps the one before, and writes only its own
      transpose(x + own * before, lanes, before, &source[0]);
      pass.run(source, 0, pass.down.height, target, work);
      if (own == item)
        transpose(&target[0], after, lanes, out + own * after);
      else
        for (Size lane = item - own; lane < lanes; ++lane)
          for (Size i = 0; i < after; ++i) out[(own + lane) * after + i] = target[i * lanes + lane];
    }
  });
}

}  // namespace

void separable(Array down_crow, Array down_col, Array down_values, Array crow, Array col, Array values, Array x,
               Array out) {
  with_type(x, [&](auto zero) {
    using T = decltype(zero);
    const Size items = x.shape[0], rows = out.shape[1], c = x.shape[3], line = out.shape[2] * c,
               image = x.shape[1] * x.shape[2] * c;
    const Pass<T> pass{{down_crow.indices(), down_col.indices(), down_values.as<T>(), rows},
                       {crow.indices(), col.indices(), values.as<T>(), out.shape[2]},
                       x.shape[1],
                       x.shape[2],
                       c};
    expect_writes(out.pointer, items * rows * line * sizeof(T));
    if (c == 1 && items >= kLanes<T> && std::max(image, rows * line) <= 1 << 14)
      return interleaved(pass, x.as<T>(), items, out.as<T>());
    parallel_for(items * rows, std::max({Size(32), (1 << 16) / pass.room(), items * rows / (8 * context.threads)}),
                 [&](Size first, Size last) {
                   Buffer<T> work((1 + kKept) * pass.room());
                   for (Size item = first / rows; item * rows < last; ++item)
                     pass.run(x.as<T>() + item * image, std::max<Size>(0, first - item * rows),
                              std::min(rows, last - item * rows), out.as<T>() + item * rows * line, work);
                 });
  });
}

}  // namespace ft
