// Condensing: the states are eliminated by sweeps through the sparse factors, with the inputs or the
// outputs as directions, so no state-transition matrix is ever formed. Linear in the states, cubic in the
// inputs.
#pragma once

#include "linear_solver.hpp"
#include "outputs.hpp"

namespace recede {

class Condensed final : public LinearSolver {
 public:
  // `load` refuses a plant that amplifies an input's first effect by more than `largest_growth`.
  Condensed(const Problem& problem, double largest_growth);
  bool sweeps(int) const noexcept override { return true; }
  Stop load(bool sensitive) noexcept override;
  bool factor(double shift) noexcept override;
  double curvature() const noexcept override;
  void begin(const Affine& affine, double* rows) noexcept override;
  void move_start(const double* delta, double* rows) noexcept override;
  void respond(std::span<const int> rows, double* const* columns) noexcept override;
  void expand(const double* delta, const double* forces, double* step, double* costates) noexcept override;

 private:
  template <class T>
  void forward(Directions<T>& work, int first, const double* defects, T* rows, size_t stride,
               bool keep) noexcept;
  template <class T>
  void backward(Directions<T>& work, int first, int end, const T* gradient, const T* forces) noexcept;
  template <class T>
  double load_columns(Directions<T>& work, int column, bool sensitive) noexcept;
  int node_of_input(int input) const noexcept;
  void simulate(const double* defects, const double* delta, const double* inputs, double* rows,
                bool keep) noexcept;
  void subtract_coupling(const double* delta) noexcept;
  void add_rows(const double* inputs, double* rows) const noexcept;

  const Problem& problem_;
  const Affine* affine_ = nullptr;
  const int n_, n_other_;  // the inputs, and the rows after them
  const double largest_growth_;
  Directions<Wide> wide_;
  Directions<Lanes> narrow_;
  Directions<double> single_;
  Outputs outputs_;
  bool by_outputs_[2];  // whether they are the cheaper way, for a load without and with `sensitive`
  Matrix hessian_;
  Matrix coupling_;  // how the gradient changes with the initial state
  Matrix jacobian_;  // of the rows, in the inputs
  Cholesky cholesky_;
  Doubles gradient_, inputs_, free_rows_;
  std::vector<Lanes> response_;
};

}  // namespace recede
