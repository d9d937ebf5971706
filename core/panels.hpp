// A sparse linear map whose neighbouring rows are joined into small dense panels.
//
// A panel loads each of its sources once for up to four rows, at the price of a few zero coefficients. The
// coefficients lie in the order of their use, so a pass in either direction reads them as one stream.
#pragma once

#include "dense.hpp"
#include "program.hpp"

namespace recede {

class Panels {
 public:
  enum class Mode {
    Set,      // in place: a row may read the rows before it
    Add,      // likewise, and it adds to its target
    Between,  // adds from one vector to another
  };
  // `zero` is the index of a coefficient that is zero.
  void append(const Program& program, Mode mode, int zero);

  // The program's coefficient for each of the panels'.
  const std::vector<uint32_t>& layout() const { return layout_; }

  // T is a double or a pack of directions.
  template <class T>
  void apply(const double* coefficients, const T* sources, T* targets) const noexcept;
  // Adds to the sources.
  template <class T>
  void apply_transposed(const double* coefficients, T* sources, T* targets) const noexcept;
  // For a map Between, with its targets in order: the same on the rows of a matrix, by whole vectors.
  // With `lower`, a row may end after its diagonal.
  void multiply(const double* coefficients, const Matrix& sources, int columns, bool lower, bool add,
                Matrix& targets) const noexcept;

 private:
  // Its indices are the targets, then the sources. Its coefficients are `rows` for each source, then, if
  // chained, the triangle by which the rows read each other.
  struct Panel {
    uint32_t sources;
    uint8_t rows;
    bool adds, chained;
    size_t n_coefficients(size_t known_rows) const {
      return sources * known_rows + (chained ? known_rows * (known_rows - 1) / 2 : 0);
    }
  };
  template <int kRows, int kWidth, class U>
  static void gather(const Panel& panel, const uint32_t* index, const double* c, const U* sources,
                     size_t source_stride, U* targets, size_t target_stride) noexcept;
  template <int kRows, int kWidth, class U>
  static void scatter(const Panel& panel, const uint32_t* index, const double* c, U* sources, U* targets,
                      size_t stride) noexcept;

  std::vector<Panel> panels_;
  std::vector<uint32_t> indices_, layout_;
};

}  // namespace recede
