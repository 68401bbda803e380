// The fused Gram product. Rows lie along SIMD lanes, and each column point is broadcast against them.
#include "cpu/parallel.h"
// After the vector overloads, which the profiles call.
#include "common/profiles.h"

namespace ft {
namespace {

constexpr int kVectors = kBytes == 64 ? 4 : 3;  // vectors of rows in flight, to hide latency
constexpr int kColumns = kBytes == 64 ? 6 : 4;  // columns of the signal whose sums fit in registers
constexpr Size kTile = 64;                      // points per tile of kernel values, which stays in L1
constexpr Size kSpan = 256;                     // points per partial sum; short sums round less

#define EACH(r) _Pragma("GCC unroll 8") for (int r = 0; r < kVectors; ++r)

// Consecutive rows of a row-major matrix, transposed into vectors. Rows past the end are zero.
template <class T>
struct Rows {
  static constexpr Size kCount = kVectors * kLanes<T>;
  Size width;
  Buffer<Vec<T>> vectors;

  explicit Rows(Size width) : width(width), vectors(width * kVectors) { clear(); }
  T* flat() const { return reinterpret_cast<T*>(&vectors[0]); }
  Vec<T>* operator[](Size column) const { return vectors + column * kVectors; }
  void clear() { std::fill_n(&vectors[0], width * kVectors, Vec<T>{}); }

  void read(const T* matrix, Size first, Size total) {
    clear();
    for (Size i = 0; i < std::min(kCount, total - first); ++i)
      for (Size a = 0; a < width; ++a) flat()[a * kCount + i] = matrix[(first + i) * width + a];
  }
  void write(T* matrix, Size first, Size total) const {
    for (Size i = 0; i < std::min(kCount, total - first); ++i)
      for (Size a = 0; a < width; ++a) matrix[(first + i) * width + a] = flat()[a * kCount + i];
  }
};

// One item of the batch. D is the dimension where it is known at compile time, else 0.
template <class T, class Profile, int D>
struct Product {
  using V = Vec<T>;
  static constexpr Size kRows = Rows<T>::kCount;
  Profile profile;
  const T *x, *y, *v;
  Size n, m, d, c;

  FT_INLINE Size dimension() const { return D ? D : d; }

  FT_INLINE void distances(const V* __restrict rows, Size j, V* s) const {
    const T* q = y + j * dimension();
    EACH(r) s[r] = (rows[r] - q[0]) * (rows[r] - q[0]);
    for (Size a = 1; a < dimension(); ++a) EACH(r) {
        V step = rows[a * kVectors + r] - q[a];
        s[r] += step * step;
      }
  }

  // Adds points first..last to `sums`. With Mirror, also adds each point's product with `own` to `mirrored`.
  template <bool Mirror>
  void one_column(const V* __restrict rows, Size first, Size last, V* sums, const V* __restrict own = nullptr,
                  V* __restrict mirrored = nullptr) const {
    const Profile kernel = profile;
    V partial[kVectors] = {}, s[kVectors];
    for (Size j = first; j < last; ++j) {
      distances(rows, j, s);
      EACH(r) s[r] = kernel.value(s[r]);
      EACH(r) partial[r] += s[r] * v[j];
      if constexpr (Mirror) {
        V sum = mirrored[j - first];
        EACH(r) sum += s[r] * own[r];
        mirrored[j - first] = sum;
      }
    }
    EACH(r) sums[r] += partial[r];
  }

  template <int Columns>
  void multiply(const V* tile, Size count, const T* signal, Size column, V* sums) const {
    for (; column + Columns <= c; column += Columns) {
      V partial[Columns][kVectors] = {};
      for (Size j = 0; j < count; ++j) {
#pragma GCC unroll 8
        for (int a = 0; a < Columns; ++a) EACH(r) partial[a][r] += tile[j * kVectors + r] * signal[j * c + column + a];
      }
#pragma GCC unroll 8
      for (int a = 0; a < Columns; ++a) EACH(r) sums[(column + a) * kVectors + r] += partial[a][r];
    }
    if constexpr (Columns > 1) multiply<(Columns > 4 ? 4 : Columns / 2)>(tile, count, signal, column, sums);
  }

