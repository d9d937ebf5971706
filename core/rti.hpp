// One full step in three phases, of which only the second needs the initial state.
#pragma once

#include "workspace.hpp"

namespace recede {

enum class Matrices {
  GaussNewton,
  Exact,   // second derivatives too: the step is then the sensitivity of a solution
  Frozen,  // those of the last preparation that was not frozen
};

class Rti {
 public:
  explicit Rti(Workspace& workspace);

  // Linearises at the iterate, factorises, and solves the QP for the iterate's own initial state.
  Stop prepare(Matrices matrices) noexcept;
  Stop linearize() noexcept;                  // its first part
  Stop condense(Matrices matrices) noexcept;  // and the rest
  // Between the two: the relative error of the stored matrices' curvature along the last step.
  double mismatch() noexcept;
  // Solves the QP for problem.start. Calls neither the model nor the integrator.
  // With `hold`, the active set stays as it is.
  Stop feedback(bool hold) noexcept;
  // Takes the step. Leaves the predicted cost and rows in the workspace.
  Stop finish() noexcept;
  // After an Exact preparation at a solution: its derivative along a change of the start and of the
  // data, with the working set held. Returns that of the cost.
  double differentiate(const double* start, const std::vector<const double*>& data, double* step);
  Workspace& workspace() { return work_; }

  bool with_costates = false;  // needed by every later step that is not GaussNewton
  double stage_tol = 1e-6;     // what is left enters the linearisation, so it counts only squared

  Doubles inputs;        // at the root, from the last feedback
  double longest = 0.0;  // the largest change of a state or an input in `finish`
  // In the inputs, by the largest scaled change:
  double leftover = 0.0;   // the near half of the step that was prepared, before any news of the state
  double last_step = 0.0;  // the whole step of the last feedback
  double shortfall = 0.0;  // what regularising its QP has cost `inputs`

 private:
  double input_change(int n) const noexcept;

  Workspace& work_;
  Problem& problem_;
  Doubles delta_, assumed_;
  Doubles reached_;         // the last step's states, as the stored matrices alone would have them
  double curvature_ = 0.0;  // step' H step, by the stored matrices
};

}  // namespace recede
