// What every back end provides. Python allocates all outputs and has checked all inputs:
// arrays are contiguous, indices are int32, and the floating arrays of one call share a type.
#pragma once

#include <cstdint>
#include <type_traits>

namespace ft {

using Index = std::int32_t;
using Size = std::int64_t;

struct Array {
  void* pointer;
  Size shape[4];
  bool wide;  // 64-bit elements

  template <class T>
  T* as() const {
    return static_cast<T*>(pointer);
  }
  Index* indices() const { return as<Index>(); }
};

// Calls `body` with a value of the array's floating type.
template <class Body>
void with_type(const Array& array, Body body) {
  array.wide ? body(double{}) : body(float{});
}

// Calls `body` with `value` as a compile-time constant. It must be one of the `Choices`.
template <int... Choices, class Body>
void with_constant(Size value, Body body) {
  ((value == Choices ? body(std::integral_constant<int, Choices>{}) : void()), ...);
}

struct Context {
  int threads = 1;
  int device = 0;
  std::uintptr_t stream = 0;
};
inline thread_local Context context;

// Rows of the Laplacian with weights scale_i exp(-rate_i |p_i - p_j|^2), on a pattern with a diagonal.
void heat_weights(Array points, Array crow, Array col, Array rate, Array scale, Array values);
void heat_weights_backward(Array points, Array crow, Array col, Array rate, Array values, Array grad, Array grad_points,
                           Array grad_rate, Array grad_log_scale);

#ifdef TORCHFT_CPU
// out (b, n, c) = K(x (b, n, d), y (b, m, d)) v (b, m, c), for the radial profile `kind`.
void gram(int kind, Array x, Array y, Array width, Array v, Array out);
// Gradients of <g, K v> in x (b, n, d) and, row by row, in the width (b, n).
void gram_backward(int kind, Array x, Array y, Array width, Array v, Array g, Array grad_x, Array grad_width);

// out (b, n, c) = A x (b, m, c), for A in CSR form.
void sparse_product(Array crow, Array col, Array values, Array x, Array out);
// Where each row of a CSR pattern has its diagonal entry, or -1 unless it has just one.
void diagonal_places(Array crow, Array col, Array places);
// out (nnz) = the entries of the sum over b of left (b, n, c) right (b, m, c)^T on a CSR pattern.
void sampled_product(Array crow, Array col, Array left, Array right, Array out);

// Averages image (b, c, h, w) over nearby pixels, weighted by how alike their patches are.
// It comes padded by patch + search on every side; `out` does not.
void patch_average(Array image, Array rate, Array bias, int patch, int search, Array out);
// Adds the gradients of <g, out> to grad_image, which is shaped like the image, and to grad_numbers (b, h, 2).
void patch_average_backward(Array image, Array rate, Array bias, int patch, int search, Array out, Array g,
                            Array grad_image, Array grad_numbers);

// The k nearest other points within each cloud: squared distances and indices, both (n, k).
void knn(Array points, Array offsets, Array squared, Array indices);
// The same for rows first_row onwards of one cloud, given its squared norms (n) and those rows of its inner products.
void knn_from_products(Array points, Array norms, Array products, Size first_row, Array squared, Array indices);
// The symmetric CSR pattern, with a diagonal, of those neighbours. `col` has room for n (2k + 1).
void knn_pattern(Array points, Array offsets, Size k, Array crow, Array col);
// The same for edges (e, 2). slots (e, 2) gets the places of (i, j) and (j, i). `col` has room for n + 2e.
void edge_pattern(Array edges, Array crow, Array col, Array slots);
// The same for the edges from each point to its k distinct neighbours, near (n, k).
void table_pattern(Array near, Array crow, Array col, Array slots);
// The weights (n, k) and the mass (n) of a cloud's Laplacian, from the squared distances and indices of its neighbours.
// Each neighbour counts `shares` (n, k) times, or once if that is empty.
void adaptive_weights(Array squared, Array near, Array shares, Array dims, Array insides, double decay, int steps,
                      double cap, Array weights, Array mass);
// The plane through each of the float64 points (n, 3) that fits its neighbours near (n, k), none of which is itself.
void fit_planes(Array points, Array near, Array softening, Array numbers, int peers, Array normals, Array thickness,
                Array steepest);
// out (n, 3) gets those normals with signs that agree along the surface.
void orient_normals(Array points, Array near, Array softening, Array numbers, Array unsigned_normals, Array thickness,
                    Array hints, double inertia, Array out);
// The values of D - A on a pattern from edge_pattern.
void laplacian_values(Array crow, Array col, Array slots, Array weights, Array values);
// out (b, h', w', c) = x (b, h, w, c) times one CSR matrix down its rows, and another across them.
void separable(Array down_crow, Array down_col, Array down_values, Array crow, Array col, Array values, Array x,
               Array out);
// out (n, c) = sum over k of coefficients (terms, c) T_k(A) x, where row i of A is row order[i] of x.
void chebyshev(Array crow, Array col, Array values, Array order, Array coefficients, Array x, Array out);
// The same on x (b, n, c), for A of b diagonal blocks, each with its columns counted from 0. A thread takes a block.
void chebyshev_by_blocks(Array crow, Array col, Array values, Array coefficients, Array x, Array out);
// With A symmetric and t (b, n, terms * c) in runs of c: fills t with T_k(A) x; or, if `is_sum`, x with the sum of
// T_k(A) t_k.
void chebyshev_terms(Array crow, Array col, Array values, Array x, Array t, int is_sum);
// Rows 2k and 2k + 1 of out (count, c) get <t_k, t_k> and <t_k, t_(k+1)> for each column, where t_k = T_k(A) x.
void chebyshev_products(Array crow, Array col, Array values, Array x, Array out);
// An order (n) in which to eliminate the nodes of a symmetric pattern.
void minimum_degree(Array crow, Array col, Array order);
// Makes that order a postorder, and gives its inverse, the elimination tree, and `count` + 1 lines of the int64 table
// of cpu/panels.h, which has room for n + 1.
void plan_factor(Array crow, Array col, Array order, Array places, Array parents, Array table, Array count);
// Fills in L and D for the float64 matrix plus shift I. `values` has 16 spare numbers. No pivot is checked.
void factorise(Array crow, Array col, Array entries, double shift, Array order, Array places, Array parents,
               Array table, Array rows, Array values, Array pivots);
// Solves L D L^T out = rhs (n, c) in float64. Row i stands at places[i]. If `transposed`, rhs and out are (c, n).
void substitute(Array table, Array rows, Array values, Array pivots, Array places, Array rhs, Array out,
                bool transposed);
// Adds few (a, n) many (b, n)^T to out (parts, a, b) in float64, one share of the columns to each part.
void row_overlaps(Array few, Array many, Array out);
// Adds mix (a, b) many (b, n) to out (a, n), skipping the runs of rows that mix leaves out.
void row_mixtures(Array mix, Array many, Array out);
// The ascending values (b, n), and the vectors (b, n, n) as rows, from the lower halves of float64 matrices (b, n, n).
// A matrix that is not finite gets values of NaN.
void symmetric_eigenpairs(Array matrices, Array values, Array vectors);
// For those `shapes` of a normalised Laplacian in float64, fills their part of values (all, k), of basis (all, longest,
// k), which hold zeros, and of is_done (all). Point i has the entry null[i] in the null vector number piece[i].
void small_eigenpairs(Array crow, Array col, Array entries, Array root_mass, Array piece, Array null, Array offsets,
                      Array shapes, Array fixed, double split, double tol, Array values, Array basis, Array is_done);

// out (n, c) = u + step d (b - A x), for d (n). An empty u or b is zero, and an empty d is one. The values may be
// float64 where all else is float32. `out` may be u or b, but not x.
void sparse_step(Array crow, Array col, Array values, Array x, Array u, Array b, Array d, double step, Array out);
// The first nodes of an order in which those that are linked lie close together, as many as `order` holds.
void local_order(Array crow, Array col, Array order);
// The rows and columns `order` of a matrix. The result has room for all the entries of those rows.
void renumber(Array crow, Array col, Array values, Array order, Array out_crow, Array out_col, Array out);
// R A P in float64, for R and P in float32. If the result has too little room, only out_crow is written.
void triple_product(Array left_crow, Array left_col, Array left, Array crow, Array col, Array values, Array right_crow,
                    Array right_col, Array right, Array out_crow, Array out_col, Array out);

// The adaptive partition's loops, which linalg/cells.py and linalg/softening.py describe. Links, masses and
// memberships are float32. A sparse result has room for as many entries as the links, or for `most` in each row.
void positive_links(Array crow, Array col, Array values, Array offsets, Array out_crow, Array out_col, Array weights);
void connected_pieces(Array crow, Array col, Array out);
// joined (n) gets the cell that each one joins, or itself. The numbers eligible and spare (pieces) are int64.
// The grip may be empty.
void choose_cells(Array crow, Array col, Array weights, Array mass, Array piece, Array luck, Array grip, Array eligible,
                  Array spare, double by_luck, double weak, Array joined);
void contract_links(Array crow, Array col, Array weights, Array parent, Array out_crow, Array out_col, Array out);
void soften(Array crow, Array col, Array weights, Array mass, Array piece, Array parent, Array rates, Array homes,
            Array coarse_crow, Array coarse_col, Array coarse, Size most, Array out_crow, Array out_col, Array out);

// The fast sums' loops, which ops/splines.py and ops/nearby.py describe. Points are float64, whatever the values are.
void spline_spread(Array points, Array origin, double rate, Array pieces, Array values, Array grid);
void spline_read(Array points, Array origin, double rate, Array pieces, Array grid, Array out);
void spline_slopes(Array points, Array origin, double rate, Array pieces, Array grid, Array factors, Array out);
void nearby_sum(int kind, double radius, Array table, Array polynomial, Array x, Array y, Array v, Array out);
void nearby_slopes(int kind, double radius, Array table, Array polynomial, Array x, Array y, Array v, Array g,
                   Array out);

// The denoisers' loops. Signals are rows (r, n), and a level of noise is (r, n) or (r, 1). The modules of the same
// names in torchft/ops describe the arguments. A guide that is the signal itself asks for thresholding.
// A backward takes the forward's inputs and the gradient g in its output. Those of the groups add to zeroed outputs.
void shrink_wavelets(Array x, Array guide, Array variance, Array powers, Array lowpass, double threshold, Array out);
void shrink_wavelets_backward(Array x, Array guide, Array variance, Array powers, Array lowpass, double threshold,
                              Array g, Array by_x, Array by_guide, Array by_variance, Array by_powers);
void total_variation(Array crow, Array col, Array bounds, Array x, Array deviation, double pace, int steps, Array out);
void total_variation_backward(Array crow, Array col, Array bounds, Array x, Array deviation, double pace, int steps,
                              Array g, Array by_x, Array by_deviation);
void guided_filters(Array crow, Array col, Array strengths, Array x, Array pilot, Array deviation, Array factors,
                    Array coefficients, Array out);
void guided_filters_backward(Array crow, Array col, Array strengths, Array x, Array pilot, Array deviation,
                             Array factors, Array coefficients, Array g, Array out);
void match_patches(Array images, Array corners, int deep, int tall, int wide, int side, Array out);
void shrink_groups(Array images, Array guide, Array variance, Array powers, Array groups, Array bands, Array bases,
                   Array taper, int side, double threshold, Array out);
void shrink_groups_backward(Array images, Array guide, Array variance, Array powers, Array groups, Array bands,
                            Array bases, Array taper, int side, double threshold, Array g, Array by_images,
                            Array by_guide, Array by_variance, Array by_powers);
void filter_normals(Array crow, Array col, Array weights, Array normals, double rate, int steps, Array out);
void fit_vertices(Array crow, Array col, Array shares, Array faces, Array normals, Array points, int steps, Array out);
#else
// Searches points (n, 3) in spatial order, under the tree of ops/neighbors.py. Point i may take range[i, 0] to range[i,
// 1].
void knn_tree(Array points, Array ids, Array range, Array boxes, Array least_ids, Array squared, Array indices);
// Compares each point with all of its cloud, points range[i, 0] to range[i, 1].
void knn_tiles(Array points, Array range, Array squared, Array indices);
#endif

}  // namespace ft
