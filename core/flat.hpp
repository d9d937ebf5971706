// The matrices of an explicit block in its x and u alone, for eight intervals at once.
//
// The chain rule through the helpers is worked out on the sparsity pattern at set-up, so only products
// that can be non-zero are ever formed. For a sparse model that is far less than a sweep per direction.
#pragma once

#include <map>

#include "slab.hpp"

namespace recede {

class Flat {
 public:
  struct Element {
    int row, column, cell;
  };
  using Elements = std::vector<Element>;

  // Null unless the block has no unknowns and the products are few enough to list.
  static std::unique_ptr<Flat> of(const Block& block);

  // From the slab's linearisation: `next`, `limits` and `squares`.
  void expand(const Slab& slab) noexcept;
  // Then `curvature`, from the slab's second derivatives.
  void expand_curvature(const Slab& slab) noexcept;
  // And `stiffness`, from the weights of the limits, which go into `limit_weights` first.
  void expand_stiffness() noexcept { run(stiffness_); }
  Lanes* limit_weights() { return cells_.data() + weights_at_; }
  const Lanes& operator[](int cell) const { return cells_[cell]; }
  int zero_cell() const { return one_ + 1; }

  Elements next, limits;                   // Jacobians
  Elements squares, curvature, stiffness;  // lower triangles of J'J (residuals), J'WJ and J'SJ (limits)

 private:
  using Row = std::map<int, int>;                                // column -> cell
  using Sums = std::map<int, std::vector<std::pair<int, int>>>;  // column -> products of two cells

  explicit Flat(const Block& block);
  void add_multiple(Sums& sums, int factor, const Row& row);
  Row emit(const Sums& sums, Program& program);
  Elements gram(const std::vector<Row>& left, const std::vector<Row>& right, Program& program);
  void run(const Program& program) noexcept {
    program.run<false>(cells_.data(), cells_.data(), cells_.data());
  }

  // Cells: the block's Jacobian, its Hessian, the limits' weights, one, zero, then all results.
  int hessian_at_, weights_at_, one_, n_cells_;
  size_t n_products_ = 0;
  std::vector<Lanes> cells_;
  Program jacobian_, curvature_, stiffness_;
};

}  // namespace recede
