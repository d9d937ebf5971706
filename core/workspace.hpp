// What all methods share: a problem, its linear solver, and the iterate that they hand to each other.
#pragma once

#include "qp.hpp"

namespace recede {

// Where each entry of an iterate comes from when the horizon moves on.
struct ShiftMap {
  std::vector<int> variables, rows;
  std::vector<std::vector<int>> paths;  // by group
};

class Workspace {
 public:
  Workspace(std::vector<Node> nodes, const std::vector<int>& bounded_states,
            const std::vector<GroupSpec>& groups, bool condensed, double largest_growth, int most_active);
  void set_shift(ShiftMap map);
  void shift() noexcept;
  // Copies w to or from a table of paths x steps x unknowns.
  void read_stages(int group, double* table) const noexcept;
  void write_stages(int group, const double* table) noexcept;
  // Slab::effect_on_next at the last linearisation, as a table of paths x steps.
  void step_effects(int group, const Tape& tape, double* table);
  // Slab::leave_far_roots for a solution of a method that iterates on w itself.
  bool leave_far_roots() noexcept;
  // Puts the inputs of the iterate exactly within their bounds.
  void clip_inputs() noexcept;
  // The largest |step| / max(1, |z|).
  double step_size() const noexcept;
  // The exact penalties of the soft rows, and the weighted excess of the hard ones.
  struct Excess {
    double soft, hard;
  };
  Excess excess_of(const Doubles& rows) const noexcept;

  Problem problem;
  std::unique_ptr<LinearSolver> solver;
  Qp qp;
  Iterate iterate, step, trial;
  Values values, trial_values;
  Doubles row_change, gradient;

 private:
  ShiftMap shift_;
};

}  // namespace recede
