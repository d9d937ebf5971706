// The matrices of the quadratic model node by node, in x and u alone: what the Riccati recursion works on.
//
// Those of an explicit block keep its sparsity. The others are dense, and come from sweeps.
#pragma once

#include "flat.hpp"
#include "sweep.hpp"

namespace recede {

// Whether enough work lies between such nodes to be worth a look at the clock.
inline bool is_milestone(int node, int size) { return size > 64 || node % 64 == 63; }

class StageMatrices {
 public:
  // [A B]' as a map from a node's state to its parent's variables.
  struct Link {
    const Panels* pattern = nullptr;
    double* coefficients = nullptr;
  };

  explicit StageMatrices(const Problem& problem);
  // From the stored linearisation of the groups that it sweeps, and the current one of the others.
  void load() noexcept;
  bool sweeps(int group) const { return !flats_[group]; }

  const Link& link(int node) const { return stages_[node].link; }
  // To the lower triangle.
  void add_hessian(int node, Matrix& sum) const noexcept;
  int node_of(int row) const { return row_node_[row]; }
  // The gradient of a row that is no simple bound, in its node's variables.
  const double* slope(int row) const { return stages_[row_node_[row]].limits[row_index_[row]]; }

 private:
  struct Term {
    const Flat* flat;
    double* values;  // of its `squares`, `curvature` and `stiffness`
  };
  struct Stage {
    Link link;
    Matrix limits;           // the rows of the paths that start here
    std::vector<int> swept;  // those paths that have no Flat,
    Matrix hessian;          // and their part of the Hessian
    std::vector<Term> terms;
  };

  const Panels& pattern(const Flat* flat, int nx, int nz);
  void load_by_sweeps(int k) noexcept;
  void load_flat(Flat& flat, const Bundle& bundle) noexcept;

  const Problem& problem_;
  Arena arenas_[3];  // one for each kind of matrix, since no pass reads them all
  std::vector<Stage> stages_;
  std::vector<std::unique_ptr<Flat>> flats_;  // by group; may be null
  std::map<std::tuple<const Flat*, int, int>, Panels> patterns_;
  std::vector<double*> term_values_;       // by path
  std::vector<int> row_node_, row_index_;  // a row's node, and its place in that stage's limits
  bool exact_ = false, stiff_ = false;     // as the problem was at the last load
  Doubles diagonal_;                       // the stiffness of the simple bounds, shaped like z
  Sweep<Lanes> sweep_;
  std::vector<Lanes> directions_, next_, column_, kept_, rows_;
};

}  // namespace recede
