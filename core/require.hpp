// Checks on what the caller describes. They run at set-up, never inside a solve.
#pragma once

#include <cstdint>
#include <stdexcept>

namespace recede {

inline void require(bool condition, const char* what) {
  if (!condition) throw std::invalid_argument(what);
}

// NumPy allows an array to start at any byte.
template <class Array>
auto aligned_data(const Array& array) {
  require(reinterpret_cast<std::uintptr_t>(array.data()) % sizeof(*array.data()) == 0,
          "an array is not aligned");
  return array.data();
}

}  // namespace recede
