// A dual active-set method for the bounds on the rows of a convex quadratic model.
//
// The rows are y = y0 - S mu with S = C H^-1 C'. Columns of S come from the linear solver when first
// needed, and the working set has a Cholesky factor of its part of S that is updated row by row. An
// exact penalty w on a row is just the box |mu| <= w, so soft rows cost no extra variables.
#pragma once

#include "linear_solver.hpp"

namespace recede {

class ActiveSet {
 public:
  // It gives up when the working set reaches `most_active` rows and could hold more.
  ActiveSet(const Problem& problem, LinearSolver& solver, int most_active);
  // After a new factorisation.
  void forget_columns() noexcept;
  // Starts from the rows y that belong to the multipliers mu. `weights` must outlive the solve.
  void start(const Doubles& y, const Doubles& mu, const double* weights) noexcept;
  // Ok, Infeasible (or too ill-conditioned to tell), Crowded or QpFailed. After Ok, `rows` may be moved and
  // `solve` called again.
  Stop solve() noexcept;
  // Holds the working set at its bounds, whatever that does to signs and to other rows.
  void solve_as_equalities() noexcept;
  bool is_optimal() const noexcept;
  // The forces on the working rows that cancel this change of the rows.
  void holding_forces(const Doubles& change, Doubles& forces) noexcept;
  // How far a row falls under these forces on the inputs, while the working rows are held.
  double fall(int row, const Doubles& forces) noexcept;

  Doubles rows, multipliers;

 private:
  struct Blocker {
    double length;
    int position;
  };
  double* column(int row) const { return columns_.get() + size_t(slot_[row]) * rows.size(); }
  double* factor_row(int i) const { return factor_.get() + size_t(i) * (i + 1) / 2; }
  double bound(int row) const { return side_[row] > 0 ? problem_.upper[row] : problem_.lower[row]; }
  void fetch(std::span<const int> wanted) noexcept;
  void push(int row, double force) noexcept;
  void release(int row) noexcept;
  bool append(int row) noexcept;
  void remove(int position) noexcept;
  void solve_lower(double* x) const noexcept;
  void solve_upper(double* x) const noexcept;
  double aim_at_bounds() noexcept;
  Blocker first_blocker(int n, double longest) const noexcept;
  void advance(int n, Blocker blocker) noexcept;
  int most_violated() noexcept;
  bool admit(int row) noexcept;

  const Problem& problem_;
  LinearSolver& solver_;
  const double* weights_ = nullptr;
  const int most_active_, n_slots_;
  std::unique_ptr<double[]> columns_, factor_;  // left untouched until used
  std::vector<int> slot_, owner_, spare_slots_, working_;
  std::vector<signed char> side_, pinned_;
  int n_working_ = 0;
  Doubles low_, high_;  // the range in which a row is content with its multiplier
  Doubles direction_;
  double noise_ = 0.0;  // round-off in the rows, per unit of sqrt(S_ii)
};

}  // namespace recede
