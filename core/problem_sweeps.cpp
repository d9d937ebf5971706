// Sweeps through all intervals at once, one in each lane. They hide w from the linear solvers.
#include <span>

#include "problem.hpp"
#include "transpose.hpp"

namespace recede {

// Forward through a bundle, from the change z of the nodes (null: zero), with the equations off
// by those of `values` (null: zero). If `perturbed`, its defined variables are offsets too.
void Problem::push(Bundle& bundle, const double* z, const Values* values, bool perturbed,
                   double* row_change) noexcept {
  const Block& block = *paths[bundle.first].block;
  for (int step = 0; step < bundle.steps; ++step) {
    Slab& slab = bundle.slabs[step];
    Lanes* const change = slab.change.data();
    if (step > 0) {
      const Lanes* const before = bundle.slabs[step - 1].change.data();
      std::copy_n(before + block.next_at(), block.nx, change);
      std::copy_n(before + block.nx, block.nu, change + block.nx);
    } else if (z) {
      gather(bundle, z, change);
    } else {
      std::fill_n(change, block.w_at(), 0.0);
    }
    slab.forward(values ? values->equations.data() + slab.w_at : nullptr,
                 perturbed ? values->defined.data() + slab.defined_at : nullptr);
    for (int lane = 0; row_change && lane < bundle.lanes; ++lane) {
      double* const rows = row_change + paths[bundle.first + lane].row_at + step * block.n_limits;
      for (int i = 0; i < block.n_limits; ++i) rows[i] = change[block.limits_at() + i][lane];
    }
  }
}

// Backward through a bundle. seed(step) adds to the adjoint of that step before it is carried back.
template <class Seed>
void Problem::pull(Bundle& bundle, const double* slopes, const double* costates, double* gradient,
                   Seed seed) noexcept {
  const Block& block = *paths[bundle.first].block;
  for (int step = bundle.steps - 1; step >= 0; --step) {
    Slab& slab = bundle.slabs[step];
    Lanes* const adjoint = slab.adjoint.data();
    set_zero(slab.adjoint);
    const bool last = step + 1 == bundle.steps;
    if (!last) {
      const Lanes* const after = bundle.slabs[step + 1].adjoint.data();
      std::copy_n(after, block.nx, adjoint + block.next_at());
      std::copy_n(after + block.nx, block.nu, adjoint + block.nx);
    }
    if (last && costates) {
      const auto row = [&](int lane) -> const double* {
        const double* const own = at_child(bundle, lane, costates);
        return own ? own : zeros_.data();
      };
      collect_lanes(block.n_next, row, adjoint + block.next_at());
    }
    for (int lane = 0; slopes && lane < bundle.lanes; ++lane)
      for (int i = 0, at = paths[bundle.first + lane].row_at + step * block.n_limits; i < block.n_limits; ++i)
        adjoint[block.limits_at() + i][lane] = slopes[at + i];
    seed(step);
    slab.backward();
  }
  const Lanes* const adjoint = bundle.slabs[0].adjoint.data();
  const auto node = [&](int lane) -> const Node& { return nodes[paths[bundle.first + lane].from]; };
  deal_lanes<true>(block.nx, in_order(adjoint),
                   [&](int lane) { return lane < bundle.lanes ? gradient + node(lane).at : nullptr; });
  for (int lane = 0; lane < bundle.lanes; ++lane)
    for (int i = block.nx; i < std::min(block.w_at(), node(lane).nz()); ++i)
      gradient[node(lane).at + i] += adjoint[i][lane];
}

namespace {

void seed_cost(const Block& block, Slab& slab, const Values& values) {
  const Lanes* const residuals = values.defined.data() + slab.defined_at + block.n_helpers + block.n_next;
  for (int i = 0; i < block.n_residuals; ++i) slab.adjoint[block.residuals_at() + i] = residuals[i] * 2.0;
  std::fill_n(slab.adjoint.begin() + block.costs_at(), block.n_costs, 1.0);
}

}  // namespace

void Problem::begin_gradient(const double* slopes, const double* costates, Doubles& result) const noexcept {
  if (costates)
    std::transform(costates, costates + result.size(), result.begin(), std::negate<>());
  else
    set_zero(result);
  if (slopes)
    for (int row = 0; row < n_bounds(); ++row) result[bounded[row]] += slopes[row];
}

// adjoint += (Hessian of the quadratic model) * change
void Problem::add_model_change(Group& group, Bundle& bundle, int step) noexcept {
  const Block& block = *group.block;
  Slab& slab = bundle.slabs[step];
  for (int i = block.residuals_at(); i < block.costs_at(); ++i) slab.adjoint[i] += slab.change[i] * 2.0;
  if (exact) slab.add_curvature(group.bench);
  if (!stiff) return;
  for (int lane = 0; lane < bundle.lanes; ++lane) {
    const double* const weights =
        stiffness.data() + paths[bundle.first + lane].row_at + step * block.n_limits;
    for (int i = 0, at = block.limits_at(); i < block.n_limits; ++i)
      slab.adjoint[at + i][lane] += weights[i] * slab.change[at + i][lane];
  }
}

void Problem::add_offsets(const Bundle& bundle, Doubles& defects) const noexcept {
  const Block& block = *paths[bundle.first].block;
  const Lanes* const next = bundle.slabs[bundle.steps - 1].change.data() + block.next_at();
  deal_lanes<true>(block.n_next, in_order(next),
                   [&](int lane) { return at_child(bundle, lane, defects.data()); });
}

void Problem::gradient(const Values& values, const double* slopes, const double* costates,
                       Doubles& result) noexcept {
  begin_gradient(slopes, costates, result);
  for (Group& group : groups)
    for (Bundle& bundle : group.bundles)
      pull(bundle, slopes, costates, result.data(),
           [&](int step) { seed_cost(*group.block, bundle.slabs[step], values); });
}

void Problem::reduce(const Values& values, const double* slopes, const double* costates,
                     Affine& result) noexcept {
  begin_gradient(slopes, costates, result.gradient);
  result.defects = values.defects;
  set_zero(result.rows);
  for (Group& group : groups)
    for (Bundle& bundle : group.bundles) {
      const bool implicit = group.block->nw > 0;
      if (!costates && group.block->only_steps()) continue;
      if (implicit) {
        push(bundle, nullptr, &values, false, result.rows.data());
        add_offsets(bundle, result.defects);
      }
      pull(bundle, slopes, costates, result.gradient.data(), [&](int step) {
        seed_cost(*group.block, bundle.slabs[step], values);
        if (implicit) add_model_change(group, bundle, step);
      });
    }
}

// Returns the change of the Lagrangian, which at a solution is that of the optimal cost.
double Problem::perturb(const Iterate& iterate, const std::vector<const double*>& change, Values& offsets,
                        Affine& result) {
  for (Doubles* vector : {&result.gradient, &result.defects, &result.rows}) set_zero(*vector);
  double cost = 0.0;
  for (int index = 0; index < count(groups); ++index) {
    Group& group = groups[index];
    const Block& block = *group.block;
    TapeRunner tape(block.perturbation.get());
    std::vector<Lanes> data(block.n_data), seeds(size_t(group.steps) * block.next_at());
    for (Bundle& bundle : group.bundles) {
      Lanes sum = 0.0;
      for (int step = 0; step < bundle.steps; ++step) {
        Slab& slab = bundle.slabs[step];
        Lanes* const equations = offsets.equations.data() + slab.w_at;
        Lanes* const defined = offsets.defined.data() + slab.defined_at;
        spread(group, bundle, step, change[index], data.data());
        tape({slab.xu.data(), iterate.w.data() + slab.w_at, slab.data.data(), slab.multipliers.data(),
              data.data()},
             {equations, defined, seeds.data() + size_t(step) * block.next_at()});
        for (int i = 0; i < block.nw; ++i) sum += slab.multipliers[i] * equations[i];
        for (int i = 0; i < block.n_defined(); ++i) sum += slab.multipliers[block.nw + i] * defined[i];
      }
      for (int lane = 0; lane < bundle.lanes; ++lane) cost += sum[lane];
      push(bundle, nullptr, &offsets, true, result.rows.data());
      add_offsets(bundle, result.defects);
      pull(bundle, nullptr, nullptr, result.gradient.data(), [&](int step) {
        for (int i = 0; i < block.next_at(); ++i)
          bundle.slabs[step].adjoint[i] += seeds[size_t(step) * block.next_at() + i];
        add_model_change(group, bundle, step);
      });
    }
  }
  return cost;
}

double Problem::probe(const Doubles& z, Doubles& next) noexcept {
  set_zero(next);
  double total = 0.0;
  for (Group& group : groups)
    for (Bundle& bundle : group.bundles) {
      push(bundle, z.data(), nullptr, false, nullptr);
      add_offsets(bundle, next);
      Lanes sum = 0.0;
      for (const Slab& slab : std::span(bundle.slabs).first(bundle.steps))
        for (int i = group.block->residuals_at(); i < group.block->costs_at(); ++i)
          sum += slab.change[i] * slab.change[i];
      for (int lane = 0; lane < bundle.lanes; ++lane) total += 2.0 * sum[lane];
    }
  return total;
}

Prediction Problem::recover(const Values& values, Iterate& step, Doubles& row_change) noexcept {
  Prediction prediction{0.0, values.cost};
  for (int row = 0; row < n_bounds(); ++row) row_change[row] = step.z[bounded[row]];
  for (Group& group : groups) {
    const Block& block = *group.block;
    if (block.only_steps()) continue;
    for (Bundle& bundle : group.bundles) {
      push(bundle, step.z.data(), &values, false, row_change.data());
      Lanes slope = 0.0, square = 0.0;
      for (int k = 0; k < bundle.steps; ++k) {
        const Slab& slab = bundle.slabs[k];
        std::copy_n(slab.change.begin() + block.w_at(), block.nw, step.w.begin() + slab.w_at);
        const Lanes* const residuals =
            values.defined.data() + slab.defined_at + block.n_helpers + block.n_next;
        const Lanes* const change = slab.change.data() + block.residuals_at();
        for (int i = 0; i < block.n_residuals; ++i) {
          slope = mul_add(residuals[i] * 2.0, change[i], slope);
          square = mul_add(change[i], change[i], square);
        }
        for (int i = 0; i < block.n_costs; ++i) slope += change[block.n_residuals + i];
      }
      for (int lane = 0; lane < bundle.lanes; ++lane) {
        prediction.slope += slope[lane];
        prediction.cost += slope[lane] + square[lane];
      }
    }
  }
  return prediction;
}

}  // namespace recede
