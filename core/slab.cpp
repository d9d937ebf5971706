#include "slab.hpp"

#include "transpose.hpp"

namespace recede {
namespace {

constexpr double kLargestGrowth = 1e6;  // pivots are chosen with a growth of at most 1e3
constexpr double kSlowContraction = 0.1;
constexpr double kRoundOffStep = 1e-7;  // a Newton step this small that does not shrink is noise
constexpr int kNewtonIterations = 60;
constexpr double kFar = 1.0;  // few states change by more than their own size in one step

}  // namespace

Bench::Bench(const Block& block)
    : values(block.values.get()),
      linearize(block.linearize.get()),
      hessian(block.hessian.get()),
      zeros(block.n_local(), 0.0),
      local(block.n_local(), 0.0),
      base(block.nw),
      direction(block.nw),
      product(block.curved.size()),
      root(block.nw) {}

Slab::Slab(const Block& block, std::shared_ptr<const Elimination> order)
    : xu(block.w_at(), 0.0),
      data(block.n_data, 0.0),
      change(block.n_local(), 0.0),
      adjoint(block.n_local(), 0.0),
      multipliers(block.hessian ? block.nw + block.n_defined() : 0, 0.0),
      block_(&block),
      stored_order_(order),
      scales_(block.nw, 0.0),
      hessian_(block.n_hessian(), 0.0) {
  reorder(std::move(order));
}

void Slab::reorder(std::shared_ptr<const Elimination> order) {
  order_ = std::move(order);
  factored = false;
  jacobian_.resize(block_->n_stage_nonzeros() + order_->n_coefficients + 1, 0.0);
  jacobian_.back() = 0.0;
  // What is stored stays where it is, so the space only grows.
  const size_t needed = size_t(kLanes) * (padded(count(order_->panels.layout())) + padded(count(hessian_)));
  if (needed > stored_.size()) stored_.resize(needed);
}

Stop Slab::check(const Lanes& probe, double limit, Stop failure) noexcept {
  const int lane = first_above(probe, limit);
  if (lane < 0) return Stop::Ok;
  faulty = lane;
  return failure;
}

Stop Slab::evaluate(Bench& bench, Point point) noexcept {
  bench.values({xu.data(), point.w, data.data()}, {point.equations, point.defined});
  return check(finite_probe(point.equations, block_->nw) + finite_probe(point.defined, block_->n_defined()),
               0.0, Stop::NonFinite);
}

Stop Slab::linearize(Bench& bench, Point point) noexcept {
  const Block& block = *block_;
  bench.linearize({xu.data(), point.w, data.data()}, {point.equations, point.defined, jacobian_.data()});
  Stop stop = check(finite_probe(point.equations, block.nw) + finite_probe(point.defined, block.n_defined()) +
                        finite_probe(jacobian_.data(), block.n_nonzeros()),
                    0.0, Stop::NonFinite);
  if (stop == Stop::Ok && block.nw > 0) {
    Lanes* const factors = jacobian_.data() + block.n_stage_nonzeros();
    stop = check(order_->factor(block, jacobian_.data(), factors, scales_.data(), bench.zeros.data()),
                 kLargestGrowth, Stop::BadPivot);
  }
  factored = stop == Stop::Ok;
  return stop;
}

void Slab::solve(const Lanes* equations, Lanes* local) const noexcept {
  const Elimination& order = *order_;
  for (int i = 0; i < block_->nw; ++i) local[order.slot[i]] = scales_[i] * equations[order.equation[i]];
  order.lower.run<true>(coefficients(), local, local);
  order.upper.run<true>(coefficients(), local, local);
}

// Leaves the step in the w part of bench.local and returns its relative size.
Lanes Slab::newton_step(Bench& bench, const Lanes* equations, const Lanes* reference) const noexcept {
  solve(equations, bench.local.data());
  const Lanes* const step = bench.local.data() + block_->w_at();
  Lanes size = 0.0;
  for (int i = 0; i < block_->nw; ++i)
    size = larger(size, magnitude(step[i]) / larger(magnitude(reference[i]), 1.0));
  return size + finite_probe(step, block_->nw);
}

Stop Slab::converge(Bench& bench, Point point, double tol) noexcept {
  const int nw = block_->nw;
  const Lanes* const step = bench.local.data() + block_->w_at();
  Lanes* const base = bench.base.data();
  Lanes* const direction = bench.direction.data();
  const auto residual = [&] {
    bench.values({xu.data(), point.w, data.data()}, {point.equations, point.defined});
  };

  bool refresh = !factored, fresh = false;
  Lanes size = 0.0;
  if (!refresh) {
    residual();
    size = newton_step(bench, point.equations, point.w);
    refresh = first_above(size, 1.0) >= 0;
  }
  for (int iteration = 0; iteration < kNewtonIterations; ++iteration) {
    if (refresh) {
      if (const Stop stop = linearize(bench, point); stop != Stop::Ok) return stop;
      size = newton_step(bench, point.equations, point.w);
    }
    fresh = refresh;
    if (first_above(size, tol) < 0) {
      for (int i = 0; i < nw; ++i) point.w[i] += step[i];
      return Stop::Ok;
    }
    std::copy_n(point.w, nw, base);
    std::copy_n(step, nw, direction);
    // Each lane halves its step until the next Newton correction is smaller (Deuflhard's test).
    Lanes length = 1.0, next = 0.0;
    for (bool rejected = true; rejected;) {
      for (int i = 0; i < nw; ++i) point.w[i] = mul_add(length, direction[i], base[i]);
      residual();
      next = newton_step(bench, point.equations, base);
      rejected = refresh = false;
      for (int lane = 0; lane < kLanes; ++lane) {
        if (next[lane] <= std::max(tol, kSlowContraction * size[lane])) continue;
        if (fresh && size[lane] <= kRoundOffStep && next[lane] <= kRoundOffStep) {
          next[lane] = 0.0;
          continue;
        }
        refresh = true;
        if (next[lane] <= (1.0 - length[lane] / 4.0) * size[lane]) continue;
        // At a kink no length passes the test: cross it with a short step.
        if (fresh && length[lane] < 1e-2 && std::isfinite(next[lane])) continue;
        faulty = lane;
        if (length[lane] < 1e-9) return Stop::NonFinite;
        length[lane] /= 2.0;
        rejected = true;
      }
      if (rejected && !fresh) {
        std::copy_n(base, nw, point.w);
        break;
      }
    }
    size = next;
  }
  faulty = std::max(0, first_above(size, tol));
  return Stop::StagesDiverged;
}

Lanes Slab::excursion(const Lanes* w) const noexcept {
  Lanes size = 0.0;
  for (int i = 0; i < block_->nw; ++i)
    if (const int state = block_->guess_state[i]; state >= 0)
      size = larger(size, magnitude(w[i] - xu[state]) / larger(magnitude(xu[state]), 1.0));
  return size;
}

bool Slab::strays(const Lanes* w) const noexcept { return first_above(excursion(w), kFar) >= 0; }

bool Slab::leave_far_roots(Bench& bench, Point point, const Lanes* root, double tol) noexcept {
  const auto keep_root = [&](int lane) {
    for (int i = 0; i < block_->nw; ++i) point.w[i][lane] = root[i][lane];
  };
  const Lanes before = excursion(root);
  for (int lane = 0; lane < kLanes; ++lane)
    if (!(before[lane] > kFar)) keep_root(lane);
  const bool solved = converge(bench, point, tol) == Stop::Ok;
  factored = factored && solved;
  const Lanes after = excursion(point.w);
  bool left = false;
  for (int lane = 0; lane < kLanes; ++lane)
    if (solved && before[lane] > kFar && after[lane] < 0.9 * before[lane])
      left = true;
    else
      keep_root(lane);
  return left;
}

void Slab::forward(const Lanes* equations, const Lanes* offsets) noexcept {
  if (!equations) return order_->forward(coefficients(), change.data());
  solve(equations, change.data());
  if (offsets) {
    std::copy_n(offsets, block_->n_defined(), change.data() + block_->defined_at());
    order_->defined.run<true>(coefficients(), change.data(), change.data());
  } else {
    order_->defined.run<false>(coefficients(), change.data(), change.data());
  }
}

void Slab::add_curvature(Bench& bench) noexcept {
  block_->hessian_product.run<false>(hessian_.data(), change.data(), bench.product.data());
  for (int i = 0; i < count(block_->curved); ++i) adjoint[block_->curved[i]] += bench.product[i];
}

void Slab::keep_multipliers() noexcept {
  for (int i = 0; i < block_->nw; ++i)
    multipliers[order_->equation[i]] = scales_[i] * adjoint[order_->slot[i]];
  std::copy(adjoint.begin() + block_->defined_at(), adjoint.end(), multipliers.begin() + block_->nw);
}

Stop Slab::evaluate_hessian(Bench& bench, const Lanes* w) noexcept {
  bench.hessian({xu.data(), w, data.data(), multipliers.data()}, {hessian_.data()});
  return check(finite_probe(hessian_.data(), count(hessian_)), 0.0, Stop::NonFinite);
}

Lanes Slab::effect_on_next(Bench& bench, TapeRunner& tape, const Lanes* w) const noexcept {
  Lanes* const local = bench.local.data();
  tape({xu.data(), w, data.data()}, {bench.direction.data()});
  solve(bench.direction.data(), local);
  order_->defined.run<false>(coefficients(), local, local);
  const Lanes* const next = local + block_->next_at();
  Lanes size = 0.0;
  for (int i = 0; i < block_->nx; ++i)
    size = larger(size, magnitude(next[i]) / larger(magnitude(xu[i]), 1.0));
  return size + finite_probe(next, block_->nx);
}

void Slab::store(int lanes, bool with_hessian) noexcept {
  if (stored_order_ != order_) stored_order_ = order_;
  const std::vector<uint32_t>& layout = order_->panels.layout();
  hessian_at_ = padded(count(layout));
  stride_ = hessian_at_ + padded(count(hessian_));
  const auto rows_from = [&](size_t at) {
    return [=, this](size_t lane) {
      return lane < size_t(lanes) ? stored_.data() + lane * stride_ + at : nullptr;
    };
  };
  const Lanes* const values = coefficients();
  deal_lanes(
      count(layout), [values, cells = layout.data()](int i) -> const Lanes& { return values[cells[i]]; },
      rows_from(0));
  if (with_hessian) deal_lanes(count(hessian_), in_order(hessian_.data()), rows_from(hessian_at_));
}

}  // namespace recede
