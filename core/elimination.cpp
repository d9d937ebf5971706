#include "elimination.hpp"

#include <set>
#include <utility>

#include "require.hpp"

namespace recede {
namespace {

bool is_permutation(const std::vector<int>& order, int n) {
  const std::set<int> distinct(order.begin(), order.end());
  return count(order) == n && count(distinct) == n &&
         (n == 0 || (*distinct.begin() == 0 && *distinct.rbegin() == n - 1));
}

// The pivots in postorder of their elimination tree. That changes neither the fill nor any value, and brings
// together the rows that have the same pattern.
std::vector<int> postorder(const Block& block, const std::vector<int>& equations,
                           const std::vector<int>& unknowns) {
  const int n = block.nw;
  std::vector<int> pivot_of(n), parent(n, n), ancestor(n, n), order;
  std::vector<std::vector<int>> earlier(n), children(n + 1);
  for (int i = 0; i < n; ++i) pivot_of[unknowns[i]] = i;
  for (int i = 0; i < n; ++i)
    for (int k = block.row_start[equations[i]]; k < block.row_start[equations[i] + 1]; ++k)
      if (block.column[k] >= block.w_at()) {
        const int j = pivot_of[block.column[k] - block.w_at()];
        earlier[std::max(i, j)].push_back(std::min(i, j));
      }
  for (int i = 0; i < n; ++i)
    for (int j : earlier[i])
      while (j < i) {
        if (ancestor[j] == n) parent[j] = i;
        j = std::exchange(ancestor[j], i);
      }
  for (int i = 0; i < n; ++i) children[parent[i]].push_back(i);
  for (std::vector<int> open = children[n]; !open.empty();) {
    order.push_back(open.back());
    open.pop_back();
    open.insert(open.end(), children[order.back()].begin(), children[order.back()].end());
  }
  std::ranges::reverse(order);
  return order;
}

}  // namespace

Elimination::Elimination(const Block& block, const std::vector<int>& equations,
                         const std::vector<int>& unknowns)
    : block(&block), pivot_of_(block.n_local(), -1) {
  require(is_permutation(equations, block.nw) && is_permutation(unknowns, block.nw),
          "order: not a permutation");
  for (int i : postorder(block, equations, unknowns)) {
    pivot_of_[block.w_at() + unknowns[i]] = count(slot);
    slot.push_back(block.w_at() + unknowns[i]);
    equation.push_back(equations[i]);
  }
  for (int row = block.nw; row < block.nw + block.n_defined(); ++row) {
    for (int k = block.row_start[row]; k < block.row_start[row + 1]; ++k) {
      defined.add(count(source_), block.column[k]);
      source_.push_back(block.column[k]);
    }
    defined.close(block.w_at() + row);
  }
  find_fill(block);
  n_coefficients = count(source_);
  for (int i = 0; i < block.nw; ++i) {
    for (int k = spans_[i].begin; k < spans_[i].upper; ++k) lower.add(k, source_[k]);
    lower.close(slot[i]);
  }
  for (int i = block.nw - 1; i >= 0; --i) {
    for (int k = spans_[i].end - 1; k >= spans_[i].upper; --k) upper.add(k, source_[k]);
    upper.close_unless_empty(slot[i]);
  }
  transpose(block);
  panels.append(lower, Panels::Mode::Set, n_coefficients);
  panels.append(upper, Panels::Mode::Add, n_coefficients);
  panels.append(defined, Panels::Mode::Set, n_coefficients);
}

void Elimination::find_fill(const Block& block) {
  std::vector<char> present(block.nw);
  for (int i = 0; i < block.nw; ++i) {
    Span span{count(source_), 0, 0, 0};
    for (int k = block.row_start[equation[i]]; k < block.row_start[equation[i] + 1]; ++k) {
      if (block.column[k] < block.w_at())
        source_.push_back(block.column[k]);
      else
        present[pivot_of_[block.column[k]]] = true;
    }
    span.lower = count(source_);
    for (int j = 0; j < block.nw; ++j) {
      if (j == i) span.upper = count(source_);
      if (!std::exchange(present[j], false) || j == i) continue;
      source_.push_back(slot[j]);
      if (j < i)
        for (int k = spans_[j].upper; k < spans_[j].end; ++k) present[pivot_of_[source_[k]]] = true;
    }
    span.end = count(source_);
    spans_.push_back(span);
  }
}

void Elimination::transpose(const Block& block) {
  std::vector<std::vector<Program::Entry>> readers(block.n_local());
  const auto collect = [&](const Program& program) {
    uint32_t k = 0;
    for (const Program::Row& row : program.rows)
      for (; k < row.end; ++k)
        readers[program.entries[k].source].push_back({program.entries[k].coefficient, row.target});
  };
  const auto emit = [&](int local) {
    // The reader that was computed last comes last, so that the rest of the sum need not wait for it.
    std::ranges::reverse(readers[local]);
    for (const Program::Entry& entry : readers[local]) backward.add(entry.coefficient, entry.source);
    backward.close_unless_empty(local);
    readers[local].clear();
  };
  collect(defined);
  for (int local = block.next_at() - 1; local >= block.defined_at(); --local) emit(local);
  collect(upper);
  for (int i = 0; i < block.nw; ++i) emit(slot[i]);
  collect(lower);
  for (int i = block.nw - 1; i >= 0; --i) emit(slot[i]);
  for (int local = 0; local < block.w_at(); ++local) emit(local);
}

Lanes Elimination::factor(const Block& block, const Lanes* stage_jacobian, Lanes* coefficients, Lanes* scales,
                          Lanes* work) const noexcept {
  const int* const source = source_.data();
  const int* const column = block.column.data();
  const Span* const spans = spans_.data();
  const int* const pivot_of = pivot_of_.data();
  Lanes growth = 0.0;
  for (int i = 0; i < block.nw; ++i) {
    const Span span = spans[i];
    for (int k = block.row_start[equation[i]], end = block.row_start[equation[i] + 1]; k < end; ++k)
      work[column[k]] = stage_jacobian[k];
    for (int k = span.lower; k < span.upper; ++k) {
      const Lanes multiple = work[source[k]];
      const Span earlier = spans[pivot_of[source[k]]];
      for (int j = earlier.upper; j < earlier.end; ++j)
        work[source[j]] = mul_add(multiple, coefficients[j], work[source[j]]);
    }
    const Lanes scale = scales[i] = -1.0 / work[slot[i]];
    work[slot[i]] = 0.0;
    for (int k = span.begin; k < span.end; ++k) {
      coefficients[k] = scale * work[source[k]];
      work[source[k]] = 0.0;
    }
    for (int k = span.upper; k < span.end; ++k) growth = larger(growth, magnitude(coefficients[k]));
  }
  return growth + finite_probe(scales, block.nw);
}

}  // namespace recede
