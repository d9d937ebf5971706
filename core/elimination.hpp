// Sparse LU of a block's equations under a fixed pivot order, and the linear maps built on it.
//
// With dG + G_xu dxu + G_w dw = 0, row i of the factors is stored divided by minus its pivot, so both
// triangular solves are plain sums of products, in place on the local variables.
#pragma once

#include "block.hpp"
#include "panels.hpp"

namespace recede {

class Elimination {
 public:
  // Pivot i solves equation equations[i] for unknown unknowns[i]. Independent pivots may trade places.
  Elimination(const Block& block, const std::vector<int>& equations, const std::vector<int>& unknowns);

  // Factorises eight matrices at once. `work` (one cell per local variable) is zero before and after.
  // Returns each lane's largest element growth, NaN for a zero pivot.
  Lanes factor(const Block& block, const Lanes* stage_jacobian, Lanes* coefficients, Lanes* scales,
               Lanes* work) const noexcept;

  // From x and u to all other local variables.
  void forward(const Lanes* coefficients, Lanes* local) const noexcept {
    lower.run<false>(coefficients, local, local);
    upper.run<true>(coefficients, local, local);
    defined.run<false>(coefficients, local, local);
  }

  const Block* block;
  std::vector<int> equation, slot;  // per pivot: its row of G and its local variable
  // Coefficients: the Jacobian of the defined variables, as the tape writes it, then the factors.
  // A zero follows them.
  int n_coefficients = 0;
  Program lower, upper, defined;
  Program backward;  // the transpose of all three; it adds
  Panels panels;     // all three again, for directions through one interval

 private:
  void find_fill(const Block& block);
  void transpose(const Block& block);

  struct Span {
    int begin, lower, upper, end;  // coefficients: of x and u, of earlier pivots, of later pivots
  };
  std::vector<Span> spans_;
  std::vector<int> source_;    // the local variable of each coefficient
  std::vector<int> pivot_of_;  // by local variable
};

}  // namespace recede