  void many_columns(const V* rows, Size first, Size last, V* sums) const {
    const Profile kernel = profile;
    V tile[kTile * kVectors], s[kVectors];
    for (Size j = first; j < last; ++j) {
      distances(rows, j, s);
      EACH(r) tile[(j - first) * kVectors + r] = kernel.value(s[r]);
    }
    multiply<kColumns>(tile, last - first, v + first * c, 0, sums);
  }

  // Rows first..last. Several blocks share each tile of the signal while it is in cache.
  void forward(Size first, Size last, T* out) const {
    std::vector<std::unique_ptr<Rows<T>>> rows, sums;
    for (Size i = first; i < last; i += kRows) {
      rows.emplace_back(new Rows<T>(d))->read(x, i, n);
      sums.emplace_back(new Rows<T>(c));
    }
    for (Size j = 0, step = c == 1 ? kSpan : kTile; j < m; j += step) {
      heed_signals(j / step);
      for (size_t block = 0; block < rows.size(); ++block) {
        if (c == 1)
          one_column<false>((*rows[block])[0], j, std::min(m, j + step), (*sums[block])[0]);
        else
          many_columns((*rows[block])[0], j, std::min(m, j + step), (*sums[block])[0]);
      }
    }
    for (size_t block = 0; block < rows.size(); ++block) sums[block]->write(out, first + block * kRows, n);
  }

  // x is y, with one column: each kernel value below the diagonal serves two entries. Spans are dealt
  // to `parts` sums in turn, so the result does not depend on which thread comes first.
  void symmetric(T* out) const {
    constexpr Size span = kSpan / kRows * kRows;
    const Size blocks = pieces_of(n, kRows), parts = context.threads;
    Buffer<V> rows(blocks * d * kVectors), own(blocks * kVectors), sums(parts * blocks * kVectors);
    Rows<T> points(d), signal(1);
    for (Size block = 0; block < blocks; ++block) {
      points.read(x, block * kRows, n);
      signal.read(v, block * kRows, n);
      std::copy_n(points[0], d * kVectors, rows + block * d * kVectors);
      std::copy_n(signal[0], kVectors, own + block * kVectors);
    }
    parallel_for(parts, 1, [&](Size part, Size) {
      V *total = sums + part * blocks * kVectors, mirrored[span];
      std::fill_n(total, blocks * kVectors, V{});
      for (Size first = part * span; first < n; first += parts * span) {
        heed_signals();
        Size last = std::min(n, first + span);
        std::fill_n(mirrored, span, V{});
        for (Size block = first / kRows; block < blocks; ++block) {
          const V* p = rows + block * d * kVectors;
          if (block * kRows < last)
            one_column<false>(p, first, last, total + block * kVectors);
          else
            one_column<true>(p, first, last, total + block * kVectors, own + block * kVectors, mirrored);
        }
        for (Size j = first; j < last; ++j) reinterpret_cast<T*>(total)[j] += lane_sum<T>(mirrored[j - first]);
      }
    });
    for (Size i = 0; i < n; ++i) {
      out[i] = 0;
      for (Size part = 0; part < parts; ++part) out[i] += reinterpret_cast<T*>(sums + part * blocks * kVectors)[i];
    }
  }

