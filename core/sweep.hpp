// Sweeps along one path with the stored linearisation. T is a double, or a pack of directions.
#pragma once

#include "problem.hpp"

namespace recede {

template <class T>
class Sweep {
 public:
  explicit Sweep(const Problem& problem) : problem_(problem) {
    int size = 0;
    for (const Group& group : problem.groups) size = std::max(size, group.block->n_local());
    local_.resize(size, 0.0);
  }

  // From the change z of the path's node to the change of the next state and of its limits
  // (rows[row * stride]; may be null). `kept` (may be null) gets Hessian * change, for `backward`.
  void forward(const Path& path, const T* z, T* next, T* rows, size_t stride, T* kept) noexcept {
    const Block& block = *path.block;
    T* const local = local_.data();
    const int given = problem_.nodes[path.from].nz();  // the block may have more inputs
    for (int i : block.read) local[i] = i < given ? z[i] : T(0.0);
    for (int step = 0; step < path.steps; ++step) {
      const Slab& slab = path.slabs[step];
      if (step > 0) std::copy_n(local + block.next_at(), block.nx, local);
      slab.stored_map().apply(slab.stored_coefficients(path.lane), local, local);
      const T* const limits = local + block.limits_at();
      const int row_at = path.row_at + step * block.n_limits;
      if (rows)
        for (int i = 0; i < block.n_limits; ++i) rows[(row_at + i) * stride] = limits[i];
      if (!kept) continue;
      for (int i = block.residuals_at(); i < block.costs_at(); ++i) *kept++ = local[i] + local[i];
      if (problem_.stiff)
        for (int i = 0; i < block.n_limits; ++i) *kept++ = limits[i] * problem_.stiffness[row_at + i];
      if (problem_.exact) {
        block.hessian_product.run<false>(slab.stored_hessian(path.lane), local, kept);
        kept += block.curved.size();
      }
    }
    if (path.to >= 0) std::copy_n(local + block.next_at(), block.n_next, next);
  }

  // Adds to z the transpose applied to the seeds of the next state, of `forward` and of the rows.
  // Each may be null. False if there are none.
  bool backward(const Path& path, const T* next, const T* kept, const T* row_seeds, T* z) noexcept {
    const Block& block = *path.block;
    const int n_kept = this->n_kept(block);
    if (!next && !(kept && n_kept) && !(row_seeds && block.n_limits)) return false;
    T* const local = local_.data();
    std::fill_n(local + block.nx, block.nu, 0.0);
    for (int step = path.steps - 1; step >= 0; --step) {
      const Slab& slab = path.slabs[step];
      if (next)
        std::copy_n(next, block.n_next, local + block.next_at());
      else
        std::fill_n(local + block.next_at(), block.n_next, 0.0);
      next = local;
      if (block.n_next > 0)
        std::fill_n(local, block.nx, 0.0);
      else
        for (int i : block.read) local[i] = 0.0;
      std::fill(local + block.w_at(), local + block.next_at(), 0.0);
      std::fill(local + (kept ? block.costs_at() : block.residuals_at()), local + block.n_local(), 0.0);
      T* const limits = local + block.limits_at();
      if (kept) {
        const T* seed = kept + size_t(step) * n_kept;
        for (int i = block.residuals_at(); i < block.costs_at(); ++i) local[i] = *seed++;
        if (problem_.stiff)
          for (int i = 0; i < block.n_limits; ++i) limits[i] = *seed++;
        if (problem_.exact)
          for (int i : block.curved) local[i] += *seed++;
      }
      if (row_seeds)
        for (int i = 0; i < block.n_limits; ++i)
          limits[i] += row_seeds[path.row_at + step * block.n_limits + i];
      slab.stored_map().apply_transposed(slab.stored_coefficients(path.lane), local, local);
    }
    for (int i : block.read)
      if (i < problem_.nodes[path.from].nz()) z[i] += local[i];
    return true;
  }

 private:
  int n_kept(const Block& block) const {
    return block.n_residuals + (problem_.stiff ? block.n_limits : 0) +
           (problem_.exact ? count(block.curved) : 0);
  }

  const Problem& problem_;
  std::vector<T> local_;
};

}  // namespace recede
