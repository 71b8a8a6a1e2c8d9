// The CPU kernels as a kernel set for the tests, which compile this with sanitizers.
#define MLIP_TARGET sanitized

#include "kernels/cpu/atom_kernels.cpp"
#include "kernels/cpu/kernels.cpp"
#include "kernels/cpu/step_kernels.cpp"
#include "kernels/cpu/training_kernels.cpp"

extern "C" void add_kernel_sets(void (*add)(const char*, const torchmlip::KernelSet*)) {
  add("sanitized", &torchmlip::sanitized::kKernels);
}
