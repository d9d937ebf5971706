// What a sweep through a whole problem carries. T is a double, or a pack of directions.
#pragma once

#include "sweep.hpp"

namespace recede {

template <class T>
struct Directions {
  explicit Directions(const Problem& problem)
      : sweep(problem),
        z(problem.n_variables(), 0.0),
        kept(problem.n_kept, 0.0),
        rows(problem.n_rows(), 0.0) {}

  // The most that a direction's states have grown by node `to`, since the first node from `from` on that it
  // reaches.
  double growth(const std::vector<Node>& nodes, int from, int to) const noexcept {
    const auto size = [&](const Node& node) {
      T peak = 0.0;
      for (int i = node.at; i < node.at + node.nx; ++i) peak = larger(peak, magnitude(z[i]));
      return peak;
    };
    T initial = 0.0, result = size(nodes[to]);
    bool complete = false;
    for (int k = 0; k < std::min(std::abs(to - from), T::kSize) && !complete; ++k) {
      const T peak = size(nodes[from < to ? from + k : from - k]);
      complete = true;
      for (int lane = 0; lane < T::kSize; ++lane) {
        if (initial[lane] == 0.0) initial[lane] = peak[lane];
        complete &= initial[lane] != 0.0 || result[lane] == 0.0;
      }
    }
    double most = 0.0;
    for (int lane = 0; lane < T::kSize; ++lane)
      if (initial[lane] > 0.0) most = std::max(most, result[lane] / initial[lane]);
    return most;
  }

  Sweep<T> sweep;
  std::vector<T> z, kept, rows;
};

// The packs that the next of `n` directions take together.
inline int packs_for(int n) { return n <= kLanes ? 1 : 2; }

}  // namespace recede
