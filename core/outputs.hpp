// What the Gauss-Newton model sees of a problem: its residuals, and its rows other than the inputs.
//
// Their derivatives come from backward sweeps with the outputs as directions. One such sweep reaches every
// earlier input and the initial state, so with few outputs it replaces many sweeps in each direction.
#pragma once

#include "directions.hpp"

namespace recede {

class Outputs {
 public:
  explicit Outputs(const Problem& problem);
  // The work of `condense` in products of packs, given that of one sweep through the nodes before each.
  double effort(const std::vector<double>& sweep_to) const;
  void allocate();  // before the first `condense`
  // Fills the lower triangle of `hessian`, the rows' `jacobian`, and `coupling` unless that is null.
  // Returns by how much the plant amplifies a direction.
  double condense(Directions<Lanes>& narrow, Directions<Wide>& wide, Matrix& hessian, Matrix& jacobian,
                  Matrix* coupling) noexcept;

 private:
  struct Output {
    int node;
    int row;      // -1 for a residual,
    size_t seed;  // which has this place in a sweep's record
  };
  struct Direct {  // a residual of a node's inputs alone, which needs no sweep
    int path, step, row;
  };
  template <class T>
  double sweep(Directions<T>& work, int first) noexcept;
  void add_direct(Matrix& hessian) const noexcept;

  const Problem& problem_;
  std::vector<Output> outputs_;  // latest first
  std::vector<Direct> direct_;
  Matrix by_inputs_, by_start_;  // outputs x inputs, and initial states x outputs
};

}  // namespace recede
