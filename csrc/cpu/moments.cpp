// Chebyshev moments of a sparse matrix. A few columns go side by side in a vector, through the whole recurrence.
#include "cpu/parallel.h"

namespace ft {
namespace {

constexpr Size kRows = 4096;  // that are summed together, so that the result does not depend on the threads

template <class T, int Lanes>
void moments_of(Array crow, Array col, Array values, Array x, Size first, Size last, Array out) {
  using V = typename Vector<T, Lanes * sizeof(T)>::Type;
  const Size size = x.shape[0], columns = x.shape[1], pieces = pieces_of(size, kRows);
  const Index *starts = crow.indices(), *others = col.indices();
  const T* entries = values.as<T>();
  Buffer<V> recent(2 * size), sums(2 * pieces);
  V *older = recent, *newer = older + size;
  for (Size i = 0; i < size; ++i) {
    older[i] = newer[i] = V{};
    for (Size c = first; c < last; ++c) newer[i][c - first] = x.as<T>()[i * columns + c];
  }
  for (Size degree = 0; degree < out.shape[0]; degree += 2, std::swap(older, newer)) {
    const T factor = degree ? 2 : 1;
    in_fixed_shares(pieces, 1, [&](Size first_piece, Size last_piece) {
      for (Size piece = first_piece; piece < last_piece; ++piece) {
        V square{}, product{};
        for (Size i = piece * kRows; i < std::min(size, (piece + 1) * kRows); ++i) {
          V image{};
          for (Size e = starts[i]; e < starts[i + 1]; ++e) image += entries[e] * newer[others[e]];
          older[i] = factor * image - older[i];
          square += newer[i] * newer[i], product += newer[i] * older[i];
        }
        sums[piece] = square, sums[pieces + piece] = product;
      }
    });
    for (Size kind = 0; kind < 2; ++kind) {
      V total{};
      for (Size piece = 0; piece < pieces; ++piece) total += sums[kind * pieces + piece];
      for (Size c = first; c < last; ++c) out.as<T>()[(degree + kind) * columns + c] = total[c - first];
    }
  }
}

}  // namespace

void chebyshev_products(Array crow, Array col, Array values, Array x, Array out) {
  with_type(x, [&](auto zero) {
    using T = decltype(zero);
    if (x.shape[1] <= 2) return moments_of<T, 2>(crow, col, values, x, 0, x.shape[1], out);
    if (x.shape[1] <= 4) return moments_of<T, 4>(crow, col, values, x, 0, x.shape[1], out);
    parallel_for(x.shape[1], kLanes<T>,
                 [&](Size first, Size last) { moments_of<T, kLanes<T>>(crow, col, values, x, first, last, out); });
  });
}

}  // namespace ft
