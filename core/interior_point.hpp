// A primal-dual barrier method on simultaneous collocation, with second derivatives and a filter line
// search (Waechter and Biegler 2006, "On the implementation of an interior-point filter line-search
// algorithm for large-scale nonlinear programming").
#pragma once

#include "barrier.hpp"
#include "stage_norm.hpp"
#include "workspace.hpp"

namespace recede {

class InteriorPoint {
 public:
  explicit InteriorPoint(Workspace& workspace);
  // From the iterate; its multipliers count if `warm`. Leaves the last iterate and its values in the
  // workspace.
  Stop solve(double first_mu, bool warm, double seconds) noexcept;
  Workspace& workspace() { return work_; }

  double tol = 1e-8;
  double last_mu = 0.0;  // if positive, the barrier problem at this value is what is solved
  int max_iterations = 500;
  double unit = 0.0;  // the size of a typical cost gradient; measured if zero

  int iterations = 0, corrections = 0, restarts = 0;
  double error = 0.0, shift = 0.0;
  double mu() const { return barrier_.mu; }

 private:
  struct Mark {
    double infeasibility, objective;
  };
  Stop start(double first_mu, bool warm) noexcept;
  Stop measure_unit() noexcept;
  Stop revise_unit() noexcept;
  double cost_share() const noexcept;
  void update_errors() noexcept;
  double barrier_error(double target) const noexcept;
  Stop factor() noexcept;
  double find_step(const Values& values, const Doubles& residuals) noexcept;
  Mark mark(const Values& values, const Barrier::Primal& primal) const noexcept;
  bool try_step(double length, Mark& reached) noexcept;
  bool strays(Mark from, Mark to, double length) const noexcept;
  bool acceptable(Mark from, Mark to, double decrease) noexcept;
  bool correct(Mark from, Mark& reached, double& length, double decrease) noexcept;
  Stop search() noexcept;
  void simulate() noexcept;
  Stop restart(double smallest_mu) noexcept;

  Workspace& work_;
  Problem& problem_;
  Barrier barrier_;
  StageNorm stages_;
  Barrier::Primal trial_;
  Iterate first_;
  Affine affine_;
  Values corrected_;
  Doubles slopes_, residuals_;
  std::vector<Mark> filter_;
  double smallest_infeasibility_ = 0.0, largest_infeasibility_ = 0.0;
  double primal_error_ = 0.0, dual_error_ = 0.0, multiplier_size_ = 1.0;
  double last_shift_ = 0.0, cost_slope_ = 0.0, length_ = 1.0;
  bool at_round_off_ = false;  // whether the last full Newton step moved nothing
  double reach_ = 1.0, first_infeasibility_ = 0.0;
};

}  // namespace recede
