// api.h for the GPU: each entry fills in a thread's arguments and launches it.
#include "cuda/heat.h"
#include "cuda/knn.h"
#include "cuda/launch.h"

namespace ft {
namespace {

// Calls body(zero, room), with the least room in registers for k neighbours; or 0, if there is none.
template <class Body>
void with_list(Array squared, Body body) {
  const Size k = squared.shape[1];
  with_type(squared, [&](auto zero) {
    with_constant<16, 32, 0>(k <= 16 ? 16 : k <= 32 ? 32 : 0, [&](auto room) { body(zero, room); });
  });
}

}  // namespace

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

void knn_tree(Array points, Array ids, Array range, Array boxes, Array least_ids, Array squared, Array indices) {
  with_list(squared, [&](auto zero, auto room) {
    using T = decltype(zero);
    using Thread = TreeThread<T, decltype(room)::value>;
    launch(points.shape[0], Thread{points.as<T>(), boxes.as<T>(), ids.indices(), range.indices(), least_ids.indices(),
                                   squared.as<T>(), indices.indices(), boxes.shape[0] / 2, indices.shape[1]});
  });
}

void knn_tiles(Array points, Array range, Array squared, Array indices) {
  with_list(squared, [&](auto zero, auto room) {
    using T = decltype(zero);
    using Thread = TileThread<T, decltype(room)::value>;
    launch(points.shape[0], Thread{points.as<T>(), range.indices(), squared.as<T>(), indices.indices(), points.shape[1],
                                   indices.shape[1]});
  });
}

}  // namespace ft
