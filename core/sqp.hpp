// Sequential quadratic programming on multiple shooting, with a line search on the L1 merit function.
#pragma once

#include "workspace.hpp"

namespace recede {

class Sqp {
 public:
  explicit Sqp(Workspace& workspace) : work_(workspace), problem_(workspace.problem) {}
  // Leaves the last iterate, and the cost and rows that belong to it, in the workspace.
  // With `may_use_hessian` it turns to second derivatives when Gauss-Newton is slow, and gives up if that is
  // too.
  Stop solve(double tol, int max_iterations, bool may_use_hessian, double seconds) noexcept;
  Workspace& workspace() { return work_; }

  int iterations = 0;
  double rate = 0.0;  // of the last two steps
  double size = 0.0;  // of the last step
  bool damped = false, used_hessian = false;

 private:
  struct Merit {
    double cost, infeasibility;
  };
  Merit merit(const Values& values) const noexcept;
  Stop find_step(bool second_order, bool reuse) noexcept;
  Stop search(const Prediction& prediction, bool strict) noexcept;
  void accept_multipliers(double length) noexcept;
  void finish(const Prediction& prediction) noexcept;

  Workspace& work_;
  Problem& problem_;
  Merit history_[3] = {};
  double weight_ = 0.0, length_ = 1.0, stage_tol_ = 0.0;
};

}  // namespace recede
