// One piece of a problem: an integration step, or the costs and limits at a node.
//
// Its local variables are, in order,
//   x, u      the state and input it starts from
//   w         unknowns fixed by the equations G(x, u, w) = 0 (stage values, algebraic variables)
//   helpers   explicit intermediate values, kept so that the Jacobian stays sparse
//   next      the state it hands on (none for a block at a node)
//   residuals the cost gains the sum of their squares
//   costs     the cost gains their sum
//   limits    rows with bounds
// From the helpers on they are "defined": explicit functions of the variables before them.
#pragma once

#include <memory>

#include "program.hpp"
#include "tape.hpp"

namespace recede {

struct BlockSizes {
  int nx, nu, nw, n_helpers, n_next, n_residuals, n_costs, n_limits, n_data;

  int w_at() const { return nx + nu; }
  int defined_at() const { return w_at() + nw; }
  int next_at() const { return defined_at() + n_helpers; }
  int residuals_at() const { return next_at() + n_next; }
  int costs_at() const { return residuals_at() + n_residuals; }
  int limits_at() const { return costs_at() + n_costs; }
  int n_local() const { return limits_at() + n_limits; }
  int n_defined() const { return n_local() - defined_at(); }
  // Whether it is explicit and gives nothing but the next state.
  bool only_steps() const { return nw + n_residuals + n_costs + n_limits == 0; }
};

struct Block : BlockSizes {
  // The Jacobian of (G, defined) in the local variables, by rows.
  Block(BlockSizes sizes, std::shared_ptr<Tape> values, std::shared_ptr<Tape> linearize,
        std::vector<int> row_start, std::vector<int> column, std::vector<int> guess_state);
  // One triangle of the Hessian of multipliers' * (G, defined).
  void set_hessian(std::shared_ptr<Tape> tape, const std::vector<int>& rows, const std::vector<int>& columns);
  void set_perturbation(std::shared_ptr<Tape> tape);

  int n_nonzeros() const { return row_start.back(); }
  int n_stage_nonzeros() const { return row_start[nw]; }
  int n_hessian() const { return hessian ? hessian->result_sizes[0] : 0; }

  std::shared_ptr<Tape> values;     // (xu, w, data) -> (G, defined)
  std::shared_ptr<Tape> linearize;  // (xu, w, data) -> (G, defined, Jacobian)
  std::shared_ptr<Tape> hessian;    // (xu, w, data, multipliers) -> Hessian
  // (xu, w, data, multipliers, change of data) -> change of (G, defined, gradient of the Lagrangian)
  std::shared_ptr<Tape> perturbation;
  std::vector<int> row_start, column;
  std::vector<int> guess_state;  // the state that is a first guess for each w, or -1
  std::vector<int> read;         // the x and u that have a column in the Jacobian
  std::vector<int> curved;       // the local variables that the Hessian touches
  Program hessian_product;       // from the local variables to one value for each of `curved`
};

}  // namespace recede
