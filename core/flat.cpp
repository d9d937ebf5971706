#include "flat.hpp"

#include <stdexcept>

namespace recede {

std::unique_ptr<Flat> Flat::of(const Block& block) {
  if (block.nw > 0) return nullptr;
  try {
    return std::unique_ptr<Flat>(new Flat(block));
  } catch (const std::length_error&) {
    return nullptr;
  }
}

Flat::Flat(const Block& block)
    : hessian_at_(block.n_nonzeros()),
      weights_at_(hessian_at_ + block.n_hessian()),
      one_(weights_at_ + block.n_limits),
      n_cells_(zero_cell() + 1) {
  std::vector<Row> slopes(block.n_local());
  for (int i = 0; i < block.w_at(); ++i) slopes[i][i] = one_;
  for (int row = 0; row < block.n_defined(); ++row) {
    Sums sums;
    for (int k = block.row_start[row]; k < block.row_start[row + 1]; ++k)
      add_multiple(sums, k, slopes[block.column[k]]);
    slopes[block.defined_at() + row] = emit(sums, jacobian_);
  }
  const auto part = [&](int first, int n) {
    return std::vector<Row>(&slopes[0] + first, &slopes[0] + first + n);
  };
  const auto elements = [](const std::vector<Row>& rows) {
    Elements result;
    for (int i = 0; i < count(rows); ++i)
      for (auto [column, cell] : rows[i]) result.push_back({i, column, cell});
    return result;
  };
  const std::vector<Row> residuals = part(block.residuals_at(), block.n_residuals);
  const std::vector<Row> limited = part(block.limits_at(), block.n_limits);
  next = elements(part(block.next_at(), block.n_next));
  limits = elements(limited);
  squares = gram(residuals, residuals, jacobian_);

  std::vector<Row> curved, weighted;
  uint32_t k = 0;
  for (const Program::Row& row : block.hessian_product.rows) {
    Sums sums;
    for (const auto& entries = block.hessian_product.entries; k < row.end; ++k)
      add_multiple(sums, hessian_at_ + entries[k].coefficient, slopes[entries[k].source]);
    curved.push_back(slopes[block.curved[row.target]]);
    weighted.push_back(emit(sums, curvature_));
  }
  curvature = gram(curved, weighted, curvature_);

  weighted.clear();
  for (int i = 0; i < block.n_limits; ++i) {
    Sums sums;
    add_multiple(sums, weights_at_ + i, limited[i]);
    weighted.push_back(emit(sums, stiffness_));
  }
  stiffness = gram(limited, weighted, stiffness_);
  cells_.assign(n_cells_, 0.0);
  cells_[one_] = 1.0;
}

void Flat::add_multiple(Sums& sums, int factor, const Row& row) {
  constexpr size_t kMostProducts = 400'000;  // beyond this the cells no longer fit a cache
  if ((n_products_ += row.size()) > kMostProducts) throw std::length_error("too many products");
  for (auto [column, cell] : row) sums[column].emplace_back(factor, cell);
}

Flat::Row Flat::emit(const Sums& sums, Program& program) {
  Row row;
  for (const auto& [column, products] : sums) {
    if (products.size() == 1 && products[0].second == one_) {
      row[column] = products[0].first;
      continue;
    }
    for (auto [factor, cell] : products) program.add(factor, cell);
    program.close(row[column] = n_cells_++);
  }
  return row;
}

// The lower triangle of left' * right.
Flat::Elements Flat::gram(const std::vector<Row>& left, const std::vector<Row>& right, Program& program) {
  std::map<int, Sums> rows;
  for (size_t k = 0; k < left.size(); ++k)
    for (auto [i, factor] : left[k])
      add_multiple(rows[i], factor, Row(right[k].begin(), right[k].upper_bound(i)));
  Elements result;
  for (const auto& [i, sums] : rows)
    for (auto [column, cell] : emit(sums, program)) result.push_back({i, column, cell});
  return result;
}

void Flat::expand(const Slab& slab) noexcept {
  std::copy_n(slab.jacobian(), hessian_at_, cells_.data());
  run(jacobian_);
}

void Flat::expand_curvature(const Slab& slab) noexcept {
  std::copy_n(slab.hessian(), weights_at_ - hessian_at_, cells_.data() + hessian_at_);
  run(curvature_);
}

}  // namespace recede
