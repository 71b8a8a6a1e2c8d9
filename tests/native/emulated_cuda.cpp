// The CUDA kernels in host emulation, as kernel sets for the tests.
#include "cuda_emulation.h"
// The emulation must come first.
#include "kernels/cuda/kernels.cu"

using namespace torchmlip;

namespace {

KernelSet trusted() {
  KernelSet set = cuda::kKernels;
  set.is_cuda = false;  // so that no reference can stand in for a kernel that is wrong
  return set;
}

// The convolution forgets its last atom in one pass of four.
KernelSet faulty() {
  KernelSet set = cuda::kKernels;
  set.double_precision.plain.convolution.backward =
      [](const Convolution<double>& job, const Launch& launch, const double* grad_outputs,
         const ConvolutionGradients<double>& gradients) {
        const Launch shorter{launch.begin, launch.end - 1, launch.scratch, nullptr};
        cuda::convolution_backward<double, false>(job, shorter, grad_outputs, gradients);
      };
  return set;
}

}  // namespace

extern "C" void add_kernel_sets(void (*add)(const char*, const KernelSet*)) {
  static const KernelSet sets[] = {trusted(), cuda::kKernels, faulty()};
  add("emulated_cuda", &sets[0]);
  add("checked_cuda", &sets[1]);
  add("faulty_cuda", &sets[2]);
}