  void backward(Size first, const T* g, T* grad_x, T* grad_width) const {
    const Profile kernel = profile;
    Rows<T> rows(d), incoming(c), by_point(d), by_width(1);
    rows.read(x, first, n);
    incoming.read(g, first, n);
    V tile[kTile * kVectors], s[kVectors];
    for (Size start = 0; start < m; start += kTile) {
      heed_signals(start / kTile);
      Size count = std::min(kTile, m - start);
      V stretched[kVectors] = {};
      for (Size j = 0; j < count; ++j) {
        const T* signal = v + (start + j) * c;
        V weight[kVectors];
        EACH(r) weight[r] = incoming[0][r] * signal[0];
        for (Size a = 1; a < c; ++a) EACH(r) weight[r] += incoming[a][r] * signal[a];
        distances(rows[0], start + j, s);
        EACH(r) {
          weight[r] *= kernel.slope(s[r]);
          stretched[r] += weight[r] * kernel.stretch(s[r]);
          tile[j * kVectors + r] = weight[r];
        }
      }
      EACH(r) by_width[0][r] += stretched[r];
      for (Size a = 0; a < dimension(); ++a) {
        V partial[kVectors] = {};
        for (Size j = 0; j < count; ++j)
          EACH(r) partial[r] += tile[j * kVectors + r] * (rows[a][r] - y[(start + j) * dimension() + a]);
        EACH(r) by_point[a][r] += T(2) * partial[r];
      }
    }
    by_point.write(grad_x, first, n);
    by_width.write(grad_width, first, n);
  }
};

// Calls body(item), where item(b) is the Product of batch entry b.
template <class T, class Body>
void with_product(int kind, Array x, Array y, Array width, Array v, Body body) {
  Size n = x.shape[1], m = y.shape[1], d = x.shape[2], c = v.shape[2];
  with_profile<T>(kind, [&](auto tag) {
    using Profile = typename decltype(tag)::Type;
    auto run = [&](auto known) {
      body([&](Size b) {
        return Product<T, Profile, decltype(known)::value>{
            Profile(*width.as<T>()), x.as<T>() + b * n * d, y.as<T>() + b * m * d, v.as<T>() + b * m * c, n, m, d, c};
      });
    };
    d == 3 ? run(std::integral_constant<int, 3>{}) : run(std::integral_constant<int, 0>{});
  });
}

}  // namespace

void gram(int kind, Array x, Array y, Array width, Array v, Array out) {
  Size batch = x.shape[0], n = x.shape[1], m = y.shape[1], c = v.shape[2];
  with_type(x, [&](auto zero) {
    using T = decltype(zero);
    with_product<T>(kind, x, y, width, v, [&](auto item) {
      if (x.pointer == y.pointer && n == m && c == 1 && n >= 3 * kSpan * context.threads) {
        for (Size b = 0; b < batch; ++b) item(b).symmetric(out.as<T>() + b * n);
        return;
      }
      Size rows = Rows<T>::kCount * std::clamp<Size>(n / (512 * context.threads), 1, 8), pieces = pieces_of(n, rows);
      parallel_for(batch * pieces, grain_for(rows * m / 4), [&](Size first, Size last) {
        for (Size task = first; task < last; ++task) {
          Size b = task / pieces, i = task % pieces * rows;
          item(b).forward(i, std::min(n, i + rows), out.as<T>() + b * n * c);
        }
      });
    });
  });
}

void gram_backward(int kind, Array x, Array y, Array width, Array v, Array g, Array grad_x, Array grad_width) {
  Size batch = x.shape[0], n = x.shape[1], d = x.shape[2], c = v.shape[2];
  with_type(x, [&](auto zero) {
    using T = decltype(zero);
    constexpr Size rows = Rows<T>::kCount;
    Size pieces = pieces_of(n, rows);
    with_product<T>(kind, x, y, width, v, [&](auto item) {
      parallel_for(batch * pieces, grain_for(rows * y.shape[1] / 4), [&](Size first, Size last) {
        for (Size task = first; task < last; ++task) {
          Size b = task / pieces;
          item(b).backward(task % pieces * rows, g.as<T>() + b * n * c, grad_x.as<T>() + b * n * d,
                           grad_width.as<T>() + b * n);
        }
      });
    });
  });
}

}  // namespace ft
