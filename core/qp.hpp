// The quadratic subproblem of SQP and of the real-time iteration, at the problem's last linearisation.
#pragma once

#include "active_set.hpp"
#include "crowd.hpp"

namespace recede {

class Qp {
 public:
  // Over the Riccati recursion, a Crowd takes over from the active set at `most_active` rows.
  Qp(Problem& problem, LinearSolver& solver, int most_active);

  // New matrices. QpFailed if they hold second derivatives and are not convex.
  Stop load(bool sensitive) noexcept;
  // Makes second derivatives convex: stiffens the rows that `iterate` holds active, then the inputs.
  Stop load_convexified(const Iterate& iterate) noexcept;
  // New vectors; the multipliers of `iterate` are the warm start. With the costates in the gradient the
  // matrices may be out of date: they change the speed of convergence, not its limit.
  void start(const Values& values, const Iterate& iterate, bool with_costates) noexcept;
  // Adds `delta` to the change of the initial state.
  void move_start(const double* delta) noexcept;
  // One attempt. After a failure the next call starts afresh.
  Stop try_solve() noexcept;
  // Infeasible leaves the step that breaks the hard rows least, with `relaxation` as their penalty.
  Stop solve() noexcept;
  Stop solve_as_equalities() noexcept;
  // Writes step.z, the change of the multipliers and, if they were in the gradient, of the costates.
  void expand(Iterate& step) noexcept;

  // By about how much, at least, the shift has held back one of the root's inputs.
  double shortfall() noexcept;
  // step' H step for that step, from the optimality conditions and with no sweep.
  double curvature_along(const Iterate& step) const noexcept;
  // The step for other vectors that leaves the working rows where they are.
  void solve_held(const Affine& affine, double* step) noexcept;
  bool is_consistent() const noexcept { return crowded_ || set_.is_optimal(); }

  const Doubles& rows() const { return set_.rows; }
  const Doubles& multipliers() const { return set_.multipliers; }
  const Affine& affine() const { return affine_; }

  double shift = 0.0;      // added to the inputs' curvature
  double curvature = 0.0;  // the largest of an input
  double relaxation = 0.0;
  bool stiffened = false;  // whether `load_convexified` had to hold the active rows
  bool damped = false;     // whether `solve` had to raise the shift since the last load

 private:
  Stop factor(double least_shift) noexcept;
  Stop run(const double* weights) noexcept;
  void unstiffen() noexcept;
  void restart(const double* weights) noexcept;

  Problem& problem_;
  LinearSolver& solver_;
  const int most_active_;
  std::unique_ptr<Crowd> crowd_;  // null where the active set is always the better method
  ActiveSet set_;
  Affine affine_;
  Doubles rows_, warm_, slopes_, weights_, delta_;
  double cost_ = 0.0;
  bool with_costates_ = false, moved_ = false, spoilt_ = false, crowded_ = false;
};

}  // namespace recede
