// The routines of one convolution or polynomial.
#pragma once

#include <memory>
#include <vector>

#include "kernels/routines.h"

namespace torchmlip {

// With `has_unit_source`, every number of the source is 1.
template <class T>
std::shared_ptr<const Routines> convolution_routines(const std::vector<ConvolutionPath>& paths,
                                                     const std::vector<CouplingTerm<T>>& terms,
                                                     int64_t output_width, bool has_unit_source);

// It copies the tables, which must lie on the host.
std::shared_ptr<const Routines> polynomial_routines(const PolynomialTerms& terms);

}  // namespace torchmlip
