// The arithmetic of loading, in float64. Every function checks its arguments' shapes.
#pragma once

#include "engine/array.h"

namespace torchmlip {

// `subscripts` are numpy.einsum's, as in "ab,bc->ac". An axis of size 1 is repeated to fit.
Array contract(const std::string& subscripts, const Array& first, const Array& second);
Array add(const std::string& subscripts, const Array& first, const Array& second);

// The index -1 gives zeros.
Array take(const Array& array, size_t axis, const std::vector<int64_t>& indices);
Array join(const Array& first, const Array& second, size_t axis);

inline void add_multiple(double* __restrict to, double factor, const double* from, int64_t count) {
  for (int64_t i = 0; i < count; ++i) to[i] += factor * from[i];
}

}  // namespace torchmlip
