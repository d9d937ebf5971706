// Eight instances of a block side by side, one in each lane: their values, factors and sweeps.
#pragma once

#include "elimination.hpp"
#include "stop.hpp"

namespace recede {

// What the slabs of one block share: tape cells and scratch space.
struct Bench {
  explicit Bench(const Block& block);
  TapeRunner values, linearize, hessian;
  std::vector<Lanes> zeros, local, base, direction, product, root;
};

// A slab's part of an iterate and of the function values there.
struct Point {
  Lanes *w, *equations, *defined;
};

class Slab {
 public:
  Slab(const Block& block, std::shared_ptr<const Elimination> order);
  void reorder(std::shared_ptr<const Elimination> order);

  // These three set `faulty` to the lane to blame when they fail.
  Stop evaluate(Bench& bench, Point point) noexcept;
  Stop linearize(Bench& bench, Point point) noexcept;
  // Damped Newton on G = 0, with old factors for as long as they contract well. Leaves the values stale.
  Stop converge(Bench& bench, Point point, double tol) noexcept;

  // Whether any lane has stage values far from the state that the step starts at.
  bool strays(const Lanes* w) const noexcept;
  // A warm start stays on whichever root of G it is near, even one that the motion never reaches. For lanes
  // whose `root` strays, this solves again from the fresh guess in `point`. Each lane ends with `root` unless
  // it has found a nearer one. Returns whether any has.
  bool leave_far_roots(Bench& bench, Point point, const Lanes* root, double tol) noexcept;

  // Fills `change` from its x and u part, for equations that are off by `equations` (or null) and defined
  // variables that are off by `offsets` (or null).
  void forward(const Lanes* equations, const Lanes* offsets) noexcept;
  // Carries the seeds in `adjoint` back to its x and u part.
  void backward() noexcept { order_->backward.run<true>(coefficients(), adjoint.data(), adjoint.data()); }
  // adjoint += Hessian * change
  void add_curvature(Bench& bench) noexcept;
  // Takes the multipliers of G and of the defined variables from the last backward sweep.
  void keep_multipliers() noexcept;
  Stop evaluate_hessian(Bench& bench, const Lanes* w) noexcept;

  // How far a change of the equations, which `tape` gives, moves the next state. Relative, for each lane.
  Lanes effect_on_next(Bench& bench, TapeRunner& tape, const Lanes* w) const noexcept;

  // Copies the linearisation out lane by lane, for sweeps that visit the intervals in turn.
  // It stays valid through later calls of `linearize`: these are the frozen Jacobians.
  void store(int lanes, bool with_hessian) noexcept;
  const Panels& stored_map() const { return stored_order_->panels; }
  const double* stored_coefficients(int lane) const { return stored_.data() + size_t(lane) * stride_; }
  const double* stored_hessian(int lane) const { return stored_coefficients(lane) + hessian_at_; }

  const Lanes* jacobian() const { return jacobian_.data(); }  // of G first
  const Lanes* hessian() const { return hessian_.data(); }
  // About the number of operations that carry one direction through it.
  double sweep_length() const { return count(order_->panels.layout()) + 2.0 * block_->n_local() + 30.0; }

  std::vector<Lanes> xu, data, change, adjoint, multipliers;
  size_t w_at = 0, defined_at = 0;  // offsets in the arrays of the whole problem
  int faulty = 0;
  bool has_guess = false;  // whether the iterate's w is worth starting from
  bool factored = false;

 private:
  const Lanes* coefficients() const { return jacobian_.data() + block_->n_stage_nonzeros(); }
  Stop check(const Lanes& probe, double limit, Stop failure) noexcept;
  Lanes excursion(const Lanes* w) const noexcept;  // from the starting state; relative, for each lane
  void solve(const Lanes* equations, Lanes* local) const noexcept;
  Lanes newton_step(Bench& bench, const Lanes* equations, const Lanes* reference) const noexcept;

  const Block* block_;
  std::shared_ptr<const Elimination> order_, stored_order_;
  std::vector<Lanes> jacobian_;  // of G, then the coefficients of `order_`
  std::vector<Lanes> scales_, hessian_;
  Doubles stored_;
  int stride_ = 0, hessian_at_ = 0;
};

}  // namespace recede
