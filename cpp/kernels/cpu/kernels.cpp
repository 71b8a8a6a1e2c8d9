// Compiled once for each instruction set, with MLIP_TARGET naming it.
#include "kernels/cpu/kernels.h"

#include "kernels/cpu/convolution.h"
#include "kernels/cpu/polynomial.h"

namespace torchmlip::MLIP_TARGET {

template <class T, bool IsDual>
constexpr CpuKernels<T> kKernelsFor = {
    convolution_forward<T, IsDual>, convolution_backward<T, IsDual>, polynomial_forward<T, IsDual>,
    polynomial_backward<T, IsDual>};

const CpuKernelSet kKernels = {{kKernelsFor<float, false>, kKernelsFor<float, true>},
                               {kKernelsFor<double, false>, kKernelsFor<double, true>}};

}  // namespace torchmlip::MLIP_TARGET
