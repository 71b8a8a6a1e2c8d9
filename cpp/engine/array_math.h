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

// Quintic B-splines on equal intervals, as in python/torchmlip/ops/spline.py. Samples are
// [tables, intervals + 2, ...]: at each interval's start, then in the middle of the first two.
// Coefficients are [tables, intervals + 5, ...], and the spline ends with two vanishing
// derivatives.
Array fit_splines(const Array& samples);
Array sample_splines(const Array& coefficients);

// Orthonormal rows whose combinations match each of `rows` [count, width] within `tolerance`.
// Stops, and returns more than `most` rows, if that many do not suffice.
std::vector<double> spanning_rows(std::vector<double> rows, int64_t width, double tolerance,
                                  int64_t most);

}  // namespace torchmlip
