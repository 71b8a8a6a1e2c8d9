// Radial tables from samples, and back.
#pragma once

#include "engine/array.h"

namespace torchmlip {

// Quintic B-splines on equal intervals, as in python/torchmlip/ops/spline.py. Samples are
// [tables, intervals + 2, ...]: at each interval's start, then in the middle of the first two.
// Coefficients are [tables, intervals + 5, ...], and the spline ends with two vanishing
// derivatives.
Array fit_splines(const Array& samples);
Array sample_splines(const Array& coefficients);

}  // namespace torchmlip
