// Exposes api.h to Python. Tensors arrive as DLPack capsules, so nothing here depends on torch.
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>

#include <cfenv>

#include "api.h"
#include "cpu/signals.h"

namespace nb = nanobind;

namespace {

template <class T>
struct Argument {
  using Python = T;
  static T convert(T value) { return value; }
};

template <>
struct Argument<ft::Array> {
  using Python = const nb::ndarray<>&;
  static ft::Array convert(Python tensor) {
    ft::Array array{tensor.data(), {1, 1, 1, 1}, tensor.itemsize() == 8};
    for (size_t axis = 0; axis < tensor.ndim() && axis < 4; ++axis) array.shape[axis] = tensor.shape(axis);
    return array;
  }
};

// A handler is any Python code. It gets Python's own arithmetic, with denormals, and may call this module again.
bool run_signal_handlers() {
  const ft::Context context = ft::context;
  std::fenv_t arithmetic;
  std::fegetenv(&arithmetic);
  std::fesetenv(FE_DFL_ENV);
  const nb::gil_scoped_acquire acquire;
  const bool has_raised = PyErr_CheckSignals() != 0;
  std::fesetenv(&arithmetic);
  ft::context = context;
  return has_raised;
}

template <class... Arguments>
void expose(nb::module_& module, const char* name, void (*function)(Arguments...)) {
  module.def(name, [function](int threads, bool is_main_thread, int device, std::uintptr_t stream,
                              typename Argument<Arguments>::Python... arguments) {
    ft::Watch watch(run_signal_handlers);
    try {
      const nb::gil_scoped_release release;
      const ft::Watched watched(is_main_thread ? &watch : nullptr);
      ft::context = {threads, device, stream};
      function(Argument<Arguments>::convert(arguments)...);
    } catch (...) {
      if (!watch.has_raised()) throw;
    }
    if (watch.has_raised()) throw nb::python_error();  // the handler's exception, such as KeyboardInterrupt
  });
}

}  // namespace

#define EXPOSE(name) expose(module, #name, &ft::name)
#define NAMED_MODULE(name, variable) NB_MODULE(name, variable)

NAMED_MODULE(MODULE, module) {
  EXPOSE(heat_weights);
  EXPOSE(heat_weights_backward);
#ifdef TORCHFT_CPU
  EXPOSE(gram);
  EXPOSE(gram_backward);
  EXPOSE(sparse_product);
  EXPOSE(sampled_product);
  EXPOSE(patch_average);
  EXPOSE(patch_average_backward);
  EXPOSE(knn);
  EXPOSE(knn_from_products);
  EXPOSE(knn_pattern);
  EXPOSE(adaptive_weights);
  EXPOSE(fit_planes);
  EXPOSE(orient_normals);
  EXPOSE(laplacian_values);
  EXPOSE(separable);
  EXPOSE(edge_pattern);
  EXPOSE(table_pattern);
  EXPOSE(chebyshev);
  EXPOSE(chebyshev_products);
  EXPOSE(chebyshev_terms);
  EXPOSE(minimum_degree);
  EXPOSE(plan_factor);
  EXPOSE(factorise);
  EXPOSE(substitute);
  EXPOSE(symmetric_eigenpairs);
  EXPOSE(small_eigenpairs);
  EXPOSE(diagonal_places);
  EXPOSE(chebyshev_by_blocks);
  EXPOSE(row_overlaps);
  EXPOSE(row_mixtures);
  EXPOSE(sparse_step);
  EXPOSE(local_order);
  EXPOSE(renumber);
  EXPOSE(triple_product);
  EXPOSE(positive_links);
  EXPOSE(connected_pieces);
  EXPOSE(choose_cells);
  EXPOSE(contract_links);
  EXPOSE(soften);
  EXPOSE(spline_spread);
  EXPOSE(spline_read);
  EXPOSE(spline_slopes);
  EXPOSE(nearby_sum);
  EXPOSE(nearby_slopes);
  EXPOSE(shrink_wavelets);
  EXPOSE(shrink_wavelets_backward);
  EXPOSE(total_variation);
  EXPOSE(total_variation_backward);
  EXPOSE(guided_filters);
  EXPOSE(guided_filters_backward);
  EXPOSE(match_patches);
  EXPOSE(shrink_groups);
  EXPOSE(shrink_groups_backward);
  EXPOSE(filter_normals);
  EXPOSE(fit_vertices);
#else
  EXPOSE(knn_tree);
  EXPOSE(knn_tiles);
#endif
}
