// Compiled once for each instruction set, with MLIP_TARGET naming it.
#include "kernels/cpu/activation.h"
#include "kernels/cpu/convolution_backward.h"
#include "kernels/cpu/convolution_forward.h"
#include "kernels/cpu/linear.h"
#include "kernels/cpu/message.h"
#include "kernels/cpu/polynomial.h"
#include "kernels/kernel_set.h"

namespace torchmlip::MLIP_TARGET {

template <class T, bool IsDual>
constexpr Passes<T> kPasses = {{convolution_forward<T, IsDual>, convolution_backward<T, IsDual>},
                               {message_forward<T, IsDual>, message_backward<T, IsDual>},
                               polynomial_forward<T, IsDual>,
                               polynomial_backward<T, IsDual>};

template <class T>
constexpr Kernels<T> kKernelsOf = {kPasses<T, false>,
                                   kPasses<T, true>,
                                   convolution_scratch_bytes<T>,
                                   polynomial_scratch_bytes<T>,
                                   polynomial_with_slopes<T>,
                                   linear_product<T>,
                                   linear_matrix_gradient<T>,
                                   silu<T>,
                                   hyperbolic_tangent<T>};

extern const KernelSet kKernels = {kKernelsOf<float>, kKernelsOf<double>};

}  // namespace torchmlip::MLIP_TARGET
