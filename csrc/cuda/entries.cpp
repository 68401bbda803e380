// api.h for the GPU: each entry fills in a thread's arguments and launches it.
#include "common/heat.h"
#include "cuda/gram.h"
#include "cuda/knn.h"
#include "cuda/launch.h"
#include "cuda/patches.h"
#include "cuda/sparse.h"

namespace ft {
namespace {

Size pieces_of(Size count, Size size) { return (count + size - 1) / size; }

template <class T>
GramInputs<T> gram_inputs(Array x, Array y, Array width, Array v) {
  return {x.as<T>(), y.as<T>(), width.as<T>(), v.as<T>(), x.shape[1], y.shape[1], x.shape[2], v.shape[2]};
}

template <class T>
Csr<T> csr(Array crow, Array col, Array values) {
  return {crow.indices(), col.indices(), values.as<T>()};
}

}  // namespace

void gram(int kind, Array x, Array y, Array width, Array v, Array out) {
  Size rows = x.shape[0] * x.shape[1], c = v.shape[2];
  with_type(x, [&](auto zero) {
    using T = decltype(zero);
    with_profile<T>(kind, [&](auto tag) {
      using Profile = typename decltype(tag)::Type;
      GramInputs<T> in = gram_inputs<T>(x, y, width, v);
      if (c == 1) launch(rows, GramThread<T, Profile, 1>{in, rows, out.as<T>()});
      else launch(rows * pieces_of(c, 16), GramThread<T, Profile, 16>{in, rows, out.as<T>()});
    });
  });
}

void gram_backward(int kind, Array x, Array y, Array width, Array v, Array g, Array grad_x, Array grad_width) {
  Size rows = x.shape[0] * x.shape[1];
  with_type(x, [&](auto zero) {
    using T = decltype(zero);
    with_profile<T>(kind, [&](auto tag) {
      using Thread = GramBackwardThread<T, typename decltype(tag)::Type>;
      launch(rows * pieces_of(x.shape[2], Thread::kAxes),
             Thread{gram_inputs<T>(x, y, width, v), rows, g.as<T>(), grad_x.as<T>(), grad_width.as<T>()});
    });
  });
}

void sparse_product(Array crow, Array col, Array values, Array x, Array out) {
  Size n = out.shape[1], c = out.shape[2];
  with_type(x, [&](auto zero) {
    using T = decltype(zero);
    launch(out.shape[0] * n * c, SparseProductThread<T>{csr<T>(crow, col, values), x.as<T>(), out.as<T>(), n, x.shape[1], c});
  });
}

void sampled_product(Array crow, Array col, Array left, Array right, Array out) {
  with_type(left, [&](auto zero) {
    using T = decltype(zero);
    launch(col.shape[0], SampledProductThread<T>{crow.indices(), col.indices(), left.as<T>(), right.as<T>(), out.as<T>(),
                                                 left.shape[0], left.shape[1], right.shape[1], left.shape[2]});
  });
}

void chebyshev_step(Array crow, Array col, Array values, Array coefficients, Array x, Array newer, double factor, Array older) {
  with_type(x, [&](auto zero) {
    using T = decltype(zero);
    launch(x.shape[0] * x.shape[1], ChebyshevThread<T>{csr<T>(crow, col, values), coefficients.as<T>(), x.as<T>(),
                                                       newer.as<T>(), older.as<T>(), T(factor), x.shape[1]});
  });
}

void heat_weights(Array points, Array crow, Array col, Array rate, Array scale, Array values) {
  with_type(points, [&](auto zero) {
    using T = decltype(zero);
    launch(points.shape[0], HeatThread<T>{points.as<T>(), rate.as<T>(), scale.as<T>(), crow.indices(), col.indices(),
                                          values.as<T>(), points.shape[1]});
  });
}

void heat_weights_backward(Array points, Array crow, Array col, Array rate, Array values, Array grad, Array grad_points,
                           Array grad_rate, Array grad_log_scale) {
  with_type(points, [&](auto zero) {
    using T = decltype(zero);
    launch(points.shape[0],
           HeatBackwardRow<T>{points.as<T>(), rate.as<T>(), values.as<T>(), grad.as<T>(), crow.indices(), col.indices(),
                              grad_points.as<T>(), grad_rate.as<T>(), grad_log_scale.as<T>(), points.shape[1]});
  });
}

void knn_grid(Array points, Array ids, Array cell_of, Array starts, Array cells, Array side, Array squared, Array indices) {
  with_type(points, [&](auto zero) {
    using T = decltype(zero);
    launch(points.shape[0], GridThread<T>{points.as<T>(), side.as<T>(), ids.indices(), cell_of.indices(), starts.indices(),
                                          cells.indices(), squared.as<T>(), indices.indices(), points.shape[1], indices.shape[1]});
  });
}

void knn_tiles(Array points, Array range, Array squared, Array indices) {
  with_type(points, [&](auto zero) {
    using T = decltype(zero);
    launch(points.shape[0],
           TileThread<T>{points.as<T>(), range.indices(), squared.as<T>(), indices.indices(), points.shape[1], indices.shape[1]});
  });
}

void patch_average(Array guide, Array values, Array rate, Array bias, int patch, int search, Array out) {
  Size batch = out.shape[0], channels = out.shape[1], height = out.shape[2], width = out.shape[3];
  with_type(guide, [&](auto zero) {
    using T = decltype(zero);
    launch(batch * height * width * pieces_of(channels, PatchThread<T>::kChannels),
           PatchThread<T>{guide.as<T>(), values.as<T>(), rate.as<T>(), bias.as<T>(), out.as<T>(), batch, guide.shape[1], channels,
                          height, width, patch, search});
  });
}

}  // namespace ft
