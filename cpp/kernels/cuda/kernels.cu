// The table of CUDA kernels. They have been compiled and emulated, and have not run on a GPU.
#define MLIP_TARGET cuda

#include "kernels/cuda/atom_lanes.h"
#include "kernels/cuda/convolution_backward.h"
#include "kernels/cuda/convolution_forward.h"
#include "kernels/cuda/message.h"
#include "kernels/cuda/polynomial.h"
#include "kernels/kernel_set.h"

namespace torchmlip::cuda {
namespace {

template <class T, bool IsDual>
constexpr Passes<T> passes() {
  return {{convolution_forward<T, IsDual>, convolution_backward<T, IsDual>},
          {message_forward<T, IsDual>, message_backward<T, IsDual>},
          atom_passes<T, Triplets<T>, AtomLoops<T, Triplets<T>, triplets_kernel<T, IsDual>>>(),
          atom_passes<T, Hops<T>, AtomLoops<T, Hops<T>, hops_kernel<T, IsDual>>>(),
          polynomial_forward<T, IsDual>,
          polynomial_backward<T, IsDual>};
}

template <class T>
constexpr Kernels<T> kernels() {
  return {passes<T, false>(),
          passes<T, true>(),
          convolution_scratch_bytes<T>,
          polynomial_scratch_bytes<T>,
          atom_scratch_bytes<T>,
          nullptr,
          nullptr,
          nullptr,
          nullptr,
          nullptr};
}

}  // namespace

extern const KernelSet kKernels;
const KernelSet kKernels = {kernels<float>(), kernels<double>(), true};

}  // namespace torchmlip::cuda
